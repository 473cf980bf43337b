//! `slotmesh dashboard`: the web page and its API.

use clap::Args;
use slotmesh_config::DashboardSettings;

use crate::logging::Log;
use crate::role::{Invocation, Role};

#[derive(Args)]
#[command(
    override_usage = "slotmesh dashboard [--check] [FILE] [--SETTING VALUE]...",
    after_help = DashboardSettings::help()
)]
pub struct Options {
    #[command(flatten)]
    pub invocation: Invocation,
}

impl Role for DashboardSettings {
    const NAME: &str = "dashboard";

    fn load(args: &[String]) -> Result<Self, slotmesh_config::Error> {
        DashboardSettings::load(args)
    }

    fn log(&self) -> Log {
        Log { level: self.loglevel, format: self.log_format, file: None }
    }

    fn check(&self) -> anyhow::Result<()> {
        Ok(self.tls().check()?)
    }

    fn serve(self, _: &[String]) -> anyhow::Result<()> {
        crate::block_on(async { Ok(slotmesh_dashboard::run(self).await?) })
    }
}
