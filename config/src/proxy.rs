//! The settings of `slotmesh proxy`.

use std::net::SocketAddr;

use crate::error::Error;
use crate::kind::*;
use crate::logging::LogLevel;
use crate::source::{Invocation, Syntax};
use crate::table::{Table, settings};

settings! {
    /// The settings of a proxy.
    pub struct ProxySettings {
        /// The address that clients connect to.
        listen: SocketAddr = "127.0.0.1:6379", Listen;
        /// Nodes to learn the cluster from, as HOST:PORT,HOST:PORT. One live seed is enough.
        seeds: Vec<String> = "", List(Peer);
        /// Threads that serve clients; 0 is one per core.
        threads: usize = "0", Number(0, 1024);
        /// The address of /metrics, /healthz and /readyz.
        metrics_listen: Option<SocketAddr> = "", Optional(Listen);
        /// debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "notice", Choice;
    }
}

impl ProxySettings {
    /// Reads a command line of the form `[FILE] [--NAME VALUE]...`. Flags win over the file.
    pub fn load(args: &[impl AsRef<str>]) -> Result<Self, Error> {
        let invocation = Invocation::read(args, |_, _| Syntax::Yaml)?;
        let settings = Self::from_directives(&invocation.directives)?;
        if settings.seeds.is_empty() {
            return Err(invocation.missing("seeds", "name a node, as in --seeds 127.0.0.1:7000"));
        }
        Ok(settings)
    }
}
