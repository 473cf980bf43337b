//! The settings of `slotmesh sentinel`. As in Redis, their file also holds what it has learnt.

mod options;
mod rewrite;
mod state;

use std::net::SocketAddr;
use std::path::PathBuf;

pub use options::{MasterOptions, OptionError, SentinelOptions};
pub use rewrite::SentinelFile;
pub use state::{SentinelState, WatchedMaster, is_host, is_master_name};

use crate::error::{Error, Origin};
use crate::kind::*;
use crate::logging::{LogFormat, LogLevel};
use crate::node::{BindAddress, Interface, UserLine};
use crate::source::{Directive, Invocation, Syntax, text};
use crate::table::Table;
use crate::tls::settings_with_tls;

settings_with_tls! {
    tls_auth_clients = "yes";
    /// The settings of a sentinel.
    pub struct SentinelSettings {
        /// The port for clients and other sentinels.
        port: u16 = "26379", Number(0, 65_535);
        /// The addresses to listen on. One that starts with - may be missing.
        bind: Vec<BindAddress> = "127.0.0.1 -::1", List(Interface);
        /// The password that clients and other sentinels must give.
        requirepass: Option<String> = "", Optional(Text), secret;
        /// Whether to take only loopback clients while no password is set.
        protected_mode: bool = "yes", YesNo;
        /// The most clients at once.
        maxclients: usize = "10000", Number(1, INT);
        /// The address of /metrics, /healthz and /readyz.
        metrics_listen: Option<SocketAddr> = "", Optional(Listen);
        /// debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "notice", Choice;
        /// text, or json for one object a line.
        log_format: LogFormat = "text", Choice;
        /// The file to log to, in place of standard output.
        logfile: Option<PathBuf> = "", Optional(Text);
        /// The directory that a relative logfile is in.
        dir: PathBuf = ".", Text;
        daemonize: bool = "no", YesNo, inert;
        supervised: String = "no", Text, inert;
        pidfile: String = "", Text, inert;
        syslog_enabled: bool = "no", YesNo, inert;
        syslog_ident: String = "", Text, inert;
        syslog_facility: String = "", Text, inert;
        tcp_backlog: u32 = "511", Number(0, INT), inert;
        tcp_keepalive: u32 = "300", Number(0, INT), inert;
        hz: u32 = "10", Number(0, INT), inert;
        timeout: u32 = "0", Number(0, INT), inert;
        unixsocket: String = "", Text, inert;
        unixsocketperm: String = "0", Text, inert;
        acllog_max_len: u64 = "128", Number(0, LONG), inert;
        latency_tracking_info_percentiles: Vec<String> = "", List(Text), inert;
        aclfile: String = "", Text, refused;
        /// The port for TLS clients. With port 0 there are no others.
        tls_port: u16 = "0", Number(0, 65_535);
        /// Connect to masters, replicas and other sentinels with TLS.
        tls_replication: bool = "no", YesNo;
        tls_prefer_server_ciphers: bool = "no", YesNo;
        tls_session_caching: bool = "yes", YesNo;
        tls_session_cache_size: usize = "20480", Number(0, INT);
        tls_session_cache_timeout: u32 = "300", Number(0, INT), inert;
        tls_dh_params_file: String = "", Text, inert;
        tls_key_file_pass: String = "", Text, refused, secret;
        tls_client_key_file_pass: String = "", Text, refused, secret;
        tls_cluster: bool = "no", YesNo, inert;
    }
    besides {
        /// What the `sentinel` lines say.
        state: SentinelState,
        /// Where the state is kept.
        file: SentinelFile,
        users: Vec<UserLine>,
        /// The directives that were given and have no effect.
        without_effect: Vec<&'static str>,
    }
}

/// The directives that are not in the table.
const OTHERS: [&str; 3] = ["sentinel", "user", "include"];

impl SentinelSettings {
    /// Reads a command line of the form `FILE [--DIRECTIVE VALUE...]...`. The file is YAML or in
    /// sentinel.conf syntax, and flags win over it.
    pub fn load(args: &[impl AsRef<str>]) -> Result<Self, Error> {
        let Invocation { file, mut directives } = Invocation::read(args, Syntax::of)?;
        let needs_file = "a sentinel needs a settings file, in which it also keeps its state";
        let path = file.ok_or_else(|| Error::new(&Origin::CommandLine, needs_file))?;
        let text =
            text::read(&path).map_err(|cause| Error::new(&Origin::File(path.clone()), cause))?;

        let state = SentinelState::read(&take(&mut directives, "sentinel"), &path, &text)?;
        let mut users = Vec::new();
        for given in take(&mut directives, "user") {
            users.extend(UserLine::of_directive(&given)?);
        }
        let without_effect = Self::without_effect(&directives);
        let file = SentinelFile::new(path, text);
        Ok(Self {
            state,
            file,
            users,
            without_effect,
            ..Self::from_directives_besides(&directives, &OTHERS)?
        })
    }
}

fn take(directives: &mut Vec<Directive>, name: &str) -> Vec<Directive> {
    directives.extract_if(.., |given| given.name.eq_ignore_ascii_case(name)).collect()
}
