//! The settings of `slotmesh dashboard`.

use std::net::SocketAddr;
use std::time::Duration;

use crate::error::Error;
use crate::kind::*;
use crate::logging::{LogFormat, LogLevel};
use crate::source::{Invocation, Syntax};
use crate::table::Table;
use crate::tls::settings_with_tls;

settings_with_tls! {
    tls_auth_clients = "no";
    /// The settings of a dashboard.
    pub struct DashboardSettings {
        /// The address of the page, its API and its metrics.
        listen: SocketAddr = "127.0.0.1:8080", Listen;
        /// Nodes to learn the cluster from, as HOST:PORT,HOST:PORT. One live seed is enough.
        seeds: Vec<String> = "", List(Peer);
        /// How often each node is asked for its state.
        poll_interval: Duration = "500ms", Time(20, 60_000);
        /// How long a node may take to answer before it is shown as unreachable.
        poll_timeout: Duration = "2s", Time(20, 60_000);
        /// The user that the dashboard logs in to nodes as. It needs every right.
        node_user: Option<String> = "", Optional(Text);
        /// That user's password, or the nodes' requirepass.
        node_password: Option<String> = "", Optional(Text), secret;
        /// The secret that browsers and API clients must present. Required off loopback.
        token: Option<String> = "", Optional(Text), secret;
        /// A second secret, which shows everything and changes nothing. It needs token.
        read_only_token: Option<String> = "", Optional(Text), secret;
        /// Whether a token is required off loopback.
        protected_mode: bool = "yes", YesNo;
        /// Host names that the page may be opened under, besides localhost and IP addresses.
        allowed_hosts: Vec<String> = "", List(Text);
        /// Serve HTTPS in place of HTTP.
        https: bool = "no", YesNo;
        /// Connect to the nodes with TLS.
        tls_backend: bool = "no", YesNo;
        /// debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "notice", Choice;
        /// text, or json for one object a line.
        log_format: LogFormat = "text", Choice;
    }
}

impl DashboardSettings {
    /// Reads a command line of the form `[FILE] [--NAME VALUE]...`. Flags win over the file.
    pub fn load(args: &[impl AsRef<str>]) -> Result<Self, Error> {
        let invocation = Invocation::read(args, |_, _| Syntax::Yaml)?;
        let settings = Self::from_directives(&invocation.directives)?;
        if settings.seeds.is_empty() {
            return Err(invocation.missing("seeds", "name a node, as in --seeds 127.0.0.1:7000"));
        }
        if settings.node_user.is_some() && settings.node_password.is_none() {
            return Err(invocation.missing("node-password", "required with 'node-user'"));
        }
        if settings.protected_mode
            && settings.token.is_none()
            && !settings.listen.ip().is_loopback()
        {
            return Err(invocation.missing("token", "required when 'listen' is not on loopback"));
        }
        if settings.read_only_token.is_some() {
            if settings.token.is_none() {
                return Err(invocation.missing("token", "required with 'read-only-token'"));
            } else if settings.token == settings.read_only_token {
                return Err(invocation.missing("read-only-token", "must differ from 'token'"));
            }
        }
        crate::tls::check_client_auth(&settings.tls(), &invocation, "https")?;
        Ok(settings)
    }
}
