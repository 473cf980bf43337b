//! The state machine's data, its inputs and outputs, and the order in which its parts run.

use std::net::SocketAddr;

use fastrand::Rng;
use slotmesh_core::slot::SlotSet;
use slotmesh_core::topology::{Epoch, NodeId};

use crate::election::Candidacy;
use crate::epochs::EpochChoice;
use crate::hand_off::HandOff;
use crate::heartbeat::Pulse;
use crate::links::{LinkId, Links};
use crate::manual_failover::Manual;
use crate::membership::Bans;
use crate::message::{Body, Header, Message};
use crate::node::{Key, MYSELF, Node, Nodes};
use crate::ownership::Owners;
use crate::roles::Lineage;
use crate::slot_moves::Moves;
use crate::standing::{Census, Standing};
use crate::sync_replication::Witnesses;
use crate::voting::Ballots;
use crate::{Event, Offset, Settings};

/// How often timers are looked at, unless something asks for sooner.
const TICK_MS: u64 = 100;
/// A gap this long between calls means that this process was not running.
const STALL_MS: u64 = 5 * TICK_MS;

/// The time. Timeouts use only the monotonic clock; the wall clock is for gossip and display.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    pub monotonic_ms: u64,
    pub unix_ms: u64,
}

/// The state of the node's data and replication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Data {
    /// What a master has written or a replica has applied. After a start, that of the data loaded.
    pub offset: Offset,
    /// Whether a replica has finished its sync with the master of [`Cluster::duty`], and is linked.
    pub linked: bool,
    pub loading: bool,
    pub is_empty: bool,
    /// Whether it was loaded from a log that has every write but no offset. No replica outranks it.
    pub is_unplaced: bool,
    /// Whether the pause that [`Cluster::pauses_writes`] asks for is in force, so that the offset
    /// cannot move.
    pub writes_paused: bool,
}

/// What the driver must do. First it saves, then it performs the actions in order.
#[derive(Debug, Default)]
pub struct Output {
    pub save: Option<Save>,
    pub actions: Vec<Action>,
    pub events: Vec<Event>,
}

/// How urgently [`Cluster::nodes_file`] must be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Save {
    /// It changed in a way that gossip would teach again.
    Soon,
    /// It holds a vote, an epoch or a role that must be on disk before anybody hears of it.
    First,
}

/// One step for the driver.
#[derive(Debug)]
pub enum Action {
    /// Open a link, and answer with [`Cluster::connected`] or [`Cluster::closed`].
    Connect {
        link: LinkId,
        address: SocketAddr,
    },
    Send {
        link: LinkId,
        message: Message,
    },
    Close {
        link: LinkId,
    },
    /// Look up a host name, and answer with [`Cluster::resolved`] if it is found.
    Resolve {
        node: NodeId,
        hostname: String,
    },
    /// Delete the keys of these slots, which now belong to another master.
    DropSlots(Box<SlotSet>),
}

/// One node's view of its cluster, and its part in the protocol.
///
/// Each concern has its own module, which owns the field of its name.
#[derive(Debug)]
pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) clock: Clock,
    pub(crate) data: Data,
    pub(crate) is_data_diverged: bool,
    pub(crate) key_count: u64,
    pub(crate) rng: Rng,
    pub(crate) current_epoch: Epoch,
    pub(crate) epoch_choice: EpochChoice,
    pub(crate) nodes: Nodes,
    pub(crate) links: Links,
    pub(crate) pulse: Pulse,
    pub(crate) bans: Bans,
    pub(crate) owners: Owners,
    pub(crate) moves: Moves,
    pub(crate) hand_off: HandOff,
    pub(crate) lineage: Lineage,
    pub(crate) census: Census,
    pub(crate) standing: Standing,
    pub(crate) candidacy: Candidacy,
    pub(crate) ballots: Ballots,
    pub(crate) manual: Manual,
    pub(crate) witnesses: Witnesses,
    /// A master without replicas, and since when this node has seen it so.
    pub(crate) orphan: Option<(NodeId, u64)>,
    /// Whether something changed that the decisions in `decide` depend on.
    pub(crate) unsettled: bool,
    next_tick_ms: u64,
    output: Output,
}

impl Cluster {
    /// A node that is new: a master with no slots and no peers. The seed decides its ID.
    pub fn new(settings: Settings, clock: Clock, seed: u64) -> Cluster {
        let mut rng = Rng::with_seed(seed);
        let mut myself = Node::new(random_id(&mut rng));
        myself.shard_id = random_id(&mut rng);
        let mut cluster = Cluster::with_myself(myself, settings, clock, rng);
        cluster.save(Save::First);
        cluster
    }

    pub(crate) fn with_myself(me: Node, settings: Settings, clock: Clock, mut rng: Rng) -> Cluster {
        let mut cluster = Cluster {
            settings: Settings::default(),
            clock,
            data: Data::default(),
            is_data_diverged: false,
            key_count: 0,
            current_epoch: Epoch(0),
            epoch_choice: EpochChoice::Own,
            nodes: Nodes::new(me),
            links: Links::default(),
            pulse: Pulse::new(&mut rng),
            bans: Bans::default(),
            owners: Owners::default(),
            moves: Moves::default(),
            hand_off: HandOff::default(),
            lineage: Lineage::default(),
            census: Census::default(),
            standing: Standing::Confirmed,
            candidacy: Candidacy::default(),
            ballots: Ballots::default(),
            manual: Manual::default(),
            witnesses: Witnesses::default(),
            orphan: None,
            unsettled: true,
            next_tick_ms: clock.monotonic_ms,
            output: Output::default(),
            rng,
        };
        cluster.configure(settings);
        cluster
    }

    /// A node's client port for TLS or for plain connections, or the only one that it has.
    pub fn port_of(&self, node: &Node, tls: bool) -> u16 {
        if tls == self.settings.tls || node.other_port == 0 { node.port } else { node.other_port }
    }

    /// Applies changed settings.
    pub fn configure(&mut self, settings: Settings) {
        if settings == self.settings && self.myself().port != 0 {
            return;
        }
        let myself = &mut self.nodes[MYSELF];
        (myself.port, myself.bus_port) = (settings.port, settings.bus_port);
        myself.other_port = settings.other_port;
        myself.ip = settings.announce_ip.or(myself.ip);
        myself.hostname.clone_from(&settings.hostname);
        myself.human_name.clone_from(&settings.human_name);
        myself.no_failover = settings.replica_no_failover;
        if settings.announce_ip != self.settings.announce_ip {
            self.links.doubt_own_ip();
        }
        self.settings = settings;
        self.changed_myself(Save::Soon);
    }

    /// Says whether this replica could not apply the write that follows its offset, and has not
    /// synced since. Call it before [`Self::advance`].
    pub fn set_diverged(&mut self, has_diverged: bool) {
        self.unsettled |= self.is_data_diverged != has_diverged;
        self.is_data_diverged = has_diverged;
    }

    /// Sets the count that heartbeats pass on to the other nodes. Nothing acts on it.
    pub fn set_key_count(&mut self, keys: u64) {
        self.key_count = keys;
    }

    /// Sets the time and the state of the data. Call it before each batch of other inputs.
    pub fn advance(&mut self, clock: Clock, data: Data) {
        let gap_ms = clock.monotonic_ms.saturating_sub(self.now());
        self.clock = clock;
        self.unsettled |= Data { offset: self.data.offset, ..data } != self.data
            || (data.offset != self.data.offset && self.is_campaigning());
        self.data = data;
        self.nodes[MYSELF].offset = data.offset;
        self.note_lineage();
        if self.has_diverged() {
            // Before any vote that has come can be counted.
            self.give_up_takeover();
        }
        if gap_ms >= STALL_MS {
            self.excuse_silence(gap_ms);
        }
        if gap_ms >= self.settings.node_timeout_ms.max(STALL_MS) {
            self.doubt_standing();
        }
    }

    /// The monotonic time by which [`advance`](Self::advance) and
    /// [`take_output`](Self::take_output) must next be called.
    pub fn deadline_ms(&self) -> u64 {
        self.next_tick_ms
    }

    /// Takes in a message.
    pub fn receive(&mut self, link: LinkId, message: &Message) {
        if !self.heard(link) {
            return;
        }
        let header = &message.header;
        if let Body::Heartbeat(heartbeat) = &message.body {
            return self.on_heartbeat(link, header, heartbeat);
        }
        let Some(sender) = self.peer(header.sender) else { return };
        self.note_epoch(header.current_epoch);
        match &message.body {
            Body::Fail(id) => self.on_fail(sender, *id),
            Body::VoteRequest => self.on_vote_request(link, sender, header),
            Body::Vote => self.on_vote(sender, header.current_epoch),
            Body::Update { owner, claim } => self.on_update(*owner, claim),
            Body::ManualFailoverStart => self.on_manual_failover_start(sender),
            Body::Heartbeat(_) => {}
        }
    }

    /// Runs what is due, and hands over everything that the inputs so far have caused.
    pub fn take_output(&mut self) -> Output {
        if self.now() >= self.next_tick_ms {
            self.next_tick_ms = self.now() + TICK_MS;
            self.tick();
        }
        while std::mem::take(&mut self.unsettled) {
            self.decide();
        }
        self.send_news();
        std::mem::take(&mut self.output)
    }

    fn tick(&mut self) {
        self.expire_membership();
        for key in self.nodes.peers(|_| true) {
            self.tend_link(key);
            self.ping_if_due(key);
            self.check_silence(key);
        }
        self.ping_in_turn();
        self.watch_master();
        self.migrate_if_spare();
        self.unsettled = true;
    }

    /// Draws the conclusions from what is known. Each step may be repeated at no cost.
    fn decide(&mut self) {
        self.take_census();
        self.follow_masters_master();
        self.review_standing();
        self.review_manual_failover();
        self.review_candidacy();
        self.review_witnesses();
        self.review_hand_off();
        self.review_status();
    }

    /// This node.
    pub fn myself(&self) -> &Node {
        &self.nodes[MYSELF]
    }

    /// Every known node: this one first, and handshakes too.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    /// The member with this ID.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.member(id).map(|key| &self.nodes[key])
    }

    /// The highest epoch that this node has heard of.
    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The key of a member other than this node.
    pub(crate) fn peer(&self, id: NodeId) -> Option<Key> {
        self.nodes.member(id).filter(|&key| key != MYSELF)
    }

    pub(crate) fn now(&self) -> u64 {
        self.clock.monotonic_ms
    }

    pub(crate) fn since(&self, then_ms: u64) -> u64 {
        self.now().saturating_sub(then_ms)
    }

    /// A past moment on the wall clock, or 0 for none.
    pub(crate) fn unix_ms(&self, moment: Option<u64>) -> u64 {
        moment.map_or(0, |then| self.clock.unix_ms.saturating_sub(self.since(then)))
    }

    /// Brings the next tick forward.
    pub(crate) fn wake_at(&mut self, time_ms: u64) {
        self.next_tick_ms = self.next_tick_ms.min(time_ms);
    }

    pub(crate) fn save(&mut self, urgency: Save) {
        self.output.save = self.output.save.max(Some(urgency));
    }

    /// Notes a change to another node's role, slots or health.
    pub(crate) fn changed_peer(&mut self) {
        self.save(Save::Soon);
        self.unsettled = true;
    }

    /// Notes a change to this node that everybody should hear of.
    pub(crate) fn changed_myself(&mut self, urgency: Save) {
        self.save(urgency);
        self.unsettled = true;
        self.pulse.announce_to_all();
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.output.actions.push(action);
    }

    pub(crate) fn report(&mut self, event: Event) {
        self.output.events.push(event);
    }

    pub(crate) fn send_on(&mut self, link: LinkId, header: Header, body: Body) {
        self.act(Action::Send { link, message: Message { header, body } });
    }

    /// Sends a message if there is a link. Every message may be lost, so none is queued.
    pub(crate) fn send(&mut self, to: Key, body: Body) {
        if let Some(link) = self.nodes[to].link() {
            self.send_on(link, self.header(), body);
        }
    }
}

pub(crate) fn random_id(rng: &mut Rng) -> NodeId {
    let mut bytes = [0; 20];
    rng.fill(&mut bytes);
    NodeId::from_random(bytes)
}
