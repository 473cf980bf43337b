//! The things that go wrong, or that an operator does, while the clients work.
//!
//! Each begins on a whole cluster and harms one node at a time, which is what the product promises to
//! survive. Most are aimed: they strike just as a chosen message of a protocol is on its way.

use std::time::Duration;

use slotmesh_host::simulation::wait_for;
use slotmesh_host::thread::sleep;
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::{Node, Topology};

use super::client::show;
use super::deployment::{Deployment, PORT};
use super::machine::{HostId, Sighting, Status};
use super::setup::{Harshness, NODE_TIMEOUT_MS};
use super::verdict::{Finding, Kind};

/// Parts of the messages of a cross-shard operation, and of a write on its way to a replica.
const WORK_STEPS: [&str; 7] =
    ["\nLOCK\r", "\nSTEP\r", "\nCOMMIT\r", "\nCOMMIT\r", "\nEXEC\r", "\nRPUSH\r", "\nACK\r"];
/// Those of a slot move.
const MOVE_STEPS: [&str; 4] = ["\nBEGIN\r", "\nDATA\r", "\nSYNC\r", "IMPORT\r\n$6\r\nCOMMIT\r"];
const AIM_PATIENCE: Duration = Duration::from_millis(500);

/// What is done to one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blow {
    Kill,
    PowerCut,
    Freeze,
    /// No packet reaches it, leaves it, or either.
    Partition {
        inbound: bool,
        outbound: bool,
    },
    FullDisk,
    ResetConnections,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Delay,
    ClockStep,
    Failover,
    SlotMove,
    /// A new replica joins a shard, and one of that shard's replicas leaves.
    Replacement,
    Strike,
    /// A master is cut off from the other nodes until it is replaced, while the proxies still reach it.
    Isolation,
    /// Every node loses power at once.
    Blackout,
}

pub(super) struct Nemesis<'a> {
    pub(super) world: &'a Deployment,
    pub(super) rng: fastrand::Rng,
}

impl Nemesis<'_> {
    /// Causes one fault, lets it last, undoes it, and waits for the cluster to be whole again.
    pub(super) fn next_fault(&mut self) -> Result<(), Finding> {
        use Fault::*;
        let (world, view) = (self.world, self.world.await_health()?);
        let mut choices = vec![Delay, ClockStep, Failover, SlotMove, SlotMove, Replacement];
        if world.setup.harshness > Harshness::Maintenance {
            choices.extend([Strike; 6]);
        }
        if world.setup.harshness == Harshness::FailingNodes {
            choices.extend([Isolation; 2]);
            choices.extend(world.setup.aof.then_some(Blackout));
        }
        let fault = self.pick(&choices);
        tracing::info!("fault: {fault:?}");
        match fault {
            Delay => self.slow_network(),
            ClockStep => {
                let step = Duration::from_millis(self.rng.u64(..200));
                world.kernel.step_clock(self.pick(&world.members()), step);
            }
            Failover => self.fail_over(&view)?,
            SlotMove => self.move_slots(&view)?,
            Replacement => self.replace_replica(&view)?,
            Strike => self.strike_at(&WORK_STEPS),
            Isolation => {
                if let Some((_, master)) = self.pick_node(&view, Node::is_master) {
                    self.isolate(master);
                    sleep(Duration::from_millis(NODE_TIMEOUT_MS * 3 / 2));
                }
            }
            Blackout => {
                self.aim(&WORK_STEPS);
                world.members().into_iter().for_each(|host| world.kernel.cut_power(host));
            }
        }
        // Some faults end before anybody has noticed, and some long after the failover.
        let longest_ms =
            self.pick(&[NODE_TIMEOUT_MS / 10, NODE_TIMEOUT_MS * 3 / 2, NODE_TIMEOUT_MS * 4]);
        sleep(Duration::from_millis(self.rng.u64(..longest_ms)));
        self.heal()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// One of the nodes in `view` that pass a test, with its host.
    fn pick_node<'v>(
        &mut self,
        view: &'v Topology,
        test: impl Fn(&Node) -> bool,
    ) -> Option<(&'v Node, HostId)> {
        let node = self.rng.choice(Vec::from_iter(view.nodes.iter().filter(|node| test(node))))?;
        Some((node, self.world.host_of(node)?))
    }

    /// Waits until a message with one of these texts has been sent.
    pub(super) fn aim(&mut self, steps: &[&'static str]) -> Option<Sighting> {
        let (kernel, step) = (self.world.kernel, self.pick(steps));
        kernel.watch_for(step);
        let sighting = wait_for(kernel, Some(AIM_PATIENCE), || kernel.sighting())?;
        tracing::info!(
            "{step:?} goes from {} to {}",
            kernel.name(sighting.from),
            kernel.name(sighting.to)
        );
        Some(sighting)
    }

    fn strike_at(&mut self, steps: &[&'static str]) {
        let world = self.world;
        let targets = self.aim(steps).map_or(Vec::new(), |it| vec![it.from, it.to]);
        let is_server =
            |host: &HostId| world.members().contains(host) || world.proxies.contains(host);
        let targets = Vec::from_iter(targets.into_iter().filter(is_server));
        let host = self.pick(&if targets.is_empty() { world.members() } else { targets });
        // Before the message arrives, or around the time of its answer.
        if self.rng.bool() {
            sleep(Duration::from_micros(self.rng.u64(..2000)));
        }
        let mut blows = vec![Blow::ResetConnections];
        if world.proxies.contains(&host) {
            blows.push(Blow::Kill);
        } else if world.setup.harshness == Harshness::FailingNodes {
            let partition = |inbound, outbound| Blow::Partition { inbound, outbound };
            blows.extend([Blow::Kill, Blow::Kill, Blow::PowerCut, Blow::Freeze, Blow::FullDisk]);
            blows.extend([partition(true, true), partition(true, false), partition(false, true)]);
        }
        let blow = self.pick(&blows);
        self.strike(host, blow);
    }

    pub(super) fn strike(&mut self, host: HostId, blow: Blow) {
        let kernel = self.world.kernel;
        tracing::info!("strikes {}: {blow:?}", kernel.name(host));
        let others = [self.world.members(), self.world.proxies.clone()].concat();
        let others = others.into_iter().filter(|other| *other != host);
        match blow {
            Blow::Kill => kernel.kill(host),
            Blow::PowerCut => kernel.cut_power(host),
            Blow::Freeze => kernel.freeze(host),
            Blow::FullDisk => kernel.set_disk_full(host, true),
            Blow::ResetConnections => {
                others.for_each(|other| kernel.reset_connections(host, other))
            }
            Blow::Partition { inbound, outbound } => {
                // A proxy may still reach a master that the other nodes have given up.
                let spares_proxies = self.rng.bool();
                for other in
                    others.filter(|it| !(spares_proxies && self.world.proxies.contains(it)))
                {
                    let directions = [(other, host, inbound), (host, other, outbound)];
                    directions
                        .into_iter()
                        .filter(|it| it.2)
                        .for_each(|(from, to, _)| kernel.cut(from, to));
                }
            }
        }
    }

    /// Cuts a node off from the other nodes, and leaves its links to the proxies alone.
    pub(super) fn isolate(&self, host: HostId) {
        let kernel = self.world.kernel;
        tracing::info!("isolates {}", kernel.name(host));
        for other in self.world.members().into_iter().filter(|other| *other != host) {
            kernel.cut(host, other);
            kernel.cut(other, host);
        }
    }

    fn slow_network(&mut self) {
        self.world.kernel.slow_network(Duration::from_millis(self.rng.u64(1..30)));
    }

    /// Undoes every fault, and waits for the cluster to be whole.
    pub(super) fn heal(&mut self) -> Result<(), Finding> {
        let world = self.world;
        tracing::info!("heals");
        world.kernel.heal_network();
        for host in [world.members(), world.proxies.clone()].concat() {
            world.kernel.set_disk_full(host, false);
            match world.kernel.status(host) {
                Status::Running => {}
                Status::Frozen => world.kernel.thaw(host),
                Status::Stopped | Status::PoweredOff => world.start(host),
            }
        }
        world.wait_for("waiting for a slot move to end", || {
            let stages =
                world.members().into_iter().filter_map(|host| world.ask(host, "CLUSTER MOVES"));
            let running = ["connecting", "copying", "following", "paused", "switching", "cleaning"];
            let moves = stages.map(|moves| show(&moves)).collect::<String>();
            let is_running = running.iter().any(|stage| moves.contains(&format!("stage, {stage}")));
            if is_running { Err(moves) } else { Ok(()) }
        })?;
        world.await_health().map(drop)
    }

    fn fail_over(&mut self, view: &Topology) -> Result<(), Finding> {
        let Some((_, replica)) = self.pick_node(view, |node| !node.is_master()) else {
            return Ok(());
        };
        self.world.order(replica, "CLUSTER FAILOVER").map(drop)
    }

    fn move_slots(&mut self, view: &Topology) -> Result<(), Finding> {
        let no_master = || Finding { kind: Kind::Hang, detail: "a shard has no master".into() };
        let (source, host) =
            self.pick_node(view, |node| node.slots.len() > 1).ok_or_else(no_master)?;
        let is_target = |node: &Node| node.is_master() && node.id != source.id;
        let (target, _) = self.pick_node(view, is_target).ok_or_else(no_master)?;
        // A master keeps a slot at least, or it would become a replica.
        let owned = Vec::from_iter(source.slots.iter().skip(1));
        let moved = &owned[self.rng.usize(..owned.len().div_ceil(2))..];
        let moved = slotmesh_protocol::slot::SlotSet::from_iter(
            moved[..moved.len().div_ceil(2)].iter().copied(),
        );
        let range = |(first, last): (Slot, Slot)| format!(" {first} {last}");
        let ranges: String = moved.ranges().map(range).collect();
        // There is little data, so on a fast network a move is over before a client has written.
        if self.rng.bool() {
            self.slow_network();
        }
        self.world.order(host, &format!("CLUSTER MOVESLOTS {} SLOTS{ranges}", target.id))?;
        if self.world.setup.harshness > Harshness::Maintenance && self.rng.bool() {
            self.strike_at(&MOVE_STEPS);
        }
        Ok(())
    }

    fn replace_replica(&mut self, view: &Topology) -> Result<(), Finding> {
        let world = self.world;
        let Some((old, old_host)) = self.pick_node(view, |node| !node.is_master()) else {
            return Ok(());
        };
        let master = old.master_id.and_then(|id| world.host_of(view.node(id)?));
        let Some(master) = master else { return Ok(()) };
        let new_host = world.add_node();
        world.order(new_host, &format!("CLUSTER MEET {} {PORT}", master.ip()))?;
        world.replicate(new_host, master)?;
        world.await_health()?;
        world.nodes.borrow_mut().retain(|host| *host != old_host);
        world.ask(old_host, "SHUTDOWN NOSAVE");
        for host in world.members() {
            // A node that has heard of it from another no longer knows the ID, and says so.
            world.ask(host, &format!("CLUSTER FORGET {}", old.id));
        }
        Ok(())
    }
}
