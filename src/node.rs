//! `slotmesh node`: one data node.

use clap::Args;
use slotmesh_config::NodeSettings;

use crate::logging::Log;
use crate::role::{Invocation, Role};

#[derive(Args)]
#[command(
    override_usage = "slotmesh node [--check] [FILE] [--DIRECTIVE VALUE...]...",
    after_help = NodeSettings::help() + "\nThe other directives of Redis 7.2 are known too: see docs/node-settings.md."
)]
pub struct Options {
    #[command(flatten)]
    pub invocation: Invocation,
}

impl Role for NodeSettings {
    const NAME: &str = "node";

    fn load(args: &[String]) -> Result<Self, slotmesh_config::Error> {
        NodeSettings::load(args)
    }

    fn log(&self) -> Log {
        let file = self.logfile.as_ref().map(|file| self.dir.join(file));
        Log { level: self.loglevel, format: self.log_format, file }
    }

    fn without_effect(&self) -> &[&str] {
        &self.without_effect
    }

    fn tls(&self) -> slotmesh_protocol::tls::Options {
        NodeSettings::tls(self)
    }

    fn tls_peers(&self) -> slotmesh_protocol::tls::Peers {
        NodeSettings::tls_peers(self)
    }

    fn check(&self) -> anyhow::Result<()> {
        Ok(slotmesh_node::check(self)?)
    }

    fn serve(self, _: &[String]) -> anyhow::Result<()> {
        Ok(slotmesh_node::run(self)?)
    }
}
