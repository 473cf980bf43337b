//! The control thread: accepts clients, follows the cluster and serves the metrics.

mod accept;
mod announce;
mod catalog;
mod follow;
mod membership;
mod merge;
mod sentinels;
mod users;
mod watcher;

use std::io;
use std::sync::{Arc, mpsc};

pub(crate) use catalog::Catalog;
use slotmesh_host::thread::{self, JoinHandle};
use slotmesh_net::socket::Socket;
use slotmesh_net::task::{Handle, Runtime};
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::{Address, WHO_ARE_YOU};
use tokio::sync::oneshot;

use crate::host::{self, Acceptor, handover};
use crate::routes::Backend;
use crate::shared::{Phase, Shared};

/// The running control thread. Dropping it ends the thread.
pub(crate) struct Control {
    shared: Arc<Shared>,
    runtime: Handle,
    thread: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    /// One for each task that accepts, which closes it by ending.
    acceptors: Vec<mpsc::Receiver<()>>,
}

impl Control {
    /// Begins to follow the cluster.
    pub(crate) fn start(shared: Arc<Shared>) -> io::Result<Control> {
        let runtime = Runtime::new()?;
        let handle = runtime.handle();
        handle.spawn(users::follow_hub(shared.clone()));
        if shared.settings().sentinels.is_empty() {
            handle.spawn(follow::follow(shared.clone()));
        } else {
            handle.spawn(sentinels::follow(shared.clone()));
        }
        // The sender never sends; it is dropped.
        let (running, stopped) = oneshot::channel();
        let thread = thread::spawn("proxy-control", move || runtime.run_until(stopped))?;
        let thread = Some((running, thread));
        Ok(Control { shared, runtime: handle, thread, acceptors: Vec::new() })
    }

    pub(crate) fn accept_clients(&mut self, listener: Socket, tls: Option<Tls>) -> io::Result<()> {
        let listener = self.runtime.enter(|| Acceptor::new(listener))?;
        self.spawn_acceptor(accept::accept(listener, tls, self.shared.clone()));
        Ok(())
    }

    /// Goes on while the proxy drains, unless a successor answers in its place.
    pub(crate) fn serve_metrics(&self, listener: Socket) -> io::Result<()> {
        let serving = self.runtime.enter(|| host::serve_metrics(listener, self.shared.clone()))?;
        let shared = self.shared.clone();
        self.runtime.spawn(async move {
            tokio::select! {
                () = serving => {}
                Phase::Replaced = shared.end_of_service() => {}
            }
        });
        Ok(())
    }

    pub(crate) fn await_successor(
        &mut self,
        listener: std::os::unix::net::UnixListener,
        sockets: Vec<Socket>,
    ) -> io::Result<()> {
        let listener = self.runtime.enter(|| handover::register(listener))?;
        let shared = self.shared.clone();
        self.spawn_acceptor(async move {
            tokio::select! {
                () = handover::await_successor(listener, sockets, shared.clone()) => {}
                _ = shared.end_of_service() => {}
            }
        });
        Ok(())
    }

    /// When this returns, every client that was accepted is in a worker's mailbox.
    pub(crate) fn stop_accepting(&mut self) {
        self.shared.leave_service(Phase::Stopping);
        for acceptor in self.acceptors.drain(..) {
            let _ = thread::receive(&acceptor);
        }
    }

    fn spawn_acceptor(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        let (running, ended) = mpsc::channel();
        self.acceptors.push(ended);
        self.runtime.spawn(async move {
            task.await;
            drop(running);
        });
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let Some((running, thread)) = self.thread.take() else { return };
        drop(running);
        if thread.join().is_err() {
            tracing::error!("the proxy's control thread had crashed");
        }
    }
}

/// The addresses of a setting that lists peers.
fn addresses(texts: &[String]) -> Vec<Address> {
    texts.iter().filter_map(|text| Address::parse(text)).collect()
}

/// Connects to a node, logs in, and confirms that it is that node.
async fn connect_to_node(backend: &Backend, shared: &Shared) -> io::Result<Connection> {
    let mut connection = connect(&backend.address, shared).await?;
    if let Some(node) = backend.node {
        node.confirm(&connection.call(&WHO_ARE_YOU).await?)?;
    }
    Ok(connection)
}

/// Connects to whatever is at an address, and logs in.
async fn connect(address: &Address, shared: &Shared) -> io::Result<Connection> {
    let peer = (address.host.as_str(), address.port);
    let mut connection =
        Connection::open(peer, shared.backend_tls(), shared.settings().connect_timeout).await?;
    if let Some(login) = shared.login() {
        connection.query(&login).await?;
    }
    Ok(connection)
}
