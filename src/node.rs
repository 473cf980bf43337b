//! `slotmesh node`: one data node.

use clap::Args;
use slotmesh_config::NodeSettings;

use crate::logging;

#[derive(Args)]
#[command(
    override_usage = "slotmesh node [FILE] [--DIRECTIVE VALUE...]...",
    after_help = NodeSettings::help() + "\nSo is every other directive of Redis 7.2; see docs/configuration.md."
)]
pub struct Options {
    /// A YAML or redis.conf file, then directives as flags, which win over it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<String>,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let settings = NodeSettings::load(&options.settings)?;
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
    let logs_to_file = settings.logfile.is_some();
    let outcome = slotmesh_node::run(settings);
    if let (Err(error), true) = (&outcome, logs_to_file) {
        tracing::error!("{error}");
    }
    Ok(outcome?)
}
