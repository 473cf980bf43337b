//! PING, PONG and MEET: when they are sent, what they say, and the order in which one is taken in.

use fastrand::Rng;
use slotmesh_core::topology::NodeId;

use crate::cluster::{Cluster, Save};
use crate::gossip::Topic;
use crate::links::LinkId;
use crate::message::{
    Beat, Body, Extensions, Header, Heartbeat, MessageFlags, NodeFlags, Stamp, Status, StatusFlags,
};
use crate::node::{Dialect, Key};
use crate::standing::State;

/// Each peer is pinged this many milliseconds apart for every node in the cluster, which keeps a
/// node's own pings to ten a second until half the node timeout demands more.
const PING_INTERVAL_PER_NODE_MS: u64 = 100;
const MIN_PING_INTERVAL_MS: u64 = 500;
const TURN_INTERVAL_MS: u64 = 1000;
/// For how long after a change of membership a peer is pinged on every tick.
const EXCITEMENT_MS: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Audience {
    Shard,
    Everybody,
}

/// What this node has told, and has yet to tell.
#[derive(Debug)]
pub(crate) struct Pulse {
    stamp: Stamp,
    announcement: Option<Audience>,
    told: (StatusFlags, Option<NodeId>),
    turn: usize,
    turn_at: u64,
    excited_until: u64,
}

impl Pulse {
    pub(crate) fn new(rng: &mut Rng) -> Pulse {
        Pulse {
            stamp: Stamp { run: rng.u64(1..), serial: 0 },
            announcement: None,
            told: (StatusFlags::empty(), None),
            turn: usize::from(rng.u16(..)),
            turn_at: 0,
            excited_until: 0,
        }
    }

    /// The stamp that the next heartbeat will have.
    pub(crate) fn next_stamp(&self) -> Stamp {
        Stamp { serial: self.stamp.serial + 1, ..self.stamp }
    }

    pub(crate) fn announce_to_all(&mut self) {
        self.announcement = Some(Audience::Everybody);
    }

    pub(crate) fn announce_to_shard(&mut self) {
        self.announcement = self.announcement.max(Some(Audience::Shard));
    }

    /// Gossips faster for a while, so that news of a member spreads.
    pub(crate) fn excite(&mut self, now_ms: u64) {
        self.excited_until = now_ms + EXCITEMENT_MS;
    }
}

impl Cluster {
    /// The header of any message that this node sends now.
    pub fn header(&self) -> Header {
        let myself = self.myself();
        let mut message_flags = MessageFlags::EXTENSIONS;
        message_flags.set(MessageFlags::PAUSED, self.pauses_writes() && self.data.writes_paused);
        Header {
            sender: myself.id,
            current_epoch: self.current_epoch,
            claim: self.nodes[self.shard_master()].claim.clone(),
            offset: self.reach().unwrap_or_default(),
            master: myself.master_id(),
            announced_ip: self.settings.announce_ip,
            port: myself.port,
            other_port: myself.other_port,
            bus_port: myself.bus_port,
            flags: myself.flags() | NodeFlags::MYSELF,
            cluster_down: self.state() != State::Up,
            message_flags,
            mesh: true,
        }
    }

    pub(crate) fn on_heartbeat(&mut self, id: LinkId, header: &Header, heartbeat: &Heartbeat) {
        let Some(link) = self.links.open.get_mut(&id) else { return };
        let newly_mesh = !std::mem::replace(&mut link.mesh, header.mesh) && header.mesh;
        let called = link.node.filter(|_| link.inbound.is_none());
        if called.is_some_and(|key| !self.identify(key, header)) {
            return;
        }
        let sender = self.peer(header.sender);
        self.note_inbound(id, sender, header, heartbeat.beat);
        let answered = called.filter(|_| heartbeat.beat == Beat::Pong);
        if let Some(key) = answered {
            self.note_pong(key);
        }
        match sender {
            Some(key) => self.learn_from(id, key, header, heartbeat),
            None if heartbeat.beat == Beat::Meet => self.welcome(id, header, heartbeat),
            None => {}
        }
        if let Some(key) = answered {
            self.note_alive(key);
            self.unsettled |= self.awaits_answers();
            if newly_mesh {
                // The first ping on a link could not carry our status.
                self.ping_about(key, Topic::Suspects);
            }
        }
        if heartbeat.beat != Beat::Pong {
            // A short ping gets a short answer.
            let is_short = heartbeat.gossip.is_empty() && heartbeat.beat == Beat::Ping;
            let topic = if is_short { Topic::Suspects } else { Topic::Sample };
            self.send_heartbeat(id, sender, Beat::Pong, topic);
        }
    }

    fn learn_from(&mut self, link: LinkId, key: Key, header: &Header, heartbeat: &Heartbeat) {
        let Extensions { status, forgotten, .. } = &heartbeat.extensions;
        self.note_epoch(header.current_epoch);
        if self.is_overtaken(key, header, status.as_ref()) {
            return;
        }
        self.nodes[key].health.heard_in = header.current_epoch;
        self.learn_description(key, header, &heartbeat.extensions);
        self.learn_role(key, header);
        self.learn_claim(link, key, header);
        if let Some(status) = status {
            self.learn_status(key, status);
        }
        self.learn_transit(key, header, status.as_ref());
        self.learn_pause(key, header);
        self.learn_gossip(key, &heartbeat.gossip);
        self.learn_forgotten(key, forgotten);
    }

    /// Whether a later heartbeat of the same sender came first, by its other link.
    fn is_overtaken(&self, key: Key, header: &Header, status: Option<&Status>) -> bool {
        let node = &self.nodes[key];
        if let (Some(status), Some(known)) = (status, &node.status) {
            return known.stamp.covers(status.stamp);
        }
        // Without stamps, only the case that does harm can be told: a new master's old role.
        let timeout_ms = self.settings.node_timeout_ms;
        header.master.is_some()
            && header.claim.epoch < node.claim.epoch
            && node.promoted_at.is_some_and(|then| self.since(then) < timeout_ms)
    }

    fn learn_description(&mut self, key: Key, header: &Header, extensions: &Extensions) {
        let node = &mut self.nodes[key];
        node.offset = header.offset;
        node.dialect = match extensions.shard_id {
            _ if header.mesh => Dialect::Mesh,
            Some(_) => Dialect::Redis72,
            None => Dialect::Redis70,
        };
        if !header.mesh {
            node.status = None;
        }
        let no_failover = header.flags.contains(NodeFlags::NO_FAILOVER);
        let mut changed = std::mem::replace(&mut node.no_failover, no_failover) != no_failover;
        changed |= update(&mut node.other_port, &header.other_port);
        changed |= update(&mut node.hostname, &extensions.hostname);
        // These two come only from a sender that knows we understand them.
        if let Some(shard_id) = &extensions.shard_id {
            changed |= update(&mut node.shard_id, shard_id);
            changed |= update(&mut node.human_name, &extensions.human_name);
        }
        if changed {
            self.save(Save::Soon);
        }
    }

    fn learn_status(&mut self, key: Key, status: &Status) {
        let node = &mut self.nodes[key];
        let before = node.status.as_ref().map(|status| (status.flags, status.successor));
        match &mut node.status {
            Some(known) => status.clone_into(known),
            unknown => *unknown = Some(Box::new(status.clone())),
        }
        if self.is_in_my_shard(key) {
            self.unsettled |= before != Some((status.flags, status.successor));
        }
        self.learn_promises(key, status);
        let was_unconfirmed =
            before.is_some_and(|(flags, _)| flags.contains(StatusFlags::UNCONFIRMED));
        if was_unconfirmed
            && self.nodes[key].has_failed()
            && !self.nodes[key].says(StatusFlags::UNCONFIRMED)
        {
            // Its answer will clear the flag.
            self.ping(key);
        }
    }

    pub(crate) fn ping_interval_ms(&self) -> u64 {
        let by_size = self.nodes.len() as u64 * PING_INTERVAL_PER_NODE_MS;
        by_size.max(MIN_PING_INTERVAL_MS).min(self.settings.node_timeout_ms / 2)
    }

    /// Whether the cluster is too large for each node to keep pinging every other.
    pub(crate) fn is_large(&self) -> bool {
        self.nodes.len() as u64 * PING_INTERVAL_PER_NODE_MS
            > self.settings.node_timeout_ms.max(5000) / 2
    }

    pub(crate) fn ping_if_due(&mut self, key: Key) {
        let pong_at = self.nodes[key].contact.pong_at;
        if pong_at.is_none_or(|then| self.since(then) >= self.ping_interval_ms()) {
            self.ping(key);
        }
    }

    /// Goes round all peers, so that each is asked directly however fresh the gossip about it is.
    pub(crate) fn ping_in_turn(&mut self) {
        let now = self.now();
        if now < self.pulse.excited_until || (self.is_large() && now >= self.pulse.turn_at) {
            self.pulse.turn_at = now + TURN_INTERVAL_MS;
            self.pulse.turn = self.pulse.turn.wrapping_add(1);
            if let Some(key) = self.nodes.at(self.pulse.turn) {
                self.ping(key);
            }
        }
    }

    /// Pings a peer, unless a ping is unanswered already.
    pub(crate) fn ping(&mut self, key: Key) {
        self.ping_about(key, Topic::Sample);
    }

    pub(crate) fn ping_about(&mut self, key: Key, topic: Topic) {
        if self.nodes[key].contact.waiting_since.is_none() {
            self.start_ping(key, topic);
        }
    }

    /// Sends the first ping of a new link. In a large cluster those come in floods, so are short.
    pub(crate) fn send_ping(&mut self, key: Key) {
        let is_short = self.is_large() && self.nodes[key].is_member();
        self.start_ping(key, if is_short { Topic::Suspects } else { Topic::Sample });
    }

    fn start_ping(&mut self, key: Key, topic: Topic) {
        let Some(link) = self.nodes[key].link() else { return };
        let (now, handshake_timeout_ms) = (self.now(), self.handshake_timeout_ms());
        let node = &mut self.nodes[key];
        node.contact.waiting_since.get_or_insert(now);
        node.contact.pinged_at = now;
        let meets = node.contact.meet_at.is_some_and(|time| now >= time || !node.is_member());
        if meets {
            node.contact.meet_at = Some(now + handshake_timeout_ms);
        }
        self.send_heartbeat(link, Some(key), if meets { Beat::Meet } else { Beat::Ping }, topic);
    }

    /// Sends a heartbeat that wants no answer.
    pub(crate) fn tell(&mut self, key: Key, topic: Topic) {
        if let Some(link) = self.nodes[key].link() {
            self.send_heartbeat(link, Some(key), Beat::Pong, topic);
        }
    }

    fn send_heartbeat(&mut self, link: LinkId, to: Option<Key>, beat: Beat, topic: Topic) {
        let Some(mesh) = self.links.open.get(&link).map(|link| link.mesh) else { return };
        let mut extensions =
            Extensions { hostname: self.settings.hostname.clone(), ..Extensions::default() };
        let dialect = to.map(|key| self.nodes[key].dialect);
        if mesh || dialect == Some(Dialect::Redis72) {
            extensions.forgotten = self.bans.to_spread(self.now());
            extensions.human_name.clone_from(&self.settings.human_name);
        }
        // Redis 7.0 would log a warning for each heartbeat with a shard ID.
        if mesh || dialect == Some(Dialect::Redis72) && self.may_name_shard() {
            extensions.shard_id = Some(self.nodes[self.shard_master()].shard_id);
        }
        if mesh {
            extensions.status = Some(self.status_for(to));
        }
        let heartbeat = Heartbeat { beat, gossip: self.gossip(topic), extensions };
        self.send_on(link, self.header(), Body::Heartbeat(Box::new(heartbeat)));
    }

    /// Redis 7.2.4 cannot restart from a nodes.conf in which a replica and its master have different
    /// shard IDs. It makes one up for a master that tells it none, and gives that to each replica
    /// that tells it none. So a replica tells the ID only if its master does.
    fn may_name_shard(&self) -> bool {
        let master = &self.nodes[self.shard_master()];
        self.myself().is_master()
            || master.dialect == Dialect::Redis72
            || master.says(StatusFlags::NAMES_SHARD)
    }

    fn status_for(&mut self, to: Option<Key>) -> Status {
        self.pulse.stamp = self.pulse.next_stamp();
        let seen = to.and_then(|key| self.nodes[key].status.as_ref());
        Status {
            stamp: self.pulse.stamp,
            seen: seen.map(|status| status.stamp).unwrap_or_default(),
            flags: self.status_flags(),
            successor: self.successor(),
            roster: to.filter(|&key| self.is_in_my_shard(key)).and_then(|_| self.roster()),
            transit: to.filter(|&key| self.is_in_my_shard(key)).and(self.transit()).cloned(),
            keys: Some(self.key_count),
        }
    }

    fn status_flags(&self) -> StatusFlags {
        let mut flags = StatusFlags::NAMES_SHARD;
        flags.set(StatusFlags::HAS_HISTORY, self.history().is_some());
        flags.set(StatusFlags::SYNCED, self.lineage.is_synced() && !self.has_diverged());
        flags.set(StatusFlags::DIVERGED, self.has_diverged() && self.reach().is_some());
        flags.set(StatusFlags::CAMPAIGNING, self.is_campaigning());
        flags.set(StatusFlags::UNCONFIRMED, !self.is_confirmed());
        flags.set(StatusFlags::LEAVING, self.manual.is_leaving());
        flags.set(StatusFlags::LOADING, self.data.loading);
        flags.set(StatusFlags::HANDING_OFF, self.hand_off.is_underway());
        flags
    }

    /// Announces a change of status to those who act on it.
    pub(crate) fn review_status(&mut self) {
        let status = (self.status_flags(), self.successor());
        let told = std::mem::replace(&mut self.pulse.told, status);
        if (told.0 ^ status.0).contains(StatusFlags::UNCONFIRMED)
            || (told.0 - status.0).contains(StatusFlags::HANDING_OFF)
        {
            self.pulse.announce_to_all();
        } else if told != status {
            self.pulse.announce_to_shard();
        }
    }

    pub(crate) fn send_news(&mut self) {
        let Some(audience) = self.pulse.announcement.take() else { return };
        for key in self.nodes.peers(|node| node.is_member()) {
            if audience == Audience::Everybody || self.is_in_my_shard(key) {
                self.tell(key, Topic::Suspects);
            }
        }
    }
}

/// Overwrites a field, and says whether that changed it.
fn update<T: Clone + PartialEq>(field: &mut T, value: &T) -> bool {
    let changed = field != value;
    if changed {
        field.clone_from(value);
    }
    changed
}
