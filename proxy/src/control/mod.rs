//! The control thread: accepts clients, follows the cluster and serves the metrics.

mod announce;
mod catalog;
mod follow;
mod merge;
mod sentinels;
mod watcher;

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub(crate) use catalog::Catalog;
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::monitoring;
use slotmesh_protocol::topology::Address;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use crate::shared::Shared;

/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Does the part of starting that can fail, and returns the thread's body.
pub(crate) fn prepare(
    shared: Arc<Shared>,
    clients: std::net::TcpListener,
    metrics: Option<std::net::TcpListener>,
    stopped: oneshot::Receiver<()>,
) -> io::Result<impl FnOnce() + Send> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    {
        let _context = runtime.enter();
        runtime.spawn(accept(TcpListener::from_std(clients)?, shared.clone()));
        if let Some(metrics) = metrics {
            let routes = monitoring::routes(shared.clone());
            runtime.spawn(monitoring::serve(TcpListener::from_std(metrics)?, routes));
        }
        if shared.settings.sentinels.is_empty() {
            runtime.spawn(follow::follow(shared));
        } else {
            runtime.spawn(sentinels::follow(shared));
        }
    }
    Ok(move || {
        // The sender never sends; it is dropped.
        let _ = runtime.block_on(stopped);
        runtime.shutdown_background();
    })
}

/// Hands clients to the workers in turn.
async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
            Ok(mut stream) if shared.clients.load(Relaxed) >= shared.settings.max_clients => {
                shared.accepts.rejected.add(1);
                // A client that cannot be told is turned away all the same.
                let _ = stream.write(b"-ERR max number of clients reached\r\n");
            }
            Ok(stream) => {
                shared.clients.fetch_add(1, Relaxed);
                shared.accepts.accepted.add(1);
                let id = shared.accepts.accepted.get();
                shared.mailbox_of(id).post(move |worker| worker.admit_client(id, stream));
            }
            Err(error) => {
                tracing::warn!("cannot accept a client: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

/// Connects to a node and logs in.
async fn connect(address: &Address, shared: &Shared) -> io::Result<Connection> {
    let peer = (address.host.as_str(), address.port);
    let mut connection = Connection::connect(peer, shared.settings.connect_timeout).await?;
    if let Some(login) = shared.login() {
        connection.query(&login).await?;
    }
    Ok(connection)
}
