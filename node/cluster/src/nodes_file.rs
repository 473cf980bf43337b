//! The text of nodes.conf and of `CLUSTER NODES`, which differ in little.
//!
//! The file is written as Redis 7.2 writes it, and read as any Redis or Valkey does.

use std::fmt::Write;
use std::net::IpAddr;

use fastrand::Rng;
use slotmesh_core::topology::{self, Epoch, NodeId, Topology, TopologyError};

use crate::cluster::{Clock, Cluster};
use crate::hand_off::HandOff;
use crate::message::NodeFlags;
use crate::node::{MYSELF, Node, Role};
use crate::standing::{Inquiry, Standing};
use crate::{Settings, Transit, is_valid_hostname, is_valid_human_name};

const FLAG_WORDS: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::MASTER, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::PFAIL, "fail?"),
    (NodeFlags::FAIL, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

/// Why a nodes.conf cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NodesFileError {
    #[error(transparent)]
    Line(#[from] TopologyError),
    #[error("its `vars` line, with the current and last vote epochs, is missing or malformed")]
    Vars,
    #[error("exactly one node must be flagged `myself`")]
    Myself,
    #[error("node {0} is listed twice")]
    Duplicate(NodeId),
    #[error("this node's master is not listed")]
    UnknownMaster,
}

impl Cluster {
    /// The node that wrote this nodes.conf, as it starts again.
    pub fn restore(
        text: &str,
        settings: Settings,
        clock: Clock,
        seed: u64,
    ) -> Result<Cluster, NodesFileError> {
        let is_vars = |line: &&str| line.starts_with("vars ");
        let lines: Vec<&str> =
            text.lines().map(|line| if is_vars(&line) { "" } else { line }).collect();
        let topology = Topology::parse(&lines.join("\n"))?;
        let (current_epoch, last_vote_epoch) =
            text.lines().find(is_vars).and_then(parse_vars).ok_or(NodesFileError::Vars)?;
        let lines = lines.into_iter().filter(|line| !line.trim().is_empty());
        let (own, others): (Vec<_>, Vec<_>) = (topology.nodes.iter().zip(lines))
            .filter(|(entry, _)| !entry.flags.contains(topology::NodeFlags::HANDSHAKE))
            .partition(|(entry, _)| entry.flags.contains(topology::NodeFlags::MYSELF));
        let &[(own, own_line)] = own.as_slice() else { return Err(NodesFileError::Myself) };

        let myself = node_from(own, own_line, settings.tls, None);
        let mut cluster = Cluster::with_myself(myself, settings, clock, Rng::with_seed(seed));
        for (entry, line) in others {
            let node = node_from(
                entry,
                line,
                cluster.settings.tls,
                entry.has_failed().then_some(clock.monotonic_ms),
            );
            cluster.nodes.insert(node).ok_or(NodesFileError::Duplicate(entry.id))?;
        }
        cluster.ballots.last_epoch = last_vote_epoch;
        cluster.current_epoch = current_epoch.max(topology.highest_epoch()).min(Epoch::MAX);
        cluster.restore_shards(&topology, own)?;
        let transit = text.lines().find(is_vars).and_then(|line| variable(line, "transit"));
        let transit = transit.map(|text| Transit::parse(text).ok_or(NodesFileError::Vars));
        cluster.hand_off = HandOff::resumed(transit.transpose()?, cluster.myself().is_master());
        Ok(cluster)
    }

    fn restore_shards(
        &mut self,
        topology: &Topology,
        own: &topology::Node,
    ) -> Result<(), NodesFileError> {
        if !self.myself().is_master() && self.shard_master() == MYSELF {
            return Err(NodesFileError::UnknownMaster);
        }
        for entry in &topology.nodes {
            if let Some(master) = entry.master_id.and_then(|id| self.nodes.key(id)) {
                self.nodes[master].had_replica = true;
            } else if entry.is_master() && !entry.slots.is_empty() {
                self.assign(&entry.slots, self.nodes.key(entry.id));
            }
        }
        self.moves.migrating.extend(own.migrating.iter().copied());
        self.moves.importing.extend(own.importing.iter().copied());
        if self.myself().is_voter() {
            self.standing = Standing::Unconfirmed(Inquiry::new(self.now(), true));
        }
        Ok(())
    }

    /// The content of nodes.conf.
    pub fn nodes_file(&self) -> String {
        let mut text = String::new();
        for node in self.nodes().filter(|node| node.is_member()) {
            self.write_line(node, None, &mut text);
            text.push('\n');
        }
        let (current, last_vote) = (self.current_epoch, self.ballots.last_epoch);
        // Redis passes over a variable that it does not know.
        let transit = self.transit().map(|it| format!(" transit {it}")).unwrap_or_default();
        text + &format!("vars currentEpoch {current} lastVoteEpoch {last_vote}{transit}\n")
    }

    /// A node's line of `CLUSTER NODES`, without its end, for a client with or without TLS.
    pub fn describe_node(&self, node: &Node, tls: bool) -> String {
        let mut text = String::new();
        self.write_line(node, Some(tls), &mut text);
        text
    }

    /// `client_tls` is `None` for the file.
    fn write_line(&self, node: &Node, client_tls: Option<bool>, out: &mut String) {
        self.try_write_line(node, client_tls, out).expect("writing to a string cannot fail");
    }

    fn try_write_line(
        &self,
        node: &Node,
        client_tls: Option<bool>,
        out: &mut String,
    ) -> std::fmt::Result {
        let is_myself = node.id == self.myself().id;
        let ip = node.ip.map(|ip| ip.to_string()).unwrap_or_default();
        let (plain_port, tls_port) = match self.settings.tls {
            true => (node.other_port, node.port),
            false => (node.port, node.other_port),
        };
        let for_file = client_tls.is_none();
        let port = client_tls.map_or(plain_port, |tls| self.port_of(node, tls));
        write!(out, "{} {ip}:{port}@{}", node.id, node.bus_port)?;
        if node.hostname.is_some() || for_file {
            write!(out, ",{}", node.hostname.as_deref().unwrap_or_default())?;
        }
        if for_file {
            if let Some(name) = &node.human_name {
                write!(out, ",nodename={name}")?;
            }
            write!(out, ",tls-port={tls_port},shard-id={}", self.shard_id(node))?;
        }
        let mut flags = node.flags();
        flags.set(NodeFlags::MYSELF, is_myself);
        flags.set(NodeFlags::NO_ADDRESS, node.ip.is_none() && !is_myself);
        let words = FLAG_WORDS.iter().filter(|(flag, _)| flags.contains(*flag));
        let master = node.master_id();
        write!(
            out,
            " {} {} {} {} {} {}",
            words.map(|(_, word)| *word).collect::<Vec<_>>().join(","),
            master.as_ref().map_or("-", NodeId::as_str),
            self.unix_ms(node.contact.waiting_since),
            self.unix_ms(node.contact.pong_at),
            if for_file { node.claim.epoch } else { self.config_epoch(node) },
            if is_myself || node.link().is_some() { "connected" } else { "disconnected" },
        )?;
        for (first, last) in node.is_voter().then(|| node.slots().ranges()).into_iter().flatten() {
            if first == last { write!(out, " {first}") } else { write!(out, " {first}-{last}") }?;
        }
        if is_myself {
            self.moves
                .migrating
                .iter()
                .try_for_each(|(slot, id)| write!(out, " [{slot}->-{id}]"))?;
            self.moves
                .importing
                .iter()
                .try_for_each(|(slot, id)| write!(out, " [{slot}-<-{id}]"))?;
        }
        Ok(())
    }
}

fn variable<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    let words: Vec<&str> = line.split_ascii_whitespace().skip(1).collect();
    Some(words.chunks_exact(2).find(|pair| pair[0] == name)?[1])
}

fn parse_vars(line: &str) -> Option<(Epoch, Epoch)> {
    let value = |name| variable(line, name)?.parse().ok().map(Epoch);
    value("currentEpoch").zip(value("lastVoteEpoch"))
}

fn node_from(entry: &topology::Node, line: &str, tls: bool, failed_at: Option<u64>) -> Node {
    let endpoint = line.split_ascii_whitespace().nth(1).unwrap_or_default();
    let field = |name| endpoint.split(',').find_map(|part| part.strip_prefix(name));
    let mut node = Node::new(entry.id);
    if entry.flags.contains(topology::NodeFlags::REPLICA) {
        node.role = Role::Replica(entry.master_id);
    }
    node.ip = entry.address.host.parse::<IpAddr>().ok();
    // The address has the port that no field names, or before Redis 7.2 the one that members use.
    let port = |name| field(name).and_then(|port| port.parse().ok());
    let ports = match (port("tcp-port="), port("tls-port=")) {
        (None, None) => (entry.address.port, 0),
        (plain, secure) => {
            let [plain, secure] = [plain, secure].map(|it| it.unwrap_or(entry.address.port));
            if tls { (secure, plain) } else { (plain, secure) }
        }
    };
    // After a change of `tls-cluster`, the old port stands in until the node is heard from.
    (node.port, node.other_port) = if ports.0 == 0 { (ports.1, 0) } else { ports };
    node.bus_port = entry.bus_port;
    node.hostname = entry.hostname.clone().filter(|name| is_valid_hostname(name));
    node.human_name =
        field("nodename=").filter(|name| is_valid_human_name(name)).map(str::to_owned);
    node.shard_id =
        field("shard-id=").and_then(|id| NodeId::parse(id.as_bytes())).unwrap_or(entry.id);
    node.no_failover = entry.flags.contains(topology::NodeFlags::NO_FAILOVER);
    // A stock replica's line shows its master's epoch, which is not a claim of its own.
    node.claim.epoch =
        if entry.is_master() { entry.config_epoch.min(Epoch::MAX) } else { Epoch(0) };
    (node.health.failed_at, node.health.was_lost) = (failed_at, failed_at.is_some());
    node
}
