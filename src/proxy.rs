//! `slotmesh proxy`: the address that plain Redis clients use.

use clap::Args;
use slotmesh_config::ProxySettings;

use crate::logging;

#[derive(Args)]
#[command(
    override_usage = "slotmesh proxy [FILE] [--SETTING VALUE]...",
    after_help = ProxySettings::help()
)]
pub struct Options {
    /// A YAML file, then settings as flags, which win over it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<String>,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let settings = ProxySettings::load(&options.settings)?;
    logging::start(settings.loglevel, None)?;
    Ok(slotmesh_proxy::run(settings)?)
}
