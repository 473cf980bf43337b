//! Runs a [`Sentinel`](crate::Sentinel) on tokio: a task for each client and each link, around one
//! hub.

mod access;
mod client;
mod hub;
mod links;
mod reports;
mod session;
mod subscriptions;
mod traffic;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use hub::Hub;
use rustix::io::Errno;
use slotmesh_config::{Origin, SentinelSettings};
use slotmesh_protocol::descriptors::Descriptors;
use slotmesh_protocol::listening::{self, Clash};
use slotmesh_protocol::monitoring;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{MissedTickBehavior, interval};

use crate::TICK_MS;

const BACKLOG: i32 = 511;
/// How long a client may be silent before the kernel checks that it is still there.
const KEEPALIVE: Duration = Duration::from_secs(300);

/// Why a sentinel did not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("this machine has none of the addresses in 'bind'")]
    NoAddress,
    #[error("cannot write {}, in which a sentinel keeps its state: {}", .0.display(), .1)]
    Save(PathBuf, io::Error),
    #[error("{0}: 'user': {1}")]
    User(Origin, String),
    #[error("nothing to listen on: set port or tls-port")]
    NoPort,
    #[error(transparent)]
    Clash(#[from] Clash),
    #[error(transparent)]
    Tls(#[from] slotmesh_protocol::tls::Error),
    #[error(transparent)]
    System(#[from] io::Error),
}

/// Finds what is wrong with the settings, or the files that they name, without taking a port or
/// saving any state.
pub fn check(settings: &SentinelSettings) -> Result<(), Error> {
    if settings.port == 0 && settings.tls_port == 0 {
        return Err(Error::NoPort);
    }
    if settings.bind.is_empty() {
        return Err(Error::NoAddress);
    }
    let ports = [("port", settings.port), ("tls-port", settings.tls_port)];
    let places = ports.into_iter().flat_map(|(name, port)| {
        settings.bind.iter().map(move |bind| (name, SocketAddr::new(bind.ip, port)))
    });
    listening::check_apart(places.chain(settings.metrics_listen.map(|at| ("metrics-listen", at))))?;
    access::Users::new(settings)?;
    settings.tls().check()?;
    // The file is replaced by another, so it is its directory that must be writable.
    let path = settings.file.path().canonicalize()?;
    let writable = rustix::fs::access(path.parent().unwrap_or(&path), rustix::fs::Access::WRITE_OK);
    writable.map_err(|cause| Error::Save(path, cause.into()))
}

/// Serves until SIGTERM, SIGINT or `SHUTDOWN`.
pub async fn run(mut settings: SentinelSettings) -> Result<(), Error> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let descriptors = Descriptors::raise_limit();
    settings.maxclients = descriptors.fit("maxclients", settings.maxclients);

    // The ports come first: a second process on the same file must stop before it writes to it.
    let mut listeners = Vec::new();
    for (port, is_tls) in [(settings.port, false), (settings.tls_port, true)] {
        if port != 0 {
            listeners.extend(listen_on_all(&settings, port)?.into_iter().map(|it| (it, is_tls)));
        }
    }
    if listeners.is_empty() {
        return Err(Error::NoPort);
    }
    let metrics = settings.metrics_listen.map(|at| listen(at).map_err(|it| Error::Listen(at, it)));
    let metrics = metrics.transpose()?;
    let hub = Hub::start(settings)?;
    for (listener, is_tls) in listeners {
        tracing::info!("listening on {}", listener.local_addr()?);
        tokio::spawn(client::accept(listener, is_tls, hub.clone()));
    }
    if let Some(listener) = metrics {
        tokio::spawn(monitoring::serve(listener, monitoring::routes(hub.clone())));
    }

    let mut ticks = interval(Duration::from_millis(TICK_MS));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = ticks.tick() => hub.input(|sentinel, now| sentinel.tick(now)),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            () = hub.shutdown.notified() => break,
        }
    }
    tracing::info!("the sentinel has stopped");
    Ok(())
}

fn listen_on_all(settings: &SentinelSettings, port: u16) -> Result<Vec<TcpListener>, Error> {
    let mut listeners = Vec::new();
    for bind in &settings.bind {
        let address = SocketAddr::new(bind.ip, port);
        let is_missing = |cause: &io::Error| {
            matches!(Errno::from_io_error(cause), Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT))
        };
        match listen(address) {
            Ok(listener) => listeners.push(listener),
            Err(cause) if bind.optional && is_missing(&cause) => {}
            Err(cause) => return Err(Error::Listen(address, cause)),
        }
    }
    if listeners.is_empty() { Err(Error::NoAddress) } else { Ok(listeners) }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}
