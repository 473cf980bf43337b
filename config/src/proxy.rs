//! The settings of `slotmesh proxy`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::error::Error;
use crate::kind::*;
use crate::logging::{LogFormat, LogLevel};
use crate::node::{LimitsByClass, Mode, OutputBufferLimits};
use crate::source::{Invocation, Syntax};
use crate::table::{Change, Setting, Table};
use crate::tls::settings_with_tls;

const HOUR_MS: u64 = 3_600_000;
/// The most seconds that Redis takes for a time.
const LONGEST_MS: u64 = i32::MAX as u64 * 1000;

choice! {
    /// What a client may assume of commands that involve several shards.
    Consistency {
        Fast = "fast",
        Strict = "strict",
    }
}

choice! {
    /// Which of a shard's nodes serve its reads.
    ReadFrom {
        Master = "master",
        Replicas = "replicas",
    }
}

settings_with_tls! {
    tls_auth_clients = "yes";
    /// The settings of a proxy.
    pub struct ProxySettings {
        /// The address that clients connect to; "" for none.
        listen: Option<SocketAddr> = "127.0.0.1:6379", Optional(Listen), fixed;
        /// The address that TLS clients connect to.
        tls_listen: Option<SocketAddr> = "", Optional(Listen), fixed;
        /// The path of a Unix socket for clients.
        unixsocket: Option<PathBuf> = "", Optional(Text), fixed;
        /// Its mode, in octal; 0 leaves that to the umask.
        unixsocketperm: u32 = "0", Mode, fixed;
        /// Nodes to learn the cluster from, as HOST:PORT,HOST:PORT. One live seed is enough.
        seeds: Vec<String> = "", List(Peer);
        /// In place of seeds: sentinels to learn a master from, as HOST:PORT,HOST:PORT.
        sentinels: Vec<String> = "", List(Peer);
        /// The name that the sentinels know the master by.
        master_name: Option<String> = "", Optional(Text), fixed;
        /// Threads that serve clients; 0 is one per core.
        threads: usize = "0", Number(0, 1024), fixed;
        /// The address of /metrics, /healthz and /readyz.
        metrics_listen: Option<SocketAddr> = "", Optional(Listen), fixed;
        /// A path through which a new proxy takes over the ports of the running one.
        handover_socket: Option<PathBuf> = "", Optional(Text), fixed;
        /// How long clients may take to finish once the proxy is stopped or replaced.
        drain_timeout: Duration = "10s", Time(0, HOUR_MS);
        /// fast or strict. Strict makes MGET, MSET, DEL and their like atomic across shards, and
        /// runs a pipeline in order across them.
        consistency: Consistency = "fast", Choice;
        /// master or replicas. Reads from replicas may be stale.
        read_from: ReadFrom = "master", Choice;
        /// How long requests are held for a shard that has no working master.
        failover_hold: Duration = "30s", Time(0, HOUR_MS);
        /// How long a node that owes a reply may stay silent. Blocking commands are exempt.
        request_timeout: Duration = "30s", Time(10, HOUR_MS);
        /// How long a node may take to accept and greet a connection.
        connect_timeout: Duration = "2s", Time(10, HOUR_MS);
        /// How long a client may stay idle before it is closed; 0 is for ever.
        idle_timeout: Duration = "0", Time(0, LONGEST_MS);
        /// The silence after which TCP checks that a client is still there; 0 is never.
        tcp_keepalive: Duration = "300s", Time(0, LONGEST_MS);
        /// Microseconds for which a thread with many busy clients lets requests gather; 0 is off.
        batch_window_us: u64 = "200", Number(0, 10_000);
        /// The most clients at once.
        max_clients: usize = "50000", Number(1, 10_000_000);
        /// The most requests of one client that are with the nodes at once.
        max_pipeline: usize = "256", Number(1, 65_536);
        /// The longest argument. Keep it within the nodes' proto-max-bulk-len.
        max_bulk_size: usize = "512mb", Size(1 << 10, 1 << 32);
        /// The longest request or transaction. Keep it within the nodes' client-query-buffer-limit.
        max_request_size: usize = "1gb", Size(1 << 10, 1 << 33);
        /// A client is dropped when its unread replies, or its waiting requests, exceed this.
        max_client_buffer: usize = "256mb", Size(1 << 20, 1 << 40);
        /// Lower limits on unread replies, for the classes normal and pubsub, as in Redis.
        client_output_buffer_limit: OutputBufferLimits = "normal 0 0 0 pubsub 0 0 0", LimitsByClass;
        /// The largest clients are dropped when the buffers of all together exceed this.
        max_total_buffer: usize = "2gb", Size(1 << 20, 1 << 50);
        /// The longest reply to an MGET over several nodes, beside its largest value; 0 is any.
        max_combined_reply: usize = "64mb", Size(0, 1 << 40);
        /// Gives this proxy a default user of its own, with this password and every right.
        password: Option<String> = "", Optional(Text), secret;
        /// The same with no password: clients need not log in, whatever the nodes ask of theirs.
        trust_clients: bool = "no", YesNo;
        /// Whether to take only local clients while the default user has no password.
        protected_mode: bool = "yes", YesNo;
        /// The user that the proxy logs in to nodes as.
        backend_user: Option<String> = "", Optional(Text);
        /// The password that the proxy gives to nodes.
        backend_password: Option<String> = "", Optional(Text), secret;
        /// The user that the proxy logs in to sentinels as.
        sentinel_user: Option<String> = "", Optional(Text);
        /// The password that the proxy gives to sentinels.
        sentinel_password: Option<String> = "", Optional(Text), secret;
        /// Connect to nodes and sentinels with TLS.
        tls_backend: bool = "no", YesNo, fixed;
        /// debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "notice", Choice;
        /// text, or json for one object a line.
        log_format: LogFormat = "text", Choice;
    }
    besides {
        /// The file that the settings were read from.
        file: Option<PathBuf>,
    }
}

impl ProxySettings {
    /// Reads a command line of the form `[FILE] [--NAME VALUE]...`. Flags win over the file.
    pub fn load(args: &[impl AsRef<str>]) -> Result<Self, Error> {
        let invocation = Invocation::read(args, |_, _| Syntax::Yaml)?;
        let mut settings = Self::from_directives(&invocation.directives)?;
        settings.file = invocation.file.clone().map(|it| std::path::absolute(&it).unwrap_or(it));
        if settings.seeds.is_empty() && settings.sentinels.is_empty() {
            return Err(invocation.missing("seeds", "name a node, as in --seeds 127.0.0.1:7000"));
        }
        crate::tls::check_client_auth(&settings.tls(), &invocation, "tls-listen")?;
        Ok(settings)
    }

    /// A setting's value, as its file would spell it.
    pub fn get(&self, name: &str) -> Option<String> {
        Self::find(name).map(|setting| (setting.show)(self))
    }

    /// The names of the settings in which `other` differs.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        self.differences_among(Self::table().iter(), other)
    }

    /// Those of them that change only with a restart.
    pub fn fixed_differences(&self, other: &Self) -> Vec<&'static str> {
        self.differences_among(Self::fixed_rows(), other)
    }

    /// These settings, but with `running`'s value for each that changes only with a restart.
    pub fn with_fixed_of(mut self, running: &Self) -> Self {
        for row in Self::fixed_rows() {
            row.assign(&mut self, &[&(row.show)(running)], Occurrence::First)
                .expect("a setting reads what it shows");
        }
        self
    }

    fn fixed_rows() -> impl Iterator<Item = &'static Setting<Self>> {
        Self::table().iter().filter(|row| row.change == Change::AtStart)
    }

    fn differences_among(
        &self,
        rows: impl Iterator<Item = &'static Setting<Self>>,
        other: &Self,
    ) -> Vec<&'static str> {
        let differing = rows.filter(|row| (row.show)(self) != (row.show)(other));
        differing.map(|row| row.name.as_str()).collect()
    }
}
