//! The things that go wrong, and their undoing.

use slotmesh_cluster::{Cluster, FailoverMode};

use crate::checks::Violation;
use crate::host::{self, Process};
use crate::network::Weather;
use crate::world::{Sabotage, World};

/// How much of its data a node finds when it starts again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Disk {
    Whole,
    Stale,
    Empty,
}

impl World {
    /// SIGKILL. The kernel closes the process's connections, and refuses new ones.
    pub(crate) fn kill(&mut self, index: usize) {
        let Some(process) = self.hosts[index].process.take() else { return };
        self.trace(index, "* process ends");
        self.hosts[index].saved_divergence = process.replication.diverged_until_ms.is_some();
        self.hosts[index].saved_log = process.replication.log;
        for end in self.network.ends_of(index) {
            self.hang_up(end);
        }
        for packet in process.frozen.into_iter().flatten() {
            self.refuse(index, packet);
        }
    }

    /// SIGTERM.
    pub(crate) fn stop(&mut self, index: usize) {
        self.trace(index, "* asked to stop");
        if let Some(process) = self.hosts[index].awake_mut() {
            process.stopping = true;
            self.drive(index, Cluster::leave);
        }
    }

    pub(crate) fn start(&mut self, index: usize, disk: Disk) {
        if self.hosts[index].process.is_some() {
            return;
        }
        self.trace(index, format_args!("* starts, with its data {disk:?}"));
        let host = &mut self.hosts[index];
        let mut log = std::mem::take(&mut host.saved_log);
        log.truncate(match disk {
            Disk::Whole => log.len(),
            Disk::Stale => self.rng.usize(..=log.len()),
            Disk::Empty => 0,
        });
        let (settings, clock) = (host.settings.clone(), host.clock(self.now_ms));
        match Cluster::restore(&host.nodes_file, settings, clock, self.rng.u64(..)) {
            Ok(cluster) => host.process = Some(Process::new(cluster, log)),
            Err(error) => self.checks.fail(Violation::BadNodesFile(host.id, error.to_string())),
        }
        // An older file is from before the write that failed.
        let has_diverged = host.saved_divergence && disk == Disk::Whole;
        if let Some(process) = host.process.as_mut().filter(|_| has_diverged) {
            process.replication.diverged_until_ms = Some(self.now_ms);
        }
        host.run += 1;
        self.drive(index, |_| ());
    }

    /// A linked replica fails to apply its next write, and backs off for this long.
    pub(crate) fn diverge(&mut self, index: usize, backoff_ms: u64) {
        let process = self.hosts[index].awake_mut().filter(|it| it.replication.linked);
        let Some(Process { replication, .. }) = process else { return };
        (replication.linked, replication.diverged_until_ms) =
            (false, Some(self.now_ms + backoff_ms));
        replication.hides_divergence = self.options.sabotage == Some(Sabotage::HideDivergence);
        self.trace(index, "* cannot apply a write");
        self.drive(index, |_| ());
    }

    /// Moves a host whose node is down to an address that nobody has had.
    pub(crate) fn readdress(&mut self, index: usize) {
        if self.hosts[index].process.is_none() {
            self.hosts[index].ip = host::ip(self.network.addresses.len() as u32);
            self.network.addresses.insert(self.hosts[index].ip, index);
            self.trace(index, format_args!("* moves to {}", self.hosts[index].ip));
        }
    }

    /// SIGSTOP.
    pub(crate) fn freeze(&mut self, index: usize) {
        self.trace(index, "* frozen");
        if let Some(process) = &mut self.hosts[index].process {
            process.frozen.get_or_insert_default();
        }
    }

    pub(crate) fn thaw(&mut self, index: usize) {
        let Some(held) = self.hosts[index].process.as_mut().and_then(|it| it.frozen.take()) else {
            return;
        };
        self.trace(index, "* thaws");
        // Its clients are served first, before it has read any news.
        self.drive(index, |_| ());
        self.move_data(index);
        held.into_iter().for_each(|packet| self.deliver(index, packet));
    }

    /// Blocks packets from `inside` to all other hosts, or to `inside`, or both.
    pub(crate) fn partition(&mut self, inside: &[usize], outward: bool, inward: bool) {
        for &host in inside {
            self.trace(host, format_args!("* cut off (outward {outward}, inward {inward})"));
            for other in (0..self.hosts.len()).filter(|other| !inside.contains(other)) {
                if outward {
                    self.network.block(host, other);
                }
                if inward {
                    self.network.block(other, host);
                }
            }
        }
    }

    pub(crate) fn sever(&mut self, a: usize, b: usize) {
        self.trace(a, format_args!("* cut off from #{b}"));
        self.network.block(a, b);
        self.network.block(b, a);
    }

    pub(crate) fn heal_network(&mut self) {
        self.trace(0, "* the network heals");
        self.network.weather = Weather::FAIR;
        for flight in self.network.heal() {
            self.arrive(flight);
        }
    }

    pub(crate) fn fail_over(&mut self, index: usize, mode: FailoverMode) {
        if self.drive(index, |cluster| cluster.failover(mode)) == Some(Ok(())) {
            self.trace(index, format_args!("* CLUSTER FAILOVER {mode:?}"));
        }
    }

    /// Ends every fault.
    pub(crate) fn heal(&mut self, disk: Disk) {
        self.heal_network();
        for index in 0..self.hosts.len() {
            self.thaw(index);
            if self.hosts[index].process.as_ref().is_some_and(|process| process.stopping) {
                self.kill(index);
            }
            self.start(index, disk);
        }
    }
}
