//! `slotmesh proxy`: the address that plain Redis clients use.

use clap::Args;
use slotmesh_config::ProxySettings;

use crate::logging::Log;
use crate::role::{self, Invocation, Role};

#[derive(Args)]
#[command(
    override_usage = "slotmesh proxy [--check] [FILE] [--SETTING VALUE]...",
    after_help = ProxySettings::help()
)]
pub struct Options {
    #[command(flatten)]
    pub invocation: Invocation,
}

impl Role for ProxySettings {
    const NAME: &str = "proxy";

    fn load(args: &[String]) -> Result<Self, slotmesh_config::Error> {
        ProxySettings::load(args)
    }

    fn log(&self) -> Log {
        Log { level: self.loglevel, format: self.log_format, file: None }
    }

    fn without_effect(&self) -> &[&str] {
        role::unused_certificate(&self.tls())
    }

    fn tls(&self) -> slotmesh_protocol::tls::Options {
        ProxySettings::tls(self)
    }

    fn check(&self) -> anyhow::Result<()> {
        Ok(slotmesh_proxy::check(self)?)
    }

    fn serve(self, args: &[String]) -> anyhow::Result<()> {
        Ok(slotmesh_proxy::run_reloading(self, || ProxySettings::load(args))?)
    }
}
