//! `slotmesh dashboard`: the web page and its API.

use clap::Args;
use slotmesh_config::DashboardSettings;

use crate::logging;

#[derive(Args)]
#[command(
    override_usage = "slotmesh dashboard [FILE] [--SETTING VALUE]...",
    after_help = DashboardSettings::help()
)]
pub struct Options {
    /// A YAML file, then settings as flags, which win over it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<String>,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let settings = DashboardSettings::load(&options.settings)?;
    logging::start(settings.loglevel, None)?;
    crate::block_on(async { Ok(slotmesh_dashboard::run(settings).await?) })
}
