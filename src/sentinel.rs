//! `slotmesh sentinel`: failover for masters that are not in cluster mode.

use clap::Args;
use slotmesh_config::SentinelSettings;

use crate::logging::Log;
use crate::role::{Invocation, Role};

#[derive(Args)]
#[command(
    override_usage = "slotmesh sentinel [--check] FILE [--DIRECTIVE VALUE...]...",
    after_help = SentinelSettings::help() + "\nThe masters to watch are named in FILE; see docs/sentinel.md."
)]
pub struct Options {
    #[command(flatten)]
    pub invocation: Invocation,
}

impl Role for SentinelSettings {
    const NAME: &str = "sentinel";

    fn load(args: &[String]) -> Result<Self, slotmesh_config::Error> {
        SentinelSettings::load(args)
    }

    fn log(&self) -> Log {
        let file = self.logfile.as_ref().map(|file| self.dir.join(file));
        Log { level: self.loglevel, format: self.log_format, file }
    }

    fn without_effect(&self) -> &[&str] {
        &self.without_effect
    }

    fn tls(&self) -> slotmesh_protocol::tls::Options {
        SentinelSettings::tls(self)
    }

    fn tls_peers(&self) -> slotmesh_protocol::tls::Peers {
        SentinelSettings::tls_peers(self)
    }

    fn check(&self) -> anyhow::Result<()> {
        Ok(slotmesh_sentinel::server::check(self)?)
    }

    fn serve(self, _: &[String]) -> anyhow::Result<()> {
        crate::block_on(async { Ok(slotmesh_sentinel::server::run(self).await?) })
    }
}
