//! One watched master, with its replicas and the other sentinels that watch it.
//!
//! Each concern has a file: `polling` asks, `discovery` learns from the answers, `detection` judges,
//! `election` finds a leader, `selection` and `failover` are the leader's work, and `repair` brings
//! stray servers back.

mod detection;
mod discovery;
mod election;
mod failover;
mod members;
mod polling;
mod repair;
mod selection;

pub(crate) use failover::{Failover, Manner};
pub(crate) use members::{Member, Peer, Repointing, Server, Vote};
use slotmesh_config::{MasterAddress, MasterOptions, WatchedMaster};
use slotmesh_protocol::topology::{Address, Epoch, NodeId};

use crate::context::Context;
use crate::effect::{GroupId, Millis};
use crate::report::Role;

pub(crate) struct Group {
    id: GroupId,
    pub name: String,
    pub options: MasterOptions,
    /// Of two claims about the master's address, the one with the higher epoch wins.
    pub config_epoch: Epoch,
    pub master: Server,
    pub replicas: Vec<Server>,
    pub peers: Vec<Peer>,
    /// Since when a quorum holds the master to be down.
    pub agreed_down_since: Option<Millis>,
    /// This sentinel's last vote.
    pub vote: Vote,
    /// The failover that this sentinel leads, or for which it is running for election.
    pub failover: Option<Failover>,
    /// This sentinel does not run for election before this time.
    next_attempt: Millis,
}

/// Identifies a member of a group: the master, or a replica or peer by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    Master,
    Replica(usize),
    Peer(usize),
}

impl Who {
    pub fn kind(self) -> &'static str {
        match self {
            Who::Master => "master",
            Who::Replica(_) => "slave",
            Who::Peer(_) => "sentinel",
        }
    }
}

impl Group {
    pub fn new(cx: &mut Context, id: GroupId, saved: &WatchedMaster) -> Self {
        let address = |it: &MasterAddress| Address { host: it.host.clone(), port: it.port };
        let mut group = Group {
            id,
            name: saved.name.clone(),
            options: saved.options.clone(),
            config_epoch: Epoch(saved.config_epoch),
            master: Server::new(address(&saved.address), Role::Master, cx.now),
            replicas: Vec::new(),
            peers: Vec::new(),
            agreed_down_since: None,
            vote: Vote { epoch: Epoch(saved.leader_epoch), leader: None },
            failover: None,
            next_attempt: 0,
        };
        for replica in saved.replicas.iter().map(address) {
            if group.is_new_server(cx, &replica) {
                group.replicas.push(Server::new(replica, Role::Replica, cx.now));
            }
        }
        for (at, id) in &saved.sentinels {
            let (at, id) = (address(at), NodeId::parse(id.as_bytes()));
            let is_new = |id: &NodeId| {
                *id != cx.id && group.peers.iter().all(|it| it.id != *id && it.member.address != at)
            };
            if let Some(id) = id.filter(is_new) {
                group.peers.push(Peer::new(id, at, cx.now));
            }
        }
        group.announce_with(
            cx,
            "+monitor",
            Who::Master,
            &format!("quorum {}", group.options.quorum),
        );
        group
    }

    pub fn to_saved(&self) -> WatchedMaster {
        let address = |it: &Address| MasterAddress { host: it.host.clone(), port: it.port };
        let master = self.current_master();
        let others = self.servers().map(|it| &it.member.address).filter(|it| *it != master);
        let peer = |peer: &Peer| (address(&peer.member.address), peer.id.to_string());
        WatchedMaster {
            config_epoch: self.config_epoch.0,
            leader_epoch: self.vote.epoch.0,
            replicas: others.map(address).collect(),
            sentinels: self.peers.iter().map(peer).collect(),
            ..WatchedMaster::new(&self.name, address(master), self.options.clone())
        }
    }

    /// Does the periodic work that is due. In TILT mode it keeps polling, but takes no action.
    pub fn step(&mut self, cx: &mut Context) {
        if !cx.is_tilted() {
            self.detect_failures(cx);
            self.stand_if_due(cx);
            self.advance_failover(cx);
            self.repair(cx);
        }
        self.poll(cx);
    }

    /// Where clients are to go. That is the promoted replica before its failover has ended.
    pub fn current_master(&self) -> &Address {
        let promoted = self.failover.as_ref().and_then(Failover::promoted);
        promoted.unwrap_or(&self.master.member.address)
    }

    pub fn everyone(&self) -> impl Iterator<Item = Who> + use<> {
        let replicas = (0..self.replicas.len()).map(Who::Replica);
        [Who::Master].into_iter().chain(replicas).chain((0..self.peers.len()).map(Who::Peer))
    }

    pub fn member(&self, who: Who) -> &Member {
        match who {
            Who::Master => &self.master.member,
            Who::Replica(at) => &self.replicas[at].member,
            Who::Peer(at) => &self.peers[at].member,
        }
    }

    fn member_mut(&mut self, who: Who) -> &mut Member {
        match who {
            Who::Master => &mut self.master.member,
            Who::Replica(at) => &mut self.replicas[at].member,
            Who::Peer(at) => &mut self.peers[at].member,
        }
    }

    fn server_mut(&mut self, who: Who) -> Option<&mut Server> {
        match who {
            Who::Master => Some(&mut self.master),
            Who::Replica(at) => Some(&mut self.replicas[at]),
            Who::Peer(_) => None,
        }
    }

    fn servers(&self) -> impl Iterator<Item = &Server> {
        [&self.master].into_iter().chain(&self.replicas)
    }

    fn servers_mut(&mut self) -> impl Iterator<Item = &mut Server> {
        [&mut self.master].into_iter().chain(&mut self.replicas)
    }

    fn is_new_server(&self, cx: &Context, address: &Address) -> bool {
        !self.servers().any(|server| cx.is_same(&server.member.address, address))
    }

    pub fn name_of(&self, cx: &Context, who: Who) -> String {
        match who {
            Who::Master => self.name.clone(),
            Who::Replica(_) => cx.shown(&self.member(who).address).to_string(),
            Who::Peer(at) => self.peers[at].id.to_string(),
        }
    }

    /// A member as events name it.
    fn describe(&self, cx: &Context, who: Who) -> String {
        let (name, address) = (self.name_of(cx, who), cx.spell(&self.member(who).address));
        let own = format!("{} {name} {address}", who.kind());
        match who {
            Who::Master => own,
            _ => format!("{own} @ {} {}", self.name, cx.spell(&self.master.member.address)),
        }
    }

    pub fn announce(&self, cx: &mut Context, channel: &'static str, who: Who) {
        cx.event(channel, self.describe(cx, who));
    }

    pub fn announce_with(&self, cx: &mut Context, channel: &'static str, who: Who, detail: &str) {
        cx.event(channel, format!("{} {detail}", self.describe(cx, who)));
    }

    /// Closes every link. They are opened again if the group is still watched.
    pub fn disconnect(&mut self, cx: &mut Context) {
        self.servers_mut().for_each(|server| server.disconnect(cx));
        self.peers.iter_mut().for_each(|peer| peer.member.link.close(cx));
    }

    /// Forgets the replicas, the peers and any failover. The epochs stay.
    pub fn reset(&mut self, cx: &mut Context) {
        self.disconnect(cx);
        self.master = Server::new(self.current_master().clone(), Role::Master, cx.now);
        (self.replicas, self.peers) = (Vec::new(), Vec::new());
        (self.failover, self.agreed_down_since, self.next_attempt) = (None, None, 0);
        cx.unsaved = true;
        self.announce(cx, "+reset-master", Who::Master);
    }

    /// Takes the server at `address` as the master, and the old master as a replica.
    fn switch_master(&mut self, cx: &mut Context, address: &Address) {
        let (from, to) = (cx.spell(&self.master.member.address), cx.spell(address));
        cx.event("+switch-master", format!("{} {from} {to}", self.name));
        let new = match self.replicas.iter().position(|it| cx.is_same(&it.member.address, address))
        {
            Some(at) => self.replicas.remove(at),
            None => Server::new(address.clone(), Role::Master, cx.now),
        };
        let old = std::mem::replace(&mut self.master, new);
        if self.replicas.len() >= discovery::MAX_REPLICAS {
            let down = self.replicas.iter().position(|it| it.member.health.down_since.is_some());
            self.replicas.remove(down.unwrap_or(self.replicas.len() - 1)).disconnect(cx);
        }
        self.replicas.push(old);
        self.servers_mut().for_each(|server| server.begin_configuration(cx.now));
        self.peers.iter_mut().for_each(Peer::forget_opinion);
        (self.failover, self.agreed_down_since, self.next_attempt) = (None, None, 0);
        cx.unsaved = true;
        (0..self.replicas.len()).for_each(|at| self.announce(cx, "+slave", Who::Replica(at)));
        // So that those that are down are announced as such in their new roles.
        if !cx.is_tilted() {
            self.servers_mut().for_each(|server| server.member.health.down_since = None);
            self.detect_failures(cx);
        }
    }
}
