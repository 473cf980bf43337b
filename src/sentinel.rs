//! `slotmesh sentinel`: failover for masters that are not in cluster mode.

use clap::Args;
use slotmesh_config::SentinelSettings;

use crate::logging;

#[derive(Args)]
#[command(
    override_usage = "slotmesh sentinel FILE [--DIRECTIVE VALUE...]...",
    after_help = SentinelSettings::help() + "\nThe masters to watch are named in FILE; see docs/sentinel.md."
)]
pub struct Options {
    /// A YAML or sentinel.conf file, which is rewritten, then directives as flags
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<String>,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let settings = SentinelSettings::load(&options.settings)?;
    logging::start(
        settings.loglevel,
        settings.logfile.as_ref().map(|file| settings.dir.join(file)),
    )?;
    if !settings.without_effect.is_empty() {
        tracing::warn!(
            "these directives have no effect here: {}",
            settings.without_effect.join(", ")
        );
    }
    crate::block_on(async { Ok(slotmesh_sentinel::server::run(settings).await?) })
}
