//! Forms a cluster, and waits for its nodes to agree.

use slotmesh_core::slot::{SLOT_COUNT, Slot, SlotSet};
use slotmesh_core::topology::Epoch;

use crate::checks::Violation;
use crate::world::World;

/// Between two looks at whether something has come about.
pub(crate) const STEP_MS: u64 = 100;

impl World {
    /// Makes the first `masters` hosts masters and the rest their replicas, as redis-cli would.
    /// Returns how long it took from the first MEET until all agreed.
    pub(crate) fn form(&mut self, masters: usize, presets_epochs: bool) -> Result<u64, Violation> {
        let (start_ms, first) = (self.now_ms, self.hosts[0].ip);
        for index in 0..self.hosts.len() {
            let in_share = |slot: &Slot| slot.index() * masters / SLOT_COUNT == index;
            let slots: SlotSet = Slot::all().filter(in_share).collect();
            self.drive(index, |cluster| {
                if presets_epochs {
                    cluster.set_config_epoch(Epoch(index as u64 + 1)).expect("the node is new");
                }
                cluster.add_slots(&slots).expect("the node is new");
                if index > 0 {
                    cluster.meet(first, cluster.settings().port, cluster.settings().bus_port);
                }
            });
        }
        let mut waiting: Vec<usize> = (masters..self.hosts.len()).collect();
        self.run_until(STEP_MS, self.patience_ms(), |world| {
            waiting.retain(|&index| {
                let master = world.hosts[index % masters].id;
                world.drive(index, |cluster| cluster.replicate(master)) != Some(Ok(()))
            });
            waiting.first().map_or(Ok(()), |index| Err(format!("#{index} has not met its master")))
        })?;
        self.converge()?;
        Ok(self.now_ms - start_ms)
    }

    pub(crate) fn timeout_ms(&self) -> u64 {
        self.hosts[0].settings.node_timeout_ms
    }

    /// Long enough for a manual failover's pause to end, and a few timeouts after it.
    pub(crate) fn patience_ms(&self) -> u64 {
        12_000 + 6 * self.timeout_ms()
    }

    pub(crate) fn converge(&mut self) -> Result<(), Violation> {
        self.run_until(STEP_MS, self.patience_ms(), |world| world.agreement())?;
        self.check_writes()
    }
}
