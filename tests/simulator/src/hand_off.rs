//! Seeds in which slots are handed from one shard to another while either fails over.
//!
//! Both shards are taken to hold the slots' data when the hand-off begins. From the offer on, only
//! one of them may ever serve the slots, and the one that ends up with them must not have deleted
//! its keys.

use std::collections::BTreeSet;

use slotmesh_cluster::{Cluster, Custody, FailoverMode, Settings, State};
use slotmesh_core::slot::{Slot, SlotSet};
use slotmesh_core::topology::{Epoch, NodeId};

use crate::checks::Violation;
use crate::faults::Disk;
use crate::scenario::Failure;
use crate::world::{Options, Sabotage, World};

const MASTERS: usize = 4;
const MOVED_SLOTS: usize = 100;
/// Faults fall within this long of the start, which is about what a hand-off takes.
const WINDOW_MS: u64 = 14;

/// Runs one seed, and returns whether the slots ended up with the target.
pub fn run_hand_off(seed: u64, options: Options) -> Result<bool, Failure> {
    let mut world = World::new(seed, options);
    let outcome = world.play_hand_off();
    outcome.map_err(|violation| Failure {
        seed,
        time_ms: world.now_ms,
        violation: Box::new(violation),
        replay: "move",
    })
}

/// The part of the two nodes that is outside the state machine.
struct Move {
    slots: SlotSet,
    probe: Slot,
    /// The hosts that begin as the masters, and their runs then.
    source: (usize, u32),
    target: (usize, u32),
    link: OfferState,
    /// The shards that have served the slots, other than through the source before its offer.
    servers: BTreeSet<NodeId>,
    /// The shards that have deleted their keys.
    emptied: BTreeSet<NodeId>,
}

/// Where the offer is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OfferState {
    Unsent,
    InFlight { epoch: Epoch, arrives_ms: u64 },
    Closed,
}

impl World {
    fn play_hand_off(&mut self) -> Result<bool, Violation> {
        let is_new_shard = self.rng.u8(..3) == 0;
        let settings = Settings {
            node_timeout_ms: [500, 1000][self.rng.usize(..2)],
            sync_replication: !is_new_shard && self.rng.bool(),
            allow_replica_migration: false,
            ..Settings::default()
        };
        self.form_for_move(&settings)?;
        self.checks.lossless = settings.sync_replication;
        if is_new_shard {
            let mut drain = self.begin_move(0, 2, usize::MAX);
            self.finish_move(&mut drain)?;
        }

        let mut moving = self.begin_move(1, 0, MOVED_SLOTS);
        for _ in 0..self.rng.u8(1..=2) {
            let delay_ms = self.rng.u64(..WINDOW_MS);
            self.run_move(&mut moving, delay_ms)?;
            self.strike();
        }
        let pause_ms = [20, 300, 3 * settings.node_timeout_ms][self.rng.usize(..3)];
        self.run_move(&mut moving, pause_ms)?;
        self.heal(Disk::Whole);
        self.finish_move(&mut moving)
    }

    fn form_for_move(&mut self, settings: &Settings) -> Result<(), Violation> {
        for _ in 0..2 * MASTERS {
            self.add_host(settings.clone(), 1000);
        }
        self.form(MASTERS, true)?;
        (0..self.hosts.len()).for_each(|index| self.write_nodes_file(index));
        self.run_for(300)
    }

    /// A fault of the source, the target or the replica of either.
    fn strike(&mut self) {
        let master = self.rng.usize(..2);
        let host = master + MASTERS * usize::from(self.rng.u8(..4) == 0);
        match self.rng.u8(..8) {
            0 | 1 => self.kill(host),
            2 => self.freeze(host),
            3 => self.partition(&[host], true, true),
            4 => self.partition(&[host], true, false),
            5 => self.sever(0, 1),
            6 => self.fail_over(master + MASTERS, FailoverMode::Graceful),
            _ => {
                // It gives up the old master's last writes by design.
                self.checks.lossless = false;
                self.fail_over(master + MASTERS, FailoverMode::Force);
            }
        }
    }

    fn begin_move(&mut self, source: usize, target: usize, count: usize) -> Move {
        let owned = self.drive(source, |view| Vec::from_iter(view.myself().slots().iter()));
        let slots: SlotSet = owned.into_iter().flatten().rev().take(count).collect();
        let (source_id, target_id) = (self.hosts[source].id, self.hosts[target].id);
        if self.options.sabotage != Some(Sabotage::BumpAlone) {
            let expected = self.drive(target, |view| view.expect_slots(&slots, source_id));
            let reserved = self.drive(source, |view| view.reserve_epoch(&slots, target_id));
            assert_eq!((expected, reserved), (Some(Ok(())), Some(Ok(()))));
        }
        let probe = slots.iter().next().expect("the source has slots");
        let [source, target] = [source, target].map(|host| (host, self.hosts[host].run));
        let (servers, emptied) = Default::default();
        Move { slots, probe, source, target, link: OfferState::Unsent, servers, emptied }
    }

    fn run_move(&mut self, moving: &mut Move, duration_ms: u64) -> Result<(), Violation> {
        for _ in 0..duration_ms {
            self.run_for(1)?;
            self.carry_offer(moving);
            (0..self.hosts.len()).for_each(|host| self.use_slots(host, moving));
        }
        self.checks.verdict()
    }

    /// Gives an input to a process that has run since the move began.
    fn drive_end<T>(
        &mut self,
        (host, run): (usize, u32),
        input: impl FnOnce(&mut Cluster) -> T,
    ) -> Option<T> {
        if self.hosts[host].run == run { self.drive(host, input) } else { None }
    }

    fn carry_offer(&mut self, moving: &mut Move) {
        let (source, target) = (moving.source, moving.target);
        let is_gone = |(host, run): (usize, u32)| {
            let process = self.hosts[host].process.as_ref();
            self.hosts[host].run != run || process.is_none_or(|it| !it.is_master())
        };
        let is_broken = is_gone(source) || is_gone(target);
        let bumps_alone = self.options.sabotage == Some(Sabotage::BumpAlone);
        let custody = self.hosts[source.0].awake().map(|it| it.cluster.custody());
        match moving.link {
            OfferState::Unsent if is_broken => self.close_link(moving),
            OfferState::Unsent if custody == Some(Custody::Reserved) || bumps_alone => {
                let offer = |view: &mut Cluster| {
                    if bumps_alone { Ok(Epoch(0)) } else { view.offer_slots() }
                };
                let arrives_ms = self.now_ms + self.rng.u64(1..WINDOW_MS / 2);
                match self.drive_end(source, offer) {
                    Some(Ok(epoch)) => moving.link = OfferState::InFlight { epoch, arrives_ms },
                    _ => self.close_link(moving),
                }
            }
            // An offer that is on its way outlives its sender.
            OfferState::InFlight { .. } if is_gone(target) => self.close_link(moving),
            OfferState::InFlight { epoch, arrives_ms }
                if self.now_ms >= arrives_ms && self.network.passes(source.0, target.0) =>
            {
                self.deliver_offer(moving, epoch)
            }
            OfferState::Closed => self.notice_closure(moving),
            _ => {}
        }
    }

    fn deliver_offer(&mut self, moving: &mut Move, epoch: Epoch) {
        let (source_id, slots) = (self.hosts[moving.source.0].id, &moving.slots);
        let bumps_alone = self.options.sabotage == Some(Sabotage::BumpAlone);
        let accept = |view: &mut Cluster| match bumps_alone {
            true => take_by_bump(view, slots, source_id),
            false => view.accept_slots(source_id, epoch).is_ok(),
        };
        let Some(is_accepted) = self.drive_end(moving.target, accept) else { return };
        self.trace(moving.target.0, format_args!("* offer accepted: {is_accepted}"));
        if !is_accepted && self.network.passes(moving.target.0, moving.source.0) {
            self.drive_end(moving.source, Cluster::withdraw_offer);
        }
        moving.link = OfferState::Closed;
    }

    fn close_link(&mut self, moving: &mut Move) {
        moving.link = OfferState::Closed;
        self.drive_end(moving.source, Cluster::abandon_move);
    }

    /// An end that was frozen gives up when it thaws. An offer is left to time out by itself.
    fn notice_closure(&mut self, moving: &Move) {
        for end in [moving.source, moving.target] {
            let is_waiting = |view: &Cluster| {
                let is_early = matches!(view.custody(), Custody::Unchanged | Custody::Reserved);
                is_early && view.transit().is_some() && view.myself().is_master()
            };
            if self.hosts[end.0].awake().is_some_and(|it| is_waiting(&it.cluster)) {
                self.drive_end(end, Cluster::abandon_move);
            }
        }
    }

    /// Has a node serve or delete the slots, if it would.
    fn use_slots(&mut self, host: usize, moving: &mut Move) {
        let Some(view) = self.hosts[host].awake().map(|it| &it.cluster) else { return };
        let shard = view.shard_id(view.myself());
        let is_source = (host, self.hosts[host].run) == moving.source;
        let bumps_alone = self.options.sabotage == Some(Sabotage::BumpAlone);
        let is_exempt = is_source && (moving.link == OfferState::Unsent || bumps_alone);
        let serves = view.owns(moving.probe)
            && view.state() == State::Up
            && view.custody() != Custody::InDoubt;
        if serves && !is_exempt && moving.servers.insert(shard) {
            self.trace(host, "* serves the slots");
            if moving.servers.len() > 1 {
                self.checks.fail(Violation::ServedTwice(moving.probe));
            }
        } else if view.custody() == Custody::Lost && !view.owns(moving.probe) {
            moving.emptied.insert(shard);
            self.trace(host, "* deletes its keys");
            self.drive(host, Cluster::end_transit);
        }
    }

    /// Waits until all agree and no shard has a transit. Returns whether the target has the slots.
    fn finish_move(&mut self, moving: &mut Move) -> Result<bool, Violation> {
        let (limit_ms, start_ms) = (self.patience_ms(), self.now_ms);
        let views = |world: &World| {
            let running = world.hosts.iter().filter_map(|host| host.process.as_ref());
            match running.map(|it| &it.cluster).find(|view| view.transit().is_some()) {
                Some(view) => Err(format!("{} is still {:?}", view.myself().id, view.custody())),
                None => world.agreement(),
            }
        };
        while let Err(missing) = views(self) {
            if self.now_ms - start_ms > limit_ms {
                return Err(Violation::Stuck { limit_ms, missing });
            }
            self.run_move(moving, 50)?;
        }
        self.run_move(moving, 1)?;
        self.check_writes()?;
        let target = self.hosts[moving.target.0].id;
        let shards = self.drive(MASTERS - 1, |view| {
            let shard_of = |node| view.shard_id(node);
            view.owner(moving.probe).map(shard_of).zip(view.node(target).map(shard_of))
        });
        match shards.flatten() {
            Some((owner, target)) if !moving.emptied.contains(&owner) => Ok(owner == target),
            _ => Err(Violation::OwnerHasNoKeys(moving.probe)),
        }
    }
}

/// What a target does that asks nobody: it bumps its epoch, and serves at once.
fn take_by_bump(view: &mut Cluster, slots: &SlotSet, source: NodeId) -> bool {
    let me = view.myself().id;
    slots.iter().all(|slot| {
        view.set_slot_importing(slot, source)
            .and_then(|()| view.set_slot_owner(slot, me, true))
            .is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_shard_ends_up_with_the_slots_and_their_keys() {
        let run = |seed| run_hand_off(seed, Options::default()).unwrap_or_else(|it| panic!("{it}"));
        let moved = (0..12).filter(|&seed| run(seed)).count();
        assert!((1..12).contains(&moved), "the seeds should go both ways, and {moved} moved");
    }

    #[test]
    fn a_replica_keeps_its_masters_transit_when_their_links_are_new() {
        let mut world = World::new(0, Options::default());
        world.form_for_move(&Settings { node_timeout_ms: 1000, ..Settings::default() }).unwrap();
        world.begin_move(1, 0, MOVED_SLOTS);
        world.freeze(0);
        world.run_for(WINDOW_MS).unwrap();
        world.kill(1);
        world.start(1, Disk::Whole);
        for elapsed_ms in 0..300 {
            let replica = &world.hosts[1 + MASTERS].awake().unwrap().cluster;
            assert!(replica.transit().is_some(), "it is gone after {elapsed_ms} ms");
            world.run_for(1).unwrap();
        }
    }

    /// The source's replica stands for election this long after the hand-off has begun.
    fn race(delay_ms: u64, sabotage: Option<Sabotage>) -> Result<bool, Violation> {
        let mut world = World::new(delay_ms, Options { trace: false, sabotage });
        world.form_for_move(&Settings { node_timeout_ms: 1000, ..Settings::default() })?;
        let mut moving = world.begin_move(1, 0, MOVED_SLOTS);
        world.run_move(&mut moving, delay_ms)?;
        world.fail_over(1 + MASTERS, FailoverMode::Force);
        world.run_move(&mut moving, 2 * WINDOW_MS)?;
        world.finish_move(&mut moving)
    }

    #[test]
    fn a_bare_bump_loses_its_race_with_a_failover_and_the_hand_off_does_not() {
        let mut bumps = (0..WINDOW_MS).map(|delay_ms| race(delay_ms, Some(Sabotage::BumpAlone)));
        assert!(bumps.any(|outcome| matches!(outcome, Err(Violation::ServedTwice(_)))));
        for delay_ms in 0..WINDOW_MS {
            race(delay_ms, None).unwrap_or_else(|it| panic!("after {delay_ms} ms: {it}"));
        }
    }
}
