//! Keeps asking one node for its view of the cluster. Each node has its own watcher, so a frozen
//! one delays no news of the others.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use slotmesh_config::ReadFrom;
use slotmesh_net::task::{resolve, sleep, timeout};
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::link;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::{Address, NodeId, Topology};
use tokio::sync::{mpsc, watch};

use super::announce::Announcer;
use super::connect;
use super::users::UserReader;
use crate::shared::Shared;

/// The time between questions when nothing is amiss, in a cluster of up to twenty nodes.
const CALM_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between questions, however much the workers doubt the routes.
const URGENT_INTERVAL: Duration = Duration::from_millis(20);
/// How often the name of a node that answers is resolved again.
const NAME_INTERVAL: Duration = Duration::from_secs(5);

/// What a node has said.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Report {
    pub(super) traits: Traits,
    /// `None` from a server that is not in cluster mode.
    pub(super) topology: Option<Topology>,
    /// Whether it is a replica that is fit to be read from.
    pub(super) readable: bool,
}

/// What stays the same for as long as a node's process lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Traits {
    /// `None` for a server that is not in cluster mode. `CLUSTER RESET HARD` changes it.
    pub(super) node: Option<NodeId>,
    pub(super) socket: SocketAddr,
    pub(super) speaks_mesh: bool,
    pub(super) databases: u16,
}

/// A node's new report, or why there is none.
pub(super) type News = (Address, Result<Report, String>);

pub(super) struct Watcher {
    address: Address,
    shared: Arc<Shared>,
    doubt: watch::Receiver<()>,
    news: mpsc::Sender<News>,
    last: Option<Result<Report, String>>,
}

impl Watcher {
    pub(super) fn new(address: Address, shared: Arc<Shared>, news: mpsc::Sender<News>) -> Watcher {
        Watcher { address, doubt: shared.doubt.subscribe(), shared, news, last: None }
    }

    pub(super) async fn run(mut self) {
        loop {
            if let Err(error) = self.converse().await {
                self.report(Err(error.to_string())).await;
            }
            self.pause().await;
        }
    }

    /// Ends without an error if the node's name has come to mean another address.
    async fn converse(&mut self) -> io::Result<()> {
        let mut connection = connect(&self.address, &self.shared).await?;
        let (address, peer) = (self.address.clone(), connection.peer_address()?);
        tokio::select! {
            biased;
            Err(error) = self.keep_asking(&mut connection) => Err(error),
            () = renaming(&address, peer) => Ok(()),
        }
    }

    async fn keep_asking(&mut self, connection: &mut Connection) -> io::Result<Infallible> {
        let (mut known_traits, mut announcer) = (None, Announcer::default());
        let mut users = UserReader::new(self.address.clone(), self.shared.clone());
        loop {
            let topology = read_topology(connection).await?;
            let node = topology.as_ref().and_then(Topology::myself).map(|myself| myself.id);
            let traits = match known_traits {
                Some(traits) => Traits { node, ..traits },
                None => self.read_traits(connection, node).await?,
            };
            known_traits = Some(traits);
            let readable = self.shared.settings().read_from == ReadFrom::Replicas
                && is_in_sync(connection).await?;
            let is_stranger = self.expects_other_than(node);
            if is_stranger {
                users.forget();
            } else {
                users.refresh(connection).await?;
            }
            self.report(Ok(Report { traits, topology, readable })).await;
            if traits.speaks_mesh && !is_stranger {
                let (node, interval) =
                    ((&self.address, &mut *connection), CALM_INTERVAL * self.scale());
                announcer.announce_if_due(node, &self.shared, interval).await?;
            }
            self.pause().await;
        }
    }

    /// Whether the routes have a different node at this address.
    fn expects_other_than(&self, node: Option<NodeId>) -> bool {
        self.shared.routes.load().members().any(|it| it.address == self.address && it.node != node)
    }

    async fn read_traits(
        &self,
        connection: &mut Connection,
        node: Option<NodeId>,
    ) -> io::Result<Traits> {
        let clustered = node.is_some();
        let speaks_mesh = clustered && {
            // On a connection of its own, because success turns that into a link.
            let mut trial = connect(&self.address, &self.shared).await?;
            match trial.call(&link::OPEN).await? {
                Value::Error(message) if message.starts_with("ERR max number of clients") => {
                    return Err(io::Error::other(message));
                }
                reply => reply.as_str() == Some("OK"),
            }
        };
        let setting = if clustered && !speaks_mesh { "cluster-databases" } else { "databases" };
        let reply = connection.call(&["CONFIG", "GET", setting]).await?;
        let databases = reply.as_array().and_then(|pair| pair.get(1)?.as_str()?.parse().ok());
        let socket = connection.peer_address()?;
        Ok(Traits { node, socket, speaks_mesh, databases: databases.unwrap_or(1) })
    }

    async fn report(&mut self, report: Result<Report, String>) {
        if self.last.as_ref() != Some(&report) {
            self.last = Some(report.clone());
            // The receiver goes only when the proxy stops.
            let _ = self.news.send((self.address.clone(), report)).await;
        }
    }

    /// How many times longer the pauses are, in a large cluster.
    fn scale(&self) -> u32 {
        (self.shared.routes.load().members().count() as u32 / 20).max(1)
    }

    async fn pause(&mut self) {
        let (routes, scale) = (self.shared.routes.load_full(), self.scale());
        sleep(URGENT_INTERVAL * scale).await;
        // A cluster that is forming or failing over is followed closely even with no client.
        let unsettled = !routes.is_known() || routes.masters().any(|master| !master.healthy);
        let patience = if unsettled { CALM_INTERVAL / 10 } else { CALM_INTERVAL };
        let _ = timeout(patience * scale, self.doubt.changed()).await;
    }
}

/// Waits until `address` no longer resolves to `peer`. A lookup that fails changes nothing.
async fn renaming(address: &Address, peer: SocketAddr) {
    if address.host.parse::<IpAddr>().is_ok() {
        return std::future::pending().await;
    }
    loop {
        sleep(NAME_INTERVAL).await;
        let found = resolve(&address.host, address.port).await;
        if found.is_ok_and(|all| all.iter().all(|it| it.ip() != peer.ip())) {
            return tracing::info!("{address} no longer means {peer}");
        }
    }
}

async fn read_topology(connection: &mut Connection) -> io::Result<Option<Topology>> {
    let reply = match connection.call(&["CLUSTER", "NODES"]).await? {
        Value::Error(message) if message.contains("cluster support disabled") => return Ok(None),
        Value::Error(message) => return Err(io::Error::other(message)),
        reply => reply,
    };
    let topology = Topology::parse(reply.as_str().unwrap_or_default()).map_err(io::Error::other)?;
    let mut topology = topology.reached_at(&connection.peer_address()?.ip().to_string());
    // Leave out what changes all the time, so that equal views compare equal.
    topology.nodes.sort_by_key(|node| node.id);
    for node in &mut topology.nodes {
        (node.ping_sent_ms, node.pong_received_ms, node.connected) = (0, 0, true);
    }
    Ok(Some(topology))
}

async fn is_in_sync(connection: &mut Connection) -> io::Result<bool> {
    let info = connection.call(&["INFO", "replication"]).await?;
    Ok(info.as_str().is_some_and(|info| info.contains("master_link_status:up")))
}
