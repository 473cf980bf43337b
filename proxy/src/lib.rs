//! The stateless proxy: it makes a cluster look like one Redis to clients that know of no cluster.
//!
//! One control thread accepts clients and follows the cluster (`control`). Each worker thread
//! (`worker`) owns its clients (`session`) and its connections to nodes (`link`). A request is
//! sorted by `commands`, and then answered on the spot, sent on by `forward`, or run as a `task`
//! of several steps. What nodes send unasked arrives through `feeds`.
//!
//! The proxy knows nothing of how a node stores data, and keeps nothing that outlives a client.

mod buffer;
mod clock;
mod commands;
mod control;
mod feeds;
mod forward;
mod link;
mod metrics;
mod routes;
mod session;
mod shared;
mod task;
mod worker;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use slotmesh_config::{Consistency, ProxySettings, ReadFrom};
use slotmesh_protocol::monitoring::Probe;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use crate::shared::Shared;
use crate::worker::{Mailbox, Worker};

const LISTEN_BACKLOG: i32 = 4096;

/// Why the proxy could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An address could not be bound. `setting` is the name of the setting that gave it.
    #[error("cannot listen on {address}: {cause}; choose another address with --{setting}")]
    Listen { setting: &'static str, address: SocketAddr, cause: io::Error },
    #[error("{0}")]
    Settings(&'static str),
    #[error("cannot start the proxy: {0}")]
    System(#[from] io::Error),
}

/// Runs a proxy until SIGTERM or SIGINT.
pub fn run(settings: ProxySettings) -> Result<(), Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let proxy = Proxy::start(settings)?;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        proxy.stop();
        Ok(())
    })
}

/// A running proxy, on threads of its own. Dropping it stops it.
pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
    /// Dropped to end the control thread.
    running: Option<oneshot::Sender<()>>,
    threads: Vec<JoinHandle<()>>,
}

impl Proxy {
    /// Binds the addresses and starts to serve. Requests are held until a seed has answered.
    pub fn start(mut settings: ProxySettings) -> Result<Proxy, Error> {
        check(&settings)?;
        raise_open_file_limit();
        let clients = listen("listen", settings.listen)?;
        let metrics = settings.metrics_listen.map(|at| listen("metrics-listen", at)).transpose()?;
        let address = clients.local_addr()?;
        settings.listen = address;
        settings.metrics_listen = metrics.as_ref().map(TcpListener::local_addr).transpose()?;
        if settings.threads == 0 {
            settings.threads = thread::available_parallelism()?.get();
        }

        let polls: Vec<_> =
            (0..settings.threads).map(|_| mio::Poll::new()).collect::<io::Result<_>>()?;
        let mailboxes = polls.iter().map(Mailbox::new).collect::<io::Result<_>>()?;
        let shared = Arc::new(Shared::new(settings, mailboxes));
        let (running, stopped) = oneshot::channel();
        let mut proxy = Proxy { address, shared, running: Some(running), threads: Vec::new() };
        for (index, poll) in polls.into_iter().enumerate() {
            let shared = proxy.shared.clone();
            proxy
                .spawn(format!("proxy-{index}"), move || Worker::new(index, poll, shared).run())?;
        }
        let control = control::prepare(proxy.shared.clone(), clients, metrics, stopped)?;
        proxy.spawn("proxy-control".into(), control)?;
        tracing::info!("the proxy listens on {address}");
        Ok(proxy)
    }

    /// The address that clients connect to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether every slot has a master that answers, or else why not.
    pub fn ready(&self) -> Result<(), String> {
        self.shared.ready()
    }

    /// Takes no more requests, gives those under way a few seconds to finish, and ends the threads.
    pub fn stop(self) {
        drop(self);
    }

    fn spawn(&mut self, name: String, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.threads.push(thread::Builder::new().name(name).spawn(body)?);
        Ok(())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.running = None;
        self.shared.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::begin_drain));
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                tracing::error!("a thread of the proxy had crashed");
            }
        }
    }
}

fn check(settings: &ProxySettings) -> Result<(), Error> {
    let has_sentinels = !settings.sentinels.is_empty();
    if settings.seeds.is_empty() && !has_sentinels {
        Err(Error::Settings("seeds must name at least one node"))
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
    } else if settings.backend_user.is_some() && settings.backend_password.is_none() {
        Err(Error::Settings("backend-user needs backend-password"))
    } else {
        Ok(())
    }
}

fn listen(setting: &'static str, address: SocketAddr) -> Result<TcpListener, Error> {
    let bind = || {
        let listener = TcpListener::bind(address)?;
        socket2::SockRef::from(&listener).listen(LISTEN_BACKLOG)?;
        listener.set_nonblocking(true)?;
        Ok(listener)
    };
    bind().map_err(|cause| Error::Listen { setting, address, cause })
}

fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
