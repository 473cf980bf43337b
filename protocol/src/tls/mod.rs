//! A process's certificates and what it trusts, kept up to date with their files.
//!
//! A connection takes what is current when it opens, and keeps it. [`crate::stream`] does the I/O.

mod authorities;
mod certificate;
mod der;
mod files;
mod loaded;
mod p521;
mod policy;
mod refusal;
mod review;
mod rsa_pss;
mod signature;
mod stand_in;
#[cfg(test)]
mod tests;
mod trust;

use std::fmt::Display;
use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use files::{Files, Stamps};
use loaded::Loaded;
pub(crate) use refusal::explain;
pub use review::Finding;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, ServerConnection};
use socket2::SockAddr;

use crate::monitoring::Metrics;

/// How long a peer may take over its handshake.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Files are read once they have changed and then stayed the same for this long.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// Failures are all counted, but logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// Whether a client must present a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientAuth {
    No,
    Optional,
    #[default]
    Required,
}

/// Whom a role connects to, which tells what its own settings say about theirs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Peers {
    /// Servers of another role.
    #[default]
    Others,
    /// Servers of its own role, as a replica does to its master.
    Alike,
    /// The other members of its cluster, which all require certificates of each other.
    Members,
}

/// The `tls-*` settings that every role has, and what the role needs them for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Whether it accepts TLS connections.
    pub serves: bool,
    /// Whether it opens them.
    pub connects: bool,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// In place of `cert_file` and `key_file`, on the connections that it opens.
    pub client_cert_file: Option<PathBuf>,
    pub client_key_file: Option<PathBuf>,
    pub ca_cert_file: Option<PathBuf>,
    pub ca_cert_dir: Option<PathBuf>,
    pub client_auth: ClientAuth,
    /// Whether a server's certificate must name the host that was dialled.
    pub checks_names: bool,
    /// These three are in OpenSSL's notation, and empty for the defaults.
    pub protocols: String,
    pub ciphers: String,
    pub ciphersuites: String,
    pub prefers_server_ciphers: bool,
    /// How many sessions clients can resume.
    pub session_cache_size: usize,
}

/// Why TLS cannot be set up. It names the setting, and of a file quotes only certificates' names.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting}: {problem}")]
pub struct Error {
    setting: &'static str,
    problem: String,
}

impl Error {
    fn new(setting: &'static str, problem: impl Display) -> Error {
        Error { setting, problem: problem.to_string() }
    }
}

impl Options {
    /// Whether the role needs TLS at all.
    pub fn is_on(&self) -> bool {
        self.serves || self.connects
    }

    /// Reads the files, only to see that they can be used.
    pub fn check(&self) -> Result<(), Error> {
        self.review(Peers::Others).map(drop)
    }

    /// Reads the files, and tells which handshakes will fail although they can be used.
    pub fn review(&self, peers: Peers) -> Result<Vec<Finding>, Error> {
        if self.is_on() { Ok(self.read(peers)?.1) } else { Ok(Vec::new()) }
    }

    fn read(&self, peers: Peers) -> Result<(Loaded, Vec<Finding>), Error> {
        let files = Files::read(self)?;
        Ok((Loaded::new(self, &files)?, review::findings(self, peers, &files)))
    }

    /// Findings are only logged, so that a bad certificate does not keep a node from its data.
    fn load(&self, peers: Peers) -> Result<Loaded, Error> {
        let (loaded, findings) = self.read(peers)?;
        for Finding { problem, is_certain } in findings {
            let verb = if is_certain { "will" } else { "may" };
            tracing::warn!("TLS handshakes {verb} fail: {problem}");
        }
        Ok(loaded)
    }

    fn checks_peers(&self) -> bool {
        self.connects || (self.serves && self.client_auth != ClientAuth::No)
    }

    fn authorities_setting(&self) -> &'static str {
        match (&self.ca_cert_file, &self.ca_cert_dir) {
            (None, Some(_)) => "tls-ca-cert-dir",
            _ => "tls-ca-cert-file",
        }
    }
}

/// A handle, cheap to clone. A thread watches the files until the last one is dropped.
#[derive(Clone)]
pub struct Tls {
    shared: Arc<Shared>,
    /// Whether clients need a certificate whatever the options say.
    is_for_members: bool,
}

struct Shared {
    /// Held while files are read, which no connection waits for.
    source: Mutex<Source>,
    current: Mutex<Arc<Loaded>>,
    failures: AtomicU64,
    failed_reloads: AtomicU64,
    last_logged: Mutex<Option<Instant>>,
}

struct Source {
    options: Options,
    peers: Peers,
    /// The files as they were when last read, with or without success.
    read: Stamps,
    /// The files as they were when last looked at.
    seen: Stamps,
}

impl Tls {
    /// Reads the files. `None` if the options ask for no TLS.
    pub fn load(options: Options) -> Result<Option<Tls>, Error> {
        Tls::load_among(options, Peers::Others)
    }

    /// As [`Self::load`], for a role whose peers decide which handshakes the log warns of.
    pub fn load_among(options: Options, peers: Peers) -> Result<Option<Tls>, Error> {
        if !options.is_on() {
            return Ok(None);
        }
        let (source, loaded) = Source::read(options, peers)?;
        let shared = Arc::new(Shared {
            source: Mutex::new(source),
            current: Mutex::new(Arc::new(loaded)),
            failures: AtomicU64::new(0),
            failed_reloads: AtomicU64::new(0),
            last_logged: Mutex::new(None),
        });
        let watched = Arc::downgrade(&shared);
        let watcher = std::thread::Builder::new().name("tls-files".into());
        watcher.spawn(move || watch(&watched)).map_err(|cause| {
            Error::new("tls-cert-file", format!("cannot start a thread to watch it: {cause}"))
        })?;
        Ok(Some(Tls { shared, is_for_members: false }))
    }

    /// Reads the files of `options` for new connections. After an error nothing has changed.
    pub fn configure(&self, options: Options) -> Result<(), Error> {
        let peers = lock(&self.shared.source).peers;
        self.configure_among(options, peers)
    }

    /// As [`Self::configure`], for a role whose peers may have changed too.
    pub fn configure_among(&self, options: Options, peers: Peers) -> Result<(), Error> {
        let mut source = lock(&self.shared.source);
        let (new, loaded) = Source::read(options, peers)?;
        (*source, *lock(&self.shared.current)) = (new, Arc::new(loaded));
        Ok(())
    }

    /// A handle that accepts only clients with a certificate, for a role that also connects.
    pub fn for_members(&self) -> Tls {
        Tls { is_for_members: true, ..self.clone() }
    }

    /// Adds the `slotmesh_tls_*` metrics.
    pub fn report(&self, metrics: &mut Metrics) {
        for (role, seconds) in &self.current().expiries {
            let name = "slotmesh_tls_certificate_expiry_timestamp_seconds";
            let help = "When the certificate in use, or one in its chain, expires.";
            metrics.gauge(name, help, &[("use", role)], *seconds as f64);
        }
        let help = "Connections that ended in their TLS handshake, or with a TLS error.";
        let failures = self.shared.failures.load(Relaxed) as f64;
        metrics.counter("slotmesh_tls_failures_total", help, &[], failures);
        let help = "Changes of the TLS files that could not be used.";
        let failed_reloads = self.shared.failed_reloads.load(Relaxed) as f64;
        metrics.counter("slotmesh_tls_reload_failures_total", help, &[], failed_reloads);
    }

    pub(crate) fn accept(&self) -> io::Result<ServerConnection> {
        let current = self.current();
        let config = if self.is_for_members { &current.member_server } else { &current.server };
        ServerConnection::new(config.clone().ok_or_else(not_set_up)?).map_err(io::Error::other)
    }

    pub(crate) fn connect(&self, host: &str) -> io::Result<ClientConnection> {
        let config = self.current().client.clone().ok_or_else(not_set_up)?;
        // What is no valid name is in no certificate either.
        let name = ServerName::try_from(host.to_owned())
            .unwrap_or(ServerName::IpAddress(Ipv4Addr::UNSPECIFIED.into()));
        ClientConnection::new(config, name).map_err(io::Error::other)
    }

    pub(crate) fn count_failure(&self) {
        self.shared.failures.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_failure(&self, peer: Option<SockAddr>, cause: &io::Error) {
        self.count_failure();
        let mut last_logged = lock(&self.shared.last_logged);
        if last_logged.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            let peer = peer.and_then(|peer| peer.as_socket());
            let peer = peer.map_or("a peer that has gone".into(), |peer| peer.to_string());
            tracing::warn!("TLS with {peer} failed: {cause}");
        }
    }

    fn current(&self) -> Arc<Loaded> {
        lock(&self.shared.current).clone()
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Tls")
    }
}

impl Source {
    fn read(options: Options, peers: Peers) -> Result<(Source, Loaded), Error> {
        // Taken first, so that a change during the reading is noticed afterwards.
        let stamps = Stamps::of(&options);
        let loaded = options.load(peers)?;
        Ok((Source { options, peers, read: stamps.clone(), seen: stamps }, loaded))
    }
}

fn watch(shared: &Weak<Shared>) {
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        let Some(shared) = shared.upgrade() else { return };
        let mut source = lock(&shared.source);
        let stamps = Stamps::of(&source.options);
        if stamps != source.seen {
            source.seen = stamps;
        } else if stamps != source.read {
            source.read = stamps;
            match source.options.load(source.peers) {
                Ok(loaded) => {
                    *lock(&shared.current) = Arc::new(loaded);
                    tracing::info!("Reloaded the TLS files");
                }
                Err(cause) => {
                    shared.failed_reloads.fetch_add(1, Relaxed);
                    tracing::warn!("Keeping the old TLS files, as the new cannot be used: {cause}");
                }
            }
        }
    }
}

fn not_set_up() -> io::Error {
    io::Error::other("TLS is not set up for connections in this direction")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
