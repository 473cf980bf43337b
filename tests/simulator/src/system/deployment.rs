//! The hosts of a run, and what an operator does with them: start them, form the cluster, look at it.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use slotmesh_config::{NodeSettings, ProxySettings};
use slotmesh_host::thread::sleep;
use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::slot::SLOT_COUNT;
use slotmesh_protocol::topology::{Node, NodeFlags, Topology};

use super::client::{show, words};
use super::machine::{HostId, Kernel};
use super::setup::{SHARDS, Setup};
use super::verdict::{Finding, Findings, Kind};

pub(super) const PORT: u16 = 6379;
const PROXIES: usize = 2;
/// A hundred times what a poor quartz drifts.
const MAX_DRIFT_PPM: i64 = 5000;
const ASK_TIMEOUT: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the cluster has to get somewhere once nothing is in its way.
const PATIENCE: Duration = Duration::from_secs(90);

pub(super) struct Deployment {
    pub(super) kernel: &'static Kernel,
    pub(super) setup: Setup,
    /// The members of the cluster.
    pub(super) nodes: RefCell<Vec<HostId>>,
    pub(super) proxies: Vec<HostId>,
    pub(super) findings: Findings,
    /// Whether the clients are to go on.
    pub(super) is_loaded: Cell<bool>,
    /// The longest that a client pauses between two requests.
    pub(super) think_time_us: Cell<u64>,
    hosts_added: Cell<usize>,
}

impl Deployment {
    pub(super) fn new(kernel: &'static Kernel, setup: Setup) -> Deployment {
        let proxies =
            (0..PROXIES).map(|number| kernel.add_host(format!("proxy-{number}"), 0)).collect();
        let (nodes, findings, hosts_added) = Default::default();
        let (is_loaded, think_time_us) = (Cell::new(true), Cell::new(1));
        Deployment {
            kernel,
            setup,
            nodes,
            proxies,
            findings,
            is_loaded,
            think_time_us,
            hosts_added,
        }
    }

    pub(super) fn members(&self) -> Vec<HostId> {
        self.nodes.borrow().clone()
    }

    /// Starts a node on a new host. It has yet to meet the others.
    pub(super) fn add_node(&self) -> HostId {
        let drift_ppm = slotmesh_host::random::generator().i64(-MAX_DRIFT_PPM..=MAX_DRIFT_PPM);
        let number = self.hosts_added.replace(self.hosts_added.get() + 1);
        let host = self.kernel.add_host(format!("node-{number}"), drift_ppm);
        self.nodes.borrow_mut().push(host);
        self.start(host);
        host
    }

    /// Starts the node or proxy of a host, for the first time or again.
    pub(super) fn start(&self, host: HostId) {
        let flags = |text: String| Vec::from_iter(text.split_whitespace().map(String::from));
        if self.proxies.contains(&host) {
            let seeds =
                Vec::from_iter(self.members().iter().map(|it| format!("{}:{PORT}", it.ip())));
            let (own, seeds) = (self.setup.proxy_flags(), seeds.join(","));
            let flags = flags(format!("{own} --listen {}:{PORT} --seeds {seeds}", host.ip()));
            let settings = ProxySettings::load(&flags).expect("the proxy's flags are valid");
            self.kernel.start(host, || match slotmesh_proxy::Proxy::start(settings) {
                Ok(_running) => sleep(Duration::MAX),
                Err(error) => tracing::error!("cannot start: {error}"),
            });
        } else {
            let mut flags =
                flags(format!("{} --dir / --bind {}", self.setup.node_flags(), host.ip()));
            flags.extend(["--save", ""].map(String::from));
            let settings = NodeSettings::load(&flags).expect("the node's flags are valid");
            self.kernel.start(host, || {
                if let Err(error) = slotmesh_node::run(settings) {
                    tracing::error!("cannot start: {error}");
                }
            });
        }
    }

    /// A node's own reply to a command, unless it is down or slow.
    pub(super) fn ask(&self, host: HostId, command: &str) -> Option<Value> {
        let mut link =
            BlockingConnection::open((&host.ip().to_string(), PORT), None, ASK_TIMEOUT).ok()?;
        link.call(&Vec::from_iter(words(command).argv().iter())).ok()
    }

    /// Repeats a command until the node takes it.
    pub(super) fn order(&self, host: HostId, command: &str) -> Result<Value, Finding> {
        tracing::info!("tells {}: {command}", self.kernel.name(host));
        self.wait_for(command, || match self.ask(host, command) {
            Some(Value::Error(error)) => Err(error),
            reply => reply.ok_or("no reply".into()),
        })
    }

    /// A field of a section of `INFO`.
    pub(super) fn info(&self, host: HostId, section: &str, field: &str) -> Option<String> {
        let text = show(&self.ask(host, &format!("INFO {section}"))?);
        text.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
    }

    pub(super) fn view_of(&self, host: HostId) -> Option<Topology> {
        Topology::parse(self.ask(host, "CLUSTER NODES")?.as_str()?).ok()
    }

    pub(super) fn host_of(&self, node: &Node) -> Option<HostId> {
        self.members().into_iter().find(|host| host.ip().to_string() == node.address.host)
    }

    /// Tries until `attempt` succeeds. Its error says what is still missing.
    pub(super) fn wait_for<T>(
        &self,
        what: &str,
        mut attempt: impl FnMut() -> Result<T, String>,
    ) -> Result<T, Finding> {
        let deadline = self.kernel.true_time() + PATIENCE;
        loop {
            match attempt() {
                Ok(outcome) => return Ok(outcome),
                Err(cause) if self.kernel.true_time() > deadline => {
                    return Err(Finding { kind: Kind::Hang, detail: format!("{what}: {cause}") });
                }
                Err(_) => sleep(POLL_INTERVAL),
            }
        }
    }

    pub(super) fn form(&self) -> Result<(), Finding> {
        let masters = [(); SHARDS].map(|()| self.add_node());
        for (shard, master) in masters.into_iter().enumerate() {
            let (first, next) = (shard * SLOT_COUNT / SHARDS, (shard + 1) * SLOT_COUNT / SHARDS);
            self.order(master, &format!("CLUSTER ADDSLOTSRANGE {first} {}", next - 1))?;
            self.order(master, &format!("CLUSTER SET-CONFIG-EPOCH {}", shard + 1))?;
        }
        let replicas = Vec::from_iter((0..SHARDS * self.setup.replicas).map(|_| self.add_node()));
        for host in &self.members()[1..] {
            self.order(masters[0], &format!("CLUSTER MEET {} {PORT}", host.ip()))?;
        }
        for (replica, master) in replicas.into_iter().zip(masters.into_iter().cycle()) {
            self.replicate(replica, master)?;
        }
        self.await_health()?;
        self.proxies.iter().for_each(|proxy| self.start(*proxy));
        Ok(())
    }

    pub(super) fn replicate(&self, replica: HostId, master: HostId) -> Result<(), Finding> {
        let id = show(&self.order(master, "CLUSTER MYID")?);
        self.order(replica, &format!("CLUSTER REPLICATE {id}")).map(drop)
    }

    /// Waits until the cluster could survive the next fault, and gives the view that all agree on.
    pub(super) fn await_health(&self) -> Result<Topology, Finding> {
        self.wait_for("waiting for the cluster to be whole", || self.health())
    }

    fn health(&self) -> Result<Topology, String> {
        let roles = |view: &Topology| {
            let mut roles =
                Vec::from_iter(view.nodes.iter().map(|it| (it.id, it.master_id, it.slots.clone())));
            roles.sort_by_key(|(id, ..)| *id);
            roles
        };
        let (members, mut agreed) = (self.members(), None::<Topology>);
        for host in &members {
            let check = |is_well: bool, fault: &str| {
                is_well.then_some(()).ok_or_else(|| format!("{} {fault}", self.kernel.name(*host)))
            };
            let view = self.view_of(*host).unwrap_or_default();
            let trouble = NodeFlags::FAIL | NodeFlags::PFAIL | NodeFlags::HANDSHAKE;
            check(view.nodes.len() == members.len(), "is down, or does not know every member")?;
            check(view.nodes.iter().all(|it| !it.flags.intersects(trouble)), "suspects a node")?;
            check(
                agreed.as_ref().is_none_or(|it| roles(it) == roles(&view)),
                "disagrees on roles",
            )?;
            let state = self.ask(*host, "CLUSTER INFO").map(|info| show(&info)).unwrap_or_default();
            check(state.contains("cluster_state:ok"), "says that the cluster is down")?;
            let is_master = view.myself().is_some_and(Node::is_master);
            let (field, well) =
                if is_master { ("role", "master") } else { ("master_link_status", "up") };
            check(
                self.info(*host, "replication", field).as_deref() == Some(well),
                "has no master",
            )?;
            let protection = self.info(*host, "replication", "writes_protected");
            let needs_protection = is_master && self.setup.sync_replication;
            check(
                !needs_protection || protection.as_deref() == Some("1"),
                "has no replica in sync",
            )?;
            agreed = Some(view);
        }
        agreed.ok_or("there is no node".into())
    }
}
