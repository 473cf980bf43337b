//! A formed cluster of nodes.

use std::net::SocketAddr;
use std::time::Duration;

use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::Topology;

use crate::{Process, Server, wait_for};

/// How long a node gets before it is taken for frozen and another is asked.
const VIEW_TIMEOUT: Duration = Duration::from_secs(1);

/// A cluster. At first `nodes[..shards]` are the masters, in slot order, and `nodes[shards + i]`
/// replicates `nodes[i % shards]`.
pub struct Cluster {
    pub nodes: Vec<Server>,
}

impl Cluster {
    /// Starts nodes with these flags, forms them, and waits until they agree and replicate.
    #[track_caller]
    pub fn start(shards: usize, replicas: usize, args: &[&str]) -> Self {
        let cluster = Self::unformed(shards * (replicas + 1), args);
        let mut command = ["cluster", "create", "--yes", "--replicas", &replicas.to_string()]
            .map(String::from)
            .to_vec();
        command.extend(cluster.addresses().iter().map(SocketAddr::to_string));
        let mut create = std::process::Command::new(crate::binary());
        let password = args.iter().skip_while(|arg| **arg != "--requirepass").nth(1);
        create.args(command).envs(password.map(|password| ("SLOTMESH_PASSWORD", password)));
        let mut create = Process::spawn(create);
        assert!(create.wait().success(), "the cluster did not form");
        cluster
    }

    /// Starts nodes in cluster mode that have not met.
    #[track_caller]
    pub fn unformed(count: usize, args: &[&str]) -> Self {
        let args =
            [&["--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0"], args].concat();
        let mut nodes: Vec<Server> = (0..count).map(|_| Server::stopped_node(&args)).collect();
        nodes.iter_mut().for_each(Server::launch);
        nodes.iter_mut().for_each(Server::wait_ready);
        Self { nodes }
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes.iter().map(Server::address).collect()
    }

    /// Starts a proxy in front of the cluster.
    #[track_caller]
    pub fn proxy(&self, args: &[&str]) -> Server {
        Server::proxy(&self.addresses(), args)
    }

    #[track_caller]
    pub fn dashboard(&self, args: &[&str]) -> Server {
        Server::dashboard(&self.addresses(), args)
    }

    /// One node's view, unless it is dead or frozen.
    pub fn view_of(&self, index: usize) -> Option<Topology> {
        let mut link = self.nodes[index].connect(VIEW_TIMEOUT).ok()?;
        Some(Topology::parse(link.call(&["CLUSTER", "NODES"]).ok()?.as_str()?).unwrap())
    }

    /// The view of the first node that answers.
    #[track_caller]
    pub fn topology(&self) -> Topology {
        wait_for("any node to answer", || {
            (0..self.nodes.len()).find_map(|index| self.view_of(index))
        })
    }

    /// The index of the master that serves a key.
    #[track_caller]
    pub fn owner_of(&self, key: impl AsRef<[u8]>) -> usize {
        let slot = Slot::of(key.as_ref());
        self.index_of(wait_for("the slot to have an owner", || {
            Some(self.topology().owner(slot)?.address.port)
        }))
    }

    /// The indexes of a master's replicas.
    #[track_caller]
    pub fn replicas_of(&self, master: usize) -> Vec<usize> {
        let view = self.topology();
        let master =
            view.nodes.iter().find(|node| node.address.port == self.nodes[master].port()).unwrap();
        view.replicas_of(master.id).map(|replica| self.index_of(replica.address.port)).collect()
    }

    /// A key that begins with `prefix` and is served by this master.
    #[track_caller]
    pub fn key_on(&self, master: usize, prefix: &str) -> String {
        let (view, port) = (self.topology(), self.nodes[master].port());
        let is_served = |key: &String| {
            view.owner(Slot::of(key.as_bytes())).is_some_and(|owner| owner.address.port == port)
        };
        (0..100_000)
            .map(|number| format!("{prefix}{number}"))
            .find(is_served)
            .expect("the node serves no slot")
    }

    #[track_caller]
    fn index_of(&self, port: u16) -> usize {
        self.nodes.iter().position(|node| node.port() == port).expect("not a node of this cluster")
    }
}
