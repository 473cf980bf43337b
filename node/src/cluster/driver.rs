//! Feeds the protocol with time and bytes, and carries out what it decides.

use std::time::{Duration, Instant};

use slotmesh_cluster::wire::{self, Frame, Kind, WireError};
use slotmesh_cluster::{Action, Clock, Closure, Data, Duty, LinkId, Offset, State};
use slotmesh_net::poll::Event;
use slotmesh_protocol::slot::{Slot, SlotSet};

use super::bus::{Bus, Endpoint, News};
use super::link::BusLink;
use super::nodes_file::NodesFile;
use super::resolver::Resolver;
use super::{Cluster, departure, settings};
use crate::node::Node;
use crate::pause::{self, Extent, Purpose};
use crate::pubsub::{self, Space};
use crate::{Error, effects, mesh, persistence, replication};

/// The protocol's clock starts here, so that it can speak of times before this process began.
const CLOCK_START_MS: u64 = 1 << 32;
const HOUSEKEEPING: Duration = Duration::from_secs(1);
/// For how long the protocol's idea of the time is good enough to route by.
const FRESHNESS: Duration = Duration::from_millis(250);

/// Whether the keys and the node's role may be changed now. Inside a script or a load they may not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Free,
    Occupied,
}

/// How far the rest of the node has been brought in line with the protocol.
pub(super) struct Driver {
    started: Instant,
    pub(super) fresh_until: Instant,
    housekeeping_at: Instant,
    /// The offset of the data found on disk. `None` until it has been loaded.
    loaded_offset: Option<u64>,
    duty: Duty,
    pauses_writes: bool,
    /// Whether the protocol's state has changed since the fields below were compared with it.
    has_changed: bool,
    own_slots: SlotSet,
    shard_slots: SlotSet,
    slots_to_drop: SlotSet,
}

pub(crate) fn start(node: &mut Node) -> Result<(), Error> {
    if !node.settings.cluster_enabled {
        return Ok(());
    }
    let settings = settings::of(&node.settings).map_err(Error::Settings)?;
    let port = node.settings.bus_port();
    let bus = Bus::open(&node.settings, port, crate::net::tls::for_cluster(node), &node.net)?;
    if bus.is_exposed() {
        tracing::warn!(
            "Whoever can reach the cluster bus can join it; set cluster-secret or tls-cluster"
        );
    }
    let path = node.settings.dir.join(&node.settings.cluster_config_file);
    let (mut file, text) = NodesFile::open(&path).map_err(|cause| Error::file(&path, cause))?;
    let clock = Clock { monotonic_ms: CLOCK_START_MS, unix_ms: node.clock.unix_ms() };
    let view = match text.is_empty() {
        true => slotmesh_cluster::Cluster::new(settings, clock, node.rng.u64(..)),
        false => slotmesh_cluster::Cluster::restore(&text, settings, clock, node.rng.u64(..))
            .map_err(|cause| Error::file(&path, cause))?,
    };
    file.save_now(&view).map_err(|cause| Error::file(&path, cause))?;
    tracing::info!(id = %view.myself().id, bus_port = port, "Running as a node of a cluster");
    node.cluster = Some(Box::new(Cluster {
        view,
        bus,
        file,
        resolver: Resolver::new(node.net.waker()),
        driver: Driver::new(node.clock.now()),
        departure: Default::default(),
        counters: Default::default(),
    }));
    Ok(())
}

impl Driver {
    fn new(now: Instant) -> Driver {
        Driver {
            started: now,
            fresh_until: now,
            housekeeping_at: now,
            loaded_offset: None,
            duty: Duty::Lead,
            pauses_writes: false,
            has_changed: true,
            own_slots: SlotSet::new(),
            shard_slots: SlotSet::new(),
            slots_to_drop: SlotSet::new(),
        }
    }
}

/// Only notes what the socket says. The turn that follows acts on it.
pub(crate) fn on_event(node: &mut Node, index: usize, event: &Event) {
    observe(node);
    let Some(cluster) = &mut node.cluster else { return };
    let Endpoint::Link(id) = Endpoint::of(index) else { return accept(node) };
    match cluster.bus.on_event(id, event) {
        News::None => {}
        News::Connected if cluster.view.connected(id) => {}
        News::Connected => cluster.bus.close(id),
        News::Closed(closure) => cluster.end_link(id, closure),
    }
}

pub(crate) fn turn(node: &mut Node) {
    if node.cluster.as_ref().is_some_and(|cluster| cluster.driver.loaded_offset.is_none()) {
        take_stock(node);
    }
    departure::turn(node);
    take_turn(node, Access::Free);
}

/// Keeps up heartbeats from inside a long script or load, and leaves the data alone.
pub(crate) fn turn_meanwhile(node: &mut Node) {
    take_turn(node, Access::Occupied);
}

/// Keeps up heartbeats from inside a script that has not yet run long enough for the loop to poll.
#[inline]
pub(crate) fn keep_alive(node: &mut Node) {
    if let Some(cluster) = &mut node.cluster
        && node.clock.now() >= cluster.driver.fresh_until
    {
        cluster.bus.assume_ready();
        accept(node);
        take_turn(node, Access::Occupied);
    }
}

#[inline]
fn take_turn(node: &mut Node, access: Access) {
    if node.cluster.is_none() {
        return;
    }
    observe(node);
    let readable = node.cluster.as_mut().map(|cluster| cluster.bus.take_readable());
    readable.into_iter().flatten().for_each(|id| read(node, id));
    keep_house(node);
    settle(node, access);
}

/// Looks at the data that the node has started with.
fn take_stock(node: &mut Node) {
    let (offset, keyspace) = (replication::offset(node), node.data.keyspace());
    let Some(cluster) = &mut node.cluster else { return };
    let mut slots = SlotSet::new();
    for db in keyspace.databases_in_use() {
        slots.extend(Slot::all().filter(|&slot| keyspace.slot_len(db, slot) > 0));
    }
    cluster.view.account_for_keys(&slots);
    cluster.driver.loaded_offset = Some(offset);
}

/// Tells the protocol the time, and the state of the data.
pub(super) fn observe(node: &mut Node) {
    let Some(Cluster { view, driver, .. }) = node.cluster.as_deref() else { return };
    let is_loading = driver.loaded_offset.is_none() || persistence::is_loading(node);
    let keys = node.data.keyspace().total_len() as u64;
    let data = Data {
        // Keys that expire meanwhile must not make a restarted master look up to date.
        offset: Offset(match view.state() {
            State::Recovering => driver.loaded_offset.unwrap_or(0),
            _ => replication::offset(node),
        }),
        linked: replication::is_linked(node) && driver.duty == view.duty(),
        loading: is_loading,
        is_empty: !is_loading && keys == 0,
        is_unplaced: replication::started_unplaced(node),
        writes_paused: driver.pauses_writes
            && !node.unit.is_open()
            && mesh::is_quiet(node)
            && replication::is_settled(node),
    };
    let now = node.clock.now();
    let monotonic_ms = CLOCK_START_MS + (now - driver.started).as_millis() as u64;
    let has_diverged = replication::has_diverged(node);
    if let Some(cluster) = &mut node.cluster {
        cluster.view.set_diverged(has_diverged);
        cluster.view.set_key_count(keys);
        cluster.view.advance(Clock { monotonic_ms, unix_ms: node.clock.unix_ms() }, data);
        cluster.driver.fresh_until = now + FRESHNESS;
    }
}

fn accept(node: &mut Node) {
    let is_protected = crate::access::keeps_to_this_machine(node);
    let Some(cluster) = &mut node.cluster else { return };
    while let Some((socket, peer_ip, own_ip)) = cluster.bus.accept() {
        if is_protected && !cluster.bus.is_guarded() && !peer_ip.to_canonical().is_loopback() {
            let cause = "in protected mode, with no password, only this machine may connect";
            cluster.bus.complain(&peer_ip.to_string(), cause);
            continue;
        }
        let link = BusLink::incoming(socket, &cluster.bus.secrets, node.clock.unix_ms());
        let id = cluster.view.accept(peer_ip, own_ip);
        match cluster.bus.add(id, link, &node.net) {
            Ok(()) => cluster.bus.strangers.push(id),
            Err(_) => cluster.view.closed(id, Closure::Lost),
        }
    }
}

fn read(node: &mut Node, id: LinkId) {
    let Some(cluster) = &mut node.cluster else { return };
    let Some((input, has_ended)) = cluster.bus.read(id) else { return };
    if !has_ended {
        cluster.view.heard(id);
    }
    let used = take_frames(node, id, &input);
    let Some(cluster) = &mut node.cluster else { return };
    let Some(link) = cluster.bus.link_mut(id) else { return };
    match used {
        Ok(used) if !has_ended => return link.keep_input(input, used),
        Ok(_) => {}
        Err(cause) => {
            let peer = link.socket.peer_address().map(|peer| peer.to_string()).unwrap_or_default();
            tracing::warn!(%peer, "Dropping a link of the cluster bus for a bad packet: {cause}");
            cluster.counters.bad_packets += 1;
        }
    }
    cluster.end_link(id, Closure::Lost);
}

/// Acts on the whole frames in `input`, and returns their length.
fn take_frames(node: &mut Node, id: LinkId, input: &[u8]) -> Result<usize, WireError> {
    let mut rest = input;
    while let (Some(length), Some(cluster)) = (wire::frame_len(rest)?, &mut node.cluster) {
        if length > wire::MAX_CONTROL_FRAME_BYTES && !cluster.view.is_member_link(id) {
            return Err(WireError::Length(length));
        }
        let Some(frame) = rest.split_off(..length) else { break };
        match wire::decode(frame)? {
            Frame::Message(message) => {
                cluster.counters.received[Kind::of(&message.body) as usize] += 1;
                cluster.view.receive(id, &message);
            }
            Frame::Publication { sender, publication } if cluster.view.node(sender).is_some() => {
                cluster.counters.received[Kind::of_publication(publication.sharded) as usize] += 1;
                let space = if publication.sharded { Space::Shard } else { Space::Global };
                pubsub::deliver(node, space, publication.channel, publication.payload);
            }
            Frame::Publication { .. } | Frame::Foreign => {}
        }
    }
    Ok(input.len() - rest.len())
}

/// Takes in look-ups that have finished, and now and then closes links on which no member speaks.
fn keep_house(node: &mut Node) {
    let Some(cluster) = &mut node.cluster else { return };
    while let Some((id, addresses)) = cluster.resolver.next_answer() {
        cluster.view.resolved(id, &addresses);
    }
    if node.clock.now() < cluster.driver.housekeeping_at {
        return;
    }
    cluster.driver.housekeeping_at = node.clock.now() + HOUSEKEEPING;
    let oldest_ms = node.clock.unix_ms().saturating_sub(2 * node.settings.cluster_node_timeout);
    for id in std::mem::take(&mut cluster.bus.strangers) {
        match cluster.bus.link(id).filter(|_| !cluster.view.is_member_link(id)) {
            Some(link) if link.created_unix_ms < oldest_ms => cluster.end_link(id, Closure::Lost),
            Some(_) => cluster.bus.strangers.push(id),
            None => {}
        }
    }
    for id in cluster.bus.outdated_links() {
        cluster.end_link(id, Closure::Lost);
    }
    if cluster.bus.has_backlog {
        accept(node);
    }
}

/// Saves, brings the node in line, and then sends: a new master takes writes before it says so.
pub(super) fn settle(node: &mut Node, access: Access) {
    let (now, unix_ms) = (node.clock.now(), node.clock.unix_ms());
    let Some(cluster) = &mut node.cluster else { return };
    let output = cluster.view.take_output();
    if let Some(time) = cluster.file.keep_up(output.save, &cluster.view, now) {
        node.net.wake_at(time);
    }
    cluster.driver.has_changed |= output.save.is_some();
    for event in output.events {
        cluster.counters.note_event(event);
        node.insight.journal.note_event(event, &cluster.view, unix_ms);
    }
    let mut has_more = false;
    for action in output.actions {
        has_more |= cluster.perform(action, &node.net, unix_ms);
    }
    if access == Access::Free {
        has_more |= obey(node);
    }
    let Some(cluster) = &mut node.cluster else { return };
    if !cluster.file.is_behind() {
        for id in cluster.bus.flush(&cluster.view) {
            cluster.end_link(id, Closure::Lost);
            has_more = true;
        }
        has_more |= cluster.bus.has_work();
    }
    let deadline = Duration::from_millis(cluster.view.deadline_ms() - CLOCK_START_MS);
    node.net.wake_at(if has_more { now } else { cluster.driver.started + deadline });
}

impl Cluster {
    /// Returns whether that gave the protocol something new to think about.
    fn perform(&mut self, action: Action, net: &crate::net::Net, unix_ms: u64) -> bool {
        match action {
            Action::Connect { link, address } => {
                let outcome = self.bus.connect(link, address, net, unix_ms);
                return outcome.inspect_err(|&closure| self.view.closed(link, closure)).is_err();
            }
            // A node that cannot keep its word on disk falls silent, and so is failed over.
            Action::Send { .. } if self.file.is_behind() => {}
            Action::Send { link, message } => {
                self.counters.sent[Kind::of(&message.body) as usize] += 1;
                self.bus.send(link, &message);
            }
            Action::Close { link } => self.bus.close(link),
            Action::Resolve { node, hostname } => self.resolver.ask(node, hostname),
            Action::DropSlots(slots) => self.driver.slots_to_drop.extend(slots.iter()),
        }
        false
    }

    fn end_link(&mut self, id: LinkId, closure: Closure) {
        self.bus.close(id);
        self.view.closed(id, closure);
    }
}

/// Makes the node's role, pause and keys what the protocol says. Returns whether it must be told.
fn obey(node: &mut Node) -> bool {
    let Some(Cluster { view, driver, .. }) = node.cluster.as_deref_mut() else { return false };
    let pauses = view.pauses_writes();
    let pause_changed = std::mem::replace(&mut driver.pauses_writes, pauses) != pauses;
    if std::mem::take(&mut driver.has_changed) {
        let duty = view.duty();
        if std::mem::replace(&mut driver.duty, duty) != duty {
            match duty {
                Duty::Lead => replication::lead(node),
                Duty::Follow { address, .. } => replication::follow(node, address),
            }
        }
        let_go_of_slots(node);
        mesh::forget_layout(node);
    }
    match (pause_changed, pauses) {
        (true, true) => pause::begin(node, Purpose::Failover, Extent::Writes, None),
        (true, false) => pause::lift(node, Purpose::Failover),
        (false, _) => {}
    }
    pause_changed
}

/// Ends what depended on slots that this node or its shard no longer has.
fn let_go_of_slots(node: &mut Node) {
    let Some(Cluster { view, driver, .. }) = node.cluster.as_deref_mut() else { return };
    let master = view.myself().master_id().and_then(|id| view.node(id)).unwrap_or(view.myself());
    let own_lost = replace_slots(&mut driver.own_slots, view.myself().slots());
    let shard_lost = replace_slots(&mut driver.shard_slots, master.slots());
    let mut to_drop = std::mem::take(&mut driver.slots_to_drop);
    if !to_drop.is_empty() {
        let is_master = view.myself().is_master();
        to_drop = to_drop.iter().filter(|&slot| is_master && !view.owns(slot)).collect();
    }
    if let Some(lost) = own_lost {
        node.watches.break_where(|key| lost.contains(Slot::of(key)));
    }
    if let Some(lost) = shard_lost {
        pubsub::drop_shard_channels(node, &lost);
    }
    to_drop.iter().for_each(|slot| drop_keys(node, slot));
}

/// Returns the slots that the new set lacks, if there are any.
fn replace_slots(old: &mut SlotSet, new: &SlotSet) -> Option<SlotSet> {
    if old == new {
        return None;
    }
    let lost: SlotSet = old.iter().filter(|&slot| !new.contains(slot)).collect();
    old.clone_from(new);
    (!lost.is_empty()).then_some(lost)
}

fn drop_keys(node: &mut Node, slot: Slot) {
    for db in 0..node.settings.databases {
        let keys = node.data.keyspace().keys_in_slot(db, slot).map(|entry| entry.key().to_vec());
        for key in Vec::from_iter(keys) {
            let scope = node.scope(db);
            let mut db = node.data.db(scope);
            db.delete(&key, slotmesh_commands::Event::DEL);
            db.replicate_as(&[b"UNLINK", &key]);
            effects::pass_on_own(node);
        }
    }
}
