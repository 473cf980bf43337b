//! The source's side of a move: it takes the move through its stages.

use std::time::{Duration, Instant};

use slotmesh_cluster::{Custody, HandOffError};
use slotmesh_protocol::resp::OwnedArgv;
use slotmesh_protocol::slot::Slot;
use slotmesh_store::SnapshotId;

use super::changes::Changes;
use super::record::{self, Ending, Record, Stage};
use super::sender::{Parcel, Plan, Report, Sender};
use super::usage::Survey;
use super::{SPOILED, freeze};
use crate::node::Node;
use crate::{cluster, mesh};

/// The keys of each slot and database that are measured before the target is asked for room.
const SURVEY_SAMPLE: usize = 1024;
const BATCH_KEYS: usize = 1024;
/// The target is close behind if it and its replicas take the latest writes this quickly.
const CLOSE_BEHIND: Duration = Duration::from_millis(5);
/// If it is not after this many rounds, the slots are paused all the same.
const MAX_ROUNDS: u32 = 8;
/// A pause that has not led to an offer by now is ended, and tried again.
const MAX_PAUSE: Duration = Duration::from_secs(1);
const MAX_ATTEMPTS: u32 = 20;
const RETRY_STEP_MS: u64 = 20;

/// The error is how the move ends.
type Progress = Result<(), Ending>;

pub(super) struct Export {
    pub(super) record: Record,
    pub(super) hold: Option<Stage>,
    survey: Survey,
    sender: Option<Sender>,
    snapshot: Option<SnapshotId>,
    /// When each [`Parcel::Sync`] that is unanswered was sent.
    syncs: Vec<Instant>,
    attempt: Attempt,
    attempts: u32,
    /// Why the target's answer to the offer is not known.
    trouble: Option<String>,
}

/// One try at getting from `following` to the switch.
#[derive(Clone, Copy)]
struct Attempt {
    not_before: Instant,
    rounds: u32,
    is_close: bool,
    /// Since when the time of the pause is uncounted.
    paused_at: Option<Instant>,
    /// Since when the pause has gone on, without being held.
    pressed_at: Option<Instant>,
    is_sealed: bool,
    is_offered: bool,
}

impl Attempt {
    fn from(not_before: Instant) -> Attempt {
        Attempt {
            not_before,
            rounds: 0,
            is_close: false,
            paused_at: None,
            pressed_at: None,
            is_sealed: false,
            is_offered: false,
        }
    }
}

pub(super) fn begin(node: &mut Node, record: Record, hold: Option<Stage>) {
    record.log_start();
    record.note(node);
    node.migration.export = Some(Box::new(Export {
        survey: Survey::new(&record.slots, SURVEY_SAMPLE),
        record,
        hold,
        sender: None,
        snapshot: None,
        syncs: Vec::new(),
        attempt: Attempt::from(node.clock.now()),
        attempts: 1,
        trouble: None,
    }));
}

pub(super) fn cancel(node: &mut Node) {
    if let Some(export) = node.migration.export.take() {
        export.end(node, Ending::Cancelled);
    }
}

#[inline]
pub(super) fn turn(node: &mut Node) {
    let Some(mut export) = node.migration.export.take() else { return };
    match export.advance(node) {
        Ok(()) => node.migration.export = Some(export),
        Err(ending) => export.end(node, ending),
    }
}

fn custody(node: &Node) -> Option<Custody> {
    cluster::view(node).and_then(|view| view.transit().map(|_| view.custody()))
}

fn has_changes(node: &Node) -> bool {
    node.migration.changes.as_ref().is_some_and(|changes| !changes.is_empty())
}

impl Export {
    fn advance(&mut self, node: &mut Node) -> Progress {
        while let Some(report) = self.sender.as_ref().and_then(Sender::next_report) {
            self.take_report(node, report)?;
        }
        self.sender.iter().for_each(|sender| self.record.done = sender.progress());
        self.time_pause(node);
        if !self.attempt.is_offered {
            self.check(node)?;
        }
        let stage = self.record.stage;
        match stage {
            _ if self.hold == Some(stage) && !self.attempt.is_offered => {
                self.attempt.pressed_at = None
            }
            Stage::Connecting => self.connect(node)?,
            Stage::Copying => self.copy(node)?,
            Stage::Following => self.follow(node)?,
            Stage::Paused => self.seal(node)?,
            Stage::Switching if !self.attempt.is_offered => self.offer(node)?,
            _ => self.await_outcome(node)?,
        }
        if self.record.stage != stage {
            node.net.wake_at(node.clock.now());
        }
        Ok(())
    }

    fn take_report(&mut self, node: &mut Node, report: Report) -> Progress {
        match report {
            Report::Ready => self.record.stage = Stage::Copying,
            Report::Synced => {
                let took = node.clock.now() - self.syncs.remove(0);
                self.attempt.rounds += 1;
                self.attempt.is_close |= took < CLOSE_BEHIND || self.attempt.rounds >= MAX_ROUNDS;
            }
            Report::Refused(cause) => {
                cluster::update(node, |view| view.withdraw_offer());
                self.try_again(node, &cause)?;
            }
            Report::Ended(Ending::Done) => {}
            Report::Ended(Ending::Failed(cause)) if self.attempt.is_offered => {
                self.trouble = Some(cause);
                cluster::update(node, |view| view.abandon_move());
            }
            Report::Ended(ending) => return Err(ending),
        }
        Ok(())
    }

    /// Whether a move that has yet to offer its slots can go on.
    fn check(&self, node: &Node) -> Progress {
        let Record { slots, target, .. } = &self.record;
        let owned = cluster::view(node).map(|view| view.myself().slots().as_bytes());
        let is_lost =
            |owned: &[u8; _]| slots.as_bytes().iter().zip(owned).any(|(a, b)| a & !b != 0);
        if owned.is_none_or(is_lost) {
            Err(Ending::failed("the source no longer owns the slots"))
        } else if cluster::is_failed(node, *target) {
            Err(Ending::failed("the target is down"))
        } else if node.migration.is_spoiled {
            Err(Ending::failed(SPOILED))
        } else if node.migration.changes.as_ref().is_some_and(|it| it.has_overflowed()) {
            Err(Ending::failed("keys are written faster than they are sent"))
        } else {
            Ok(())
        }
    }

    fn connect(&mut self, node: &mut Node) -> Progress {
        if self.sender.is_some() || !self.survey.advance(node) {
            return Ok(());
        }
        self.record.total = self.survey.total();
        let (Record { id, source, target, slots, total, rate, .. }, settings) =
            (&self.record, &node.settings);
        let mut opening = OwnedArgv::from_iter([&source.as_bytes()[..], slots.as_bytes()]);
        for number in [settings.databases, total.keys, total.bytes, *rate] {
            opening.push(number.to_string().as_bytes());
        }
        let plan = Plan {
            target: *target,
            address: cluster::address(node, *target)
                .ok_or(Ending::failed("the target has no address"))?,
            tls: crate::net::tls::for_cluster(node),
            login: settings.peer_login().map(|(user, password)| (user.into(), password.into())),
            timeout: Duration::from_millis(settings.cluster_node_timeout),
            id: id.clone(),
            rate: *rate,
            opening,
        };
        self.sender = Some(Sender::start(plan, node.net.waker()).map_err(Ending::failed)?);
        Ok(())
    }

    fn copy(&mut self, node: &mut Node) -> Progress {
        let (Some(sender), slots) =
            (self.sender.as_ref().filter(|it| it.has_room()), &self.record.slots)
        else {
            return Ok(());
        };
        if node.migration.changes.is_none() {
            self.snapshot = node.data.keyspace_mut().begin_snapshot(Some(slots));
            node.migration.changes = Some(Box::new(Changes::new(slots.clone())));
            node.refresh_rules();
            if self.snapshot.is_none() {
                return Err(Ending::failed("too many snapshots are running"));
            }
        }
        if let Some(snapshot) = self.snapshot {
            let batch = node.data.keyspace_mut().advance_snapshot(snapshot, BATCH_KEYS);
            self.snapshot.take_if(|_| batch.last);
            sender.send(Parcel::Snapshot(batch));
            node.net.wake_at(node.clock.now());
            if self.snapshot.is_none() {
                self.sync(node);
            }
        } else if self.syncs.is_empty() {
            (self.record.stage, self.attempt) = (Stage::Following, Attempt::from(node.clock.now()));
        }
        Ok(())
    }

    fn sync(&mut self, node: &Node) {
        self.sender.iter().for_each(|sender| sender.send(Parcel::Sync(self.record.stage)));
        self.syncs.push(node.clock.now());
    }

    /// Sends changes while there is room, and says whether all have gone.
    fn send_changes(&mut self, node: &mut Node) -> bool {
        let (Some(sender), Some(changes)) = (&self.sender, &mut node.migration.changes) else {
            return true;
        };
        while sender.has_room()
            && let Some(parcel) = changes.next_parcel(node.data.keyspace())
        {
            sender.send(parcel);
        }
        changes.is_empty()
    }

    /// Sends the changes in rounds, each as long as the last one took, and then reserves an epoch.
    fn follow(&mut self, node: &mut Node) -> Progress {
        let wants_round = !self.attempt.is_close || has_changes(node);
        if wants_round && self.syncs.is_empty() && self.send_changes(node) {
            self.sync(node);
        }
        if node.clock.now() < self.attempt.not_before {
            node.net.wake_at(self.attempt.not_before);
        } else if self.attempt.is_close && custody(node).is_none() {
            let Record { slots, target, .. } = &self.record;
            match cluster::update(node, |view| view.reserve_epoch(slots, *target)) {
                Some(Err(cause @ HandOffError::Unsteady)) => {
                    self.try_again(node, &cause.to_string())?
                }
                Some(Err(cause)) => return Err(Ending::failed(cause)),
                _ => {}
            }
        }
        if custody(node) == Some(Custody::Reserved) {
            (self.record.stage, self.attempt.paused_at) = (Stage::Paused, Some(node.clock.now()));
            node.migration.freeze.is_paused = true;
        }
        Ok(())
    }

    /// Lets cross-shard operations on the slots finish, and then sends the last writes.
    fn seal(&mut self, node: &mut Node) -> Progress {
        let now = node.clock.now();
        let deadline = *self.attempt.pressed_at.get_or_insert(now) + MAX_PAUSE;
        if now >= deadline {
            return self.try_again(node, "the last writes did not reach the target in time");
        }
        node.net.wake_at(deadline);
        self.attempt.is_sealed &= !has_changes(node);
        if self.attempt.is_sealed && self.syncs.is_empty() {
            self.record.stage = Stage::Switching;
        } else if !self.attempt.is_sealed
            && self.send_changes(node)
            && !mesh::holds_any(node, |key| self.record.slots.contains(Slot::of(key)))
        {
            self.attempt.is_sealed = true;
            self.sync(node);
        }
        Ok(())
    }

    fn offer(&mut self, node: &mut Node) -> Progress {
        if has_changes(node) {
            self.record.stage = Stage::Paused;
            return Ok(());
        }
        match cluster::update(node, |view| view.offer_slots()).unwrap_or(Err(HandOffError::Busy)) {
            Ok(epoch) => {
                self.attempt.is_offered = true;
                self.sender.iter().for_each(|sender| sender.send(Parcel::Offer(epoch)));
                Ok(())
            }
            Err(cause) => self.try_again(node, &cause.to_string()),
        }
    }

    /// Serves the slots again, and goes back to following. Nothing is on offer.
    fn try_again(&mut self, node: &mut Node, cause: &str) -> Progress {
        if self.attempts == MAX_ATTEMPTS {
            return Err(Ending::Failed(format!("gave up after {MAX_ATTEMPTS} tries: {cause}")));
        }
        tracing::info!(id = self.record.id, cause, "Trying again to hand over slots");
        cluster::update(node, |view| view.abandon_move());
        node.migration.freeze.is_paused = false;
        // Moves elsewhere in the cluster compete for the latest epoch.
        let delay = Duration::from_millis(node.rng.u64(..RETRY_STEP_MS * u64::from(self.attempts)));
        self.attempts += 1;
        (self.record.stage, self.attempt) =
            (Stage::Following, Attempt::from(node.clock.now() + delay));
        node.net.wake_at(node.clock.now());
        Ok(())
    }

    /// From the offer on, the cluster decides.
    fn await_outcome(&mut self, node: &mut Node) -> Progress {
        let (slot, target) = (self.record.slots.iter().next(), self.record.target);
        let has_moved = cluster::view(node).zip(slot).is_some_and(|(view, slot)| {
            let shard_of = |member| view.shard_id(member);
            view.owner(slot).map(shard_of) == view.node(target).map(shard_of)
        });
        let is_master = cluster::view(node).is_some_and(|view| view.myself().is_master());
        match custody(node).filter(|_| is_master) {
            Some(Custody::Lost) => self.record.stage = Stage::Cleaning,
            Some(_) => {}
            None if has_moved || self.record.stage == Stage::Cleaning => return Err(Ending::Done),
            None => {
                let cause = self.trouble.as_deref().unwrap_or("the target's claim did not hold");
                return Err(Ending::failed(cause));
            }
        }
        Ok(())
    }

    fn time_pause(&mut self, node: &Node) {
        let now = node.clock.now();
        if let Some(since) = self.attempt.paused_at.take() {
            self.record.paused += now - since;
            self.attempt.paused_at = freeze::has_frozen_slots(node).then_some(now);
        }
    }

    fn end(self: Box<Self>, node: &mut Node, ending: Ending) {
        if let Some(snapshot) = self.snapshot {
            let garbage = node.data.keyspace_mut().cancel_snapshot(snapshot);
            node.data.reaper().discard(garbage);
        }
        self.sender.into_iter().for_each(|sender| sender.stop(&ending));
        let changes = node.migration.changes.take();
        node.data.reaper().discard(changes);
        node.migration.freeze.is_paused = false;
        node.refresh_rules();
        cluster::update(node, |view| view.abandon_move());
        record::file(node, self.record, ending);
    }
}
