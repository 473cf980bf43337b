//! The stateless proxy: it makes a cluster look like one Redis to clients that know of no cluster.
//!
//! One control thread accepts clients and follows the cluster (`control`). Each worker thread
//! (`worker`) owns its clients (`session`) and its connections to nodes (`link`). A request is
//! sorted by `commands`, and then answered on the spot, sent on by `forward`, or run as a `task`
//! of several steps. What nodes send unasked arrives through `feeds`.
//!
//! The proxy knows nothing of how a node stores data, and keeps nothing that outlives a client.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod access;
mod buffer;
mod clock;
mod commands;
mod control;
mod feeds;
mod forward;
mod host;
mod link;
mod metrics;
mod reload;
mod routes;
mod session;
mod shared;
mod task;
mod traffic;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slotmesh_config::{Consistency, ProxySettings, ReadFrom};
use slotmesh_host::thread::{self, JoinHandle};
use slotmesh_net::poll::Poll;
use slotmesh_protocol::descriptors::Descriptors;
use slotmesh_protocol::listening::{self, Clash};
use slotmesh_protocol::tls::Tls;

use crate::control::Control;
use crate::host::handover::Predecessor;
use crate::host::listeners::Listeners;
use crate::host::{activation, handover, listeners};
use crate::shared::Shared;
use crate::worker::{MAX_EVENTS_PER_TURN, Mailbox, Worker};

/// Why the proxy could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An address could not be bound. `setting` is the name of the setting that gave it.
    #[error("cannot listen on {address}: {cause}; choose another address with --{setting}")]
    Listen { setting: &'static str, address: SocketAddr, cause: io::Error },
    #[error("cannot use the handover-socket {}: {cause}", path.display())]
    Handover { path: PathBuf, cause: io::Error },
    #[error("cannot listen on the unixsocket {}: {cause}", path.display())]
    Unix { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Tls(#[from] slotmesh_protocol::tls::Error),
    #[error(transparent)]
    Clash(#[from] Clash),
    #[error("{0}")]
    Settings(&'static str),
    #[error("cannot start the proxy: {0}")]
    System(#[from] io::Error),
}

impl Error {
    fn handover(path: &Path) -> impl FnOnce(io::Error) -> Error {
        |cause| Error::Handover { path: path.into(), cause }
    }
}

/// Runs a proxy until SIGTERM or SIGINT, or until another has replaced it.
pub fn run(settings: ProxySettings) -> Result<(), Error> {
    run_reloading(settings.clone(), || Ok(settings.clone()))
}

/// As [`run`], and on each SIGHUP [reloads](Proxy::reload) what `read_again` gives.
pub fn run_reloading(
    settings: ProxySettings,
    read_again: impl Fn() -> Result<ProxySettings, slotmesh_config::Error>,
) -> Result<(), Error> {
    host::run_until_signalled(settings, read_again)
}

/// A running proxy, on threads of its own. Dropping it stops it.
pub struct Proxy {
    shared: Arc<Shared>,
    /// As they were given, before ports and threads were chosen.
    first_settings: ProxySettings,
    control: Control,
    threads: Vec<JoinHandle<()>>,
}

impl Proxy {
    /// Binds the addresses and starts to serve. Requests are held until a seed has answered.
    ///
    /// If another proxy listens on `handover-socket`, this waits until it can serve in its place.
    pub fn start(mut settings: ProxySettings) -> Result<Proxy, Error> {
        check(&settings)?;
        let (first_settings, tls) = (settings.clone(), Tls::load(settings.tls())?);
        let descriptors = Descriptors::raise_limit();
        settings.max_clients = descriptors.fit("max-clients", settings.max_clients);
        if settings.threads == 0 {
            settings.threads = host::cores()?;
        }

        let (predecessor, mut listeners) = inherit(&settings)?;
        let clients = listeners.for_clients(&mut settings, &tls)?;
        let metrics = settings.metrics_listen.map(|at| listeners.tcp("metrics-listen", at));
        let metrics = metrics.transpose()?;
        let path = settings.handover_socket.clone().unwrap_or_default();
        let successors =
            settings.handover_socket.as_ref().map(|path| handover::listen(path, &mut listeners));
        let successors = successors.transpose().map_err(Error::handover(&path))?;
        let sockets = listeners.finish();
        settings.metrics_listen = metrics.as_ref().and_then(slotmesh_net::socket::local_address);

        let mut proxy = Proxy::start_threads(settings, first_settings, descriptors, tls)?;
        if let Some(predecessor) = &predecessor {
            predecessor.catch_up(&proxy.shared).map_err(Error::handover(&path))?;
        }
        for (listener, tls) in clients {
            proxy.control.accept_clients(listener, tls)?;
        }
        metrics.map(|listener| proxy.control.serve_metrics(listener)).transpose()?;
        if let Some(predecessor) = predecessor {
            predecessor.relieve();
            tracing::info!("took over from the proxy at {}", path.display());
        }
        successors.map(|listener| proxy.control.await_successor(listener, sockets)).transpose()?;
        tracing::info!("the proxy listens on {}", listeners::describe(&proxy.shared.settings()));
        Ok(proxy)
    }

    fn start_threads(
        settings: ProxySettings,
        first_settings: ProxySettings,
        descriptors: Descriptors,
        tls: Option<Tls>,
    ) -> io::Result<Proxy> {
        let polls: Vec<_> = (0..settings.threads)
            .map(|_| Poll::new(MAX_EVENTS_PER_TURN))
            .collect::<io::Result<_>>()?;
        let mailboxes = polls.iter().map(Mailbox::new).collect::<io::Result<_>>()?;
        let shared = Arc::new(Shared::new(settings, descriptors, tls, mailboxes));
        let control = Control::start(shared.clone())?;
        let mut proxy = Proxy { shared, first_settings, control, threads: Vec::new() };
        for (index, poll) in polls.into_iter().enumerate() {
            let shared = proxy.shared.clone();
            let work = move || Worker::new(index, poll, shared).run();
            proxy.threads.push(thread::spawn(format!("proxy-{index}"), work)?);
        }
        Ok(proxy)
    }

    /// Takes no more clients, gives those that it has `drain-timeout` to finish, and ends the threads.
    pub fn stop(self) {
        drop(self);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.control.stop_accepting();
        self.shared.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::begin_drain));
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                tracing::error!("a thread of the proxy had crashed");
            }
        }
    }
}

/// Finds what is wrong with the settings, or the files that they name, without taking a port.
pub fn check(settings: &ProxySettings) -> Result<(), Error> {
    settings.tls().check()?;
    if let Some(path) = &settings.handover_socket {
        listening::check_socket_path(path).map_err(Error::handover(path))?;
    }
    if let Some(path) = &settings.unixsocket {
        let checked = listening::check_socket_path(path);
        checked.map_err(|cause| Error::Unix { path: path.clone(), cause })?;
    }
    let places = [
        ("listen", settings.listen),
        ("tls-listen", settings.tls_listen),
        ("metrics-listen", settings.metrics_listen),
    ];
    listening::check_apart(places.into_iter().filter_map(|(name, at)| Some((name, at?))))?;
    let has_sentinels = !settings.sentinels.is_empty();
    if settings.seeds.is_empty() && !has_sentinels {
        Err(Error::Settings("seeds must name at least one node"))
    } else if settings.address().is_none() && settings.unixsocket.is_none() {
        Err(Error::Settings("nothing to listen on: set listen, tls-listen or unixsocket"))
    } else if has_sentinels && !settings.seeds.is_empty() {
        Err(Error::Settings("give seeds or sentinels, not both"))
    } else if has_sentinels != settings.master_name.is_some() {
        Err(Error::Settings("sentinels and master-name need each other"))
    } else if has_sentinels && settings.read_from != ReadFrom::Master {
        Err(Error::Settings("read-from replicas needs a cluster, not sentinels"))
    } else if settings.sentinel_user.is_some() && settings.sentinel_password.is_none() {
        Err(Error::Settings("sentinel-user needs sentinel-password"))
    } else if settings.consistency == Consistency::Strict && settings.read_from != ReadFrom::Master
    {
        Err(Error::Settings("consistency strict needs read-from master, as replicas lag"))
    } else if settings.trust_clients && settings.password.is_some() {
        Err(Error::Settings("give password or trust-clients, not both"))
    } else if settings.backend_user.is_some() && settings.backend_password.is_none() {
        Err(Error::Settings("backend-user needs backend-password"))
    } else {
        Ok(())
    }
}

/// The proxy that this one replaces, if any, and the sockets that are listening already.
fn inherit(settings: &ProxySettings) -> Result<(Option<Predecessor>, Listeners), Error> {
    if let Some(path) = &settings.handover_socket
        && let Some((predecessor, sockets)) =
            Predecessor::find(path).map_err(Error::handover(path))?
    {
        let listeners = Listeners::new(sockets);
        if !listeners.are_continued_by(settings) {
            let cause =
                format!("the proxy there does not listen on {}", listeners::describe(settings));
            return Err(Error::handover(path)(io::Error::other(cause)));
        }
        return Ok((Some(predecessor), listeners));
    }
    Ok((None, Listeners::new(activation::take_sockets())))
}
