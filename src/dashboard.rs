//! `slotmesh dashboard`: the web page and its API.

use clap::Args;
use slotmesh_config::DashboardSettings;

use crate::logging::Log;
use crate::role::{self, Invocation, Role};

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

    fn without_effect(&self) -> &[&str] {
        role::unused_certificate(&self.tls())
    }

    fn tls(&self) -> slotmesh_protocol::tls::Options {
        DashboardSettings::tls(self)
    }

    fn check(&self) -> anyhow::Result<()> {
        Ok(self.tls().check()?)
    }

    fn serve(self, _: &[String]) -> anyhow::Result<()> {
        slotmesh_node::heap::keep_start_in_small_pages();
        crate::block_on(async { Ok(slotmesh_dashboard::run(self).await?) })
    }
}
