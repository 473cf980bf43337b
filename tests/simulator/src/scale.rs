//! How a large cluster behaves with default settings, on a network with a delay of 1 ms.

use slotmesh_cluster::{Settings, State};

use crate::checks::Violation;
use crate::world::{Options, World};

const QUIET_MS: u64 = 15_000;

/// Measurements in virtual time.
#[derive(Clone, Copy, Debug)]
pub struct Figures {
    /// From the first MEET until every node has every role and slot right.
    pub converge_ms: u64,
    /// Sent by each node, on average, while nothing happens.
    pub bus_bytes_per_second: u64,
    /// From the death of a master's process until its replica serves.
    pub killed_failover_ms: u64,
    /// The same, for a master that is frozen.
    pub frozen_failover_ms: u64,
}

/// Measures a cluster of this many nodes, half of them masters. It needs at least six.
pub fn measure(nodes: usize, seed: u64) -> Result<Figures, Violation> {
    let mut world = World::new(seed, Options::default());
    world.has_disks = false;
    for _ in 0..nodes {
        world.add_host(Settings::default(), 1000);
        // Nodes do not tick in step.
        world.run_for(u64::from(world.hosts.len() < 100))?;
    }
    let converge_ms = world.form(nodes / 2, true)?;
    world.run_for(QUIET_MS)?;
    world.bytes_sent = Some(0);
    world.run_for(QUIET_MS)?;
    let bytes = world.bytes_sent.take().unwrap_or_default();
    Ok(Figures {
        converge_ms,
        bus_bytes_per_second: bytes * 1000 / QUIET_MS / nodes as u64,
        killed_failover_ms: world.time_failover(1, World::kill)?,
        frozen_failover_ms: world.time_failover(2, World::freeze)?,
    })
}

impl World {
    /// Returns how long after a fault a master's slots are served by another node.
    pub(crate) fn time_failover(
        &mut self,
        master: usize,
        fault: fn(&mut World, usize),
    ) -> Result<u64, Violation> {
        let slots = self.hosts[master].process.as_ref().map(|it| it.cluster.myself().slots());
        let slot = slots.and_then(|slots| slots.iter().next()).unwrap_or_default();
        fault(self, master);
        let time_ms = self.run_until(1, self.patience_ms(), |world| {
            let others = world.hosts.iter().enumerate().filter(|&(index, _)| index != master);
            let mut clusters = others.filter_map(|(_, host)| Some(&host.awake()?.cluster));
            let served = clusters.any(|cluster| cluster.owns(slot) && cluster.state() == State::Up);
            if served { Ok(()) } else { Err(format!("slot {slot} is not served")) }
        })?;
        self.run_for(1000)?;
        Ok(time_ms)
    }
}
