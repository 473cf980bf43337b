//! The sockets and look-ups that the logic asks for.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use slotmesh_protocol::client;
use tokio::net::lookup_host;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::hub::Hub;
use crate::LinkId;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The logic closes a link that is too slow, long before this.
const IDLE_TIMEOUT: Duration = Duration::from_secs(86_400);

/// A link's task, which ends when this is dropped.
pub(super) struct Connection {
    /// Bounded by the logic, which closes a link that has too many unanswered requests.
    outbox: mpsc::UnboundedSender<Vec<String>>,
    task: AbortHandle,
}

impl Connection {
    pub fn open(hub: Arc<Hub>, id: LinkId, to: SocketAddr) -> Self {
        let (outbox, commands) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            if let Err(cause) = converse(&hub, id, to, commands).await {
                tracing::debug!("no link to {to}: {cause}");
                hub.input(|sentinel, now| sentinel.closed(now, id));
            }
        });
        Self { outbox, task: task.abort_handle() }
    }

    pub fn send(&self, words: Vec<String>) {
        // If the task has ended, it has told the logic so.
        let _ = self.outbox.send(words);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn converse(
    hub: &Arc<Hub>,
    id: LinkId,
    to: SocketAddr,
    mut commands: mpsc::UnboundedReceiver<Vec<String>>,
) -> io::Result<()> {
    let tls = hub.tls.as_ref().filter(|_| hub.settings.tls_replication);
    let peer = (&*to.ip().to_string(), to.port());
    let mut connection = client::Connection::open(peer, tls, CONNECT_TIMEOUT).await?;
    connection.set_timeout(IDLE_TIMEOUT);
    let local_ip = connection.stream().local_addr()?.ip();
    hub.input(|sentinel, now| sentinel.connected(now, id, local_ip));
    loop {
        tokio::select! {
            command = commands.recv() => match command {
                Some(words) => connection.send(&words).await?,
                None => return Ok(()),
            },
            value = connection.receive() => {
                let value = value?;
                hub.input(|sentinel, now| sentinel.received(now, id, &value));
            }
        }
    }
}

/// Looks a name up on another thread, and tells the logic. IPv4 is preferred.
pub(super) async fn resolve(hub: Arc<Hub>, host: String) {
    let found = lookup_host((host.as_str(), 0)).await;
    let found = found.inspect_err(|cause| tracing::debug!("cannot resolve {host}: {cause}"));
    let ip = found.ok().and_then(|all| all.map(|it| it.ip()).min_by_key(IpAddr::is_ipv6));
    hub.input(|sentinel, now| sentinel.resolved(now, &host, ip));
}
