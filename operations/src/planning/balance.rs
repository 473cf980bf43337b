//! Chooses which slots go where, so that loads even out and little moves.
//!
//! Each master has a goal. Slots go only from one above its goal to one below, so none moves
//! twice. The few heavy slots are placed first, the heaviest first, as they even out most for
//! each slot moved. The rest are taken in runs from the top, which keeps ranges whole.

use slotmesh_protocol::slot::{Slot, SlotSet};

/// A slot counts as heavy if it has at least this fraction of an average master's load.
const HEAVY_SHARE: f64 = 0.01;

/// One master's slots, and the load that it should carry.
#[derive(Clone)]
pub(super) struct Share {
    pub(super) slots: SlotSet,
    pub(super) goal: f64,
}

/// The slot count for each master: whole numbers in proportion to `weights` that add up to the sum
/// of `held`. Masters that already hold more than their share are rounded up first.
pub(super) fn slot_goals(held: &[usize], weights: &[f64]) -> Vec<f64> {
    let total = held.iter().sum::<usize>() as f64;
    let exact = proportional_goals(total, weights);
    let mut goals = Vec::from_iter(exact.iter().map(|goal| goal.floor()));
    let mut order = Vec::from_iter((0..held.len()).filter(|&index| weights[index] > 0.0));
    order.sort_by_key(|&at| (exact[at] == goals[at], held[at] as f64 <= goals[at]));
    let spare = (total - goals.iter().sum::<f64>()) as usize;
    order.into_iter().take(spare).for_each(|index| goals[index] += 1.0);
    goals
}

pub(super) fn proportional_goals(total: f64, weights: &[f64]) -> Vec<f64> {
    let sum: f64 = weights.iter().sum();
    weights.iter().map(|weight| total * (weight / sum)).collect()
}

/// Slot counts after the slots of `leaving` have gone to those who have the fewest.
pub(super) fn drain_goals(held: &[usize], leaving: usize) -> Vec<f64> {
    let mut goals = held.to_vec();
    for _ in 0..std::mem::take(&mut goals[leaving]) {
        let others = (0..goals.len()).filter(|&index| index != leaving);
        if let Some(poorest) = others.min_by_key(|&index| goals[index]) {
            goals[poorest] += 1;
        }
    }
    goals.into_iter().map(|goal| goal as f64).collect()
}

/// Moves slots between the shares. One whose goal is zero ends up with none.
pub(super) fn even_out(shares: &mut [Share], load: &impl Fn(Slot) -> f64) {
    let excess = |share: &Share| share.slots.iter().map(load).sum::<f64>() - share.goal;
    let heavy = HEAVY_SHARE * shares.iter().map(|it| it.goal).sum::<f64>() / shares.len() as f64;
    let mut scales = Scales { excess: shares.iter().map(excess).collect(), shares, load };
    let is_donor = |&index: &usize| scales.excess[index] > 0.0 || scales.shares[index].goal == 0.0;
    let (donors, takers): (Vec<_>, Vec<_>) = (0..scales.shares.len()).partition(is_donor);
    for &donor in &donors {
        scales.place_heavy(donor, &takers, heavy.max(2.0));
    }
    for &donor in &donors {
        takers.iter().for_each(|&taker| scales.give_run(donor, taker));
        if scales.shares[donor].goal == 0.0 {
            scales.give_rest(donor);
        }
    }
}

struct Scales<'a, L> {
    shares: &'a mut [Share],
    /// By how much each share is above its goal.
    excess: Vec<f64>,
    load: &'a L,
}

impl<L: Fn(Slot) -> f64> Scales<'_, L> {
    fn place_heavy(&mut self, donor: usize, takers: &[usize], heavy: f64) {
        let load = self.load;
        let mut slots = self.slots_of(donor);
        slots.retain(|&slot| load(slot) >= heavy);
        slots.sort_by(|&a, &b| load(b).total_cmp(&load(a)));
        for slot in slots {
            let taker = self.neediest(takers.iter().copied());
            if let Some(taker) = taker.filter(|&taker| self.helps(slot, donor, taker)) {
                self.shift(slot, donor, taker);
            }
        }
    }

    /// A slot without load moves only if it lies between two slots that move.
    fn give_run(&mut self, donor: usize, taker: usize) {
        if self.excess[donor] <= 0.0 || self.excess[taker] >= 0.0 {
            return;
        }
        let mut idle: Option<Vec<Slot>> = None;
        for slot in self.slots_of(donor) {
            if (self.load)(slot) == 0.0 {
                idle.iter_mut().for_each(|idle| idle.push(slot));
            } else if self.helps(slot, donor, taker) {
                let run = idle.replace(Vec::new()).into_iter().flatten().chain([slot]);
                run.for_each(|slot| self.shift(slot, donor, taker));
            } else {
                idle = None;
            }
        }
    }

    fn give_rest(&mut self, donor: usize) {
        let stayers =
            Vec::from_iter((0..self.shares.len()).filter(|&at| self.shares[at].goal > 0.0));
        for slot in self.slots_of(donor) {
            if let Some(taker) = self.neediest(stayers.iter().copied()) {
                self.shift(slot, donor, taker);
            }
        }
    }

    /// From the top down.
    fn slots_of(&self, index: usize) -> Vec<Slot> {
        Vec::from_iter(self.shares[index].slots.iter()).into_iter().rev().collect()
    }

    fn neediest(&self, among: impl Iterator<Item = usize>) -> Option<usize> {
        among.min_by(|&a, &b| self.excess[a].total_cmp(&self.excess[b]))
    }

    /// Whether both end up closer to their goals.
    fn helps(&self, slot: Slot, donor: usize, taker: usize) -> bool {
        (self.load)(slot) < 2.0 * self.excess[donor].min(-self.excess[taker])
    }

    fn shift(&mut self, slot: Slot, donor: usize, taker: usize) {
        self.shares[donor].slots.remove(slot);
        self.shares[taker].slots.insert(slot);
        self.excess[donor] -= (self.load)(slot);
        self.excess[taker] += (self.load)(slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREE_AND_TWO: [usize; 5] = [5461, 5462, 5461, 0, 0];

    /// Evens out consecutive ranges of these sizes. Gives the result, and how many slots moved.
    fn run(held: &[usize], goals: Vec<f64>, load: impl Fn(Slot) -> f64) -> (Vec<SlotSet>, usize) {
        let mut slots = Slot::all();
        let share = |(&count, goal)| Share { slots: slots.by_ref().take(count).collect(), goal };
        let before = Vec::from_iter(held.iter().zip(goals).map(share));
        let mut after = before.clone();
        even_out(&mut after, &load);
        let lost =
            |(a, b): (&Share, &Share)| a.slots.iter().filter(|&s| !b.slots.contains(s)).count();
        let moved = before.iter().zip(&after).map(lost).sum();
        (after.into_iter().map(|share| share.slots).collect(), moved)
    }

    fn counts(sets: &[SlotSet]) -> Vec<usize> {
        sets.iter().map(SlotSet::len).collect()
    }

    #[test]
    fn new_masters_get_their_part_in_a_few_ranges_and_nothing_else_moves() {
        let (sets, moved) = run(&THREE_AND_TWO, slot_goals(&THREE_AND_TWO, &[1.0; 5]), |_| 1.0);
        assert_eq!((counts(&sets), moved), (vec![3277, 3277, 3277, 3277, 3276], 6553));
        assert!(sets.iter().all(|set| set.ranges().count() <= 2), "{sets:?}");
    }

    #[test]
    fn an_even_cluster_is_left_alone_whoever_has_the_odd_slot() {
        for held in [[5462, 5461, 5461], [5461, 5461, 5462]] {
            assert_eq!(run(&held, slot_goals(&held, &[1.0; 3]), |_| 1.0).1, 0);
        }
    }

    #[test]
    fn weights_set_the_parts_and_zero_drains() {
        let goals = slot_goals(&THREE_AND_TWO, &[2.0, 0.0, 1.0, 0.5, 0.5]);
        assert_eq!(counts(&run(&THREE_AND_TWO, goals, |_| 1.0).0), [8192, 0, 4096, 2048, 2048]);
    }

    #[test]
    fn a_drain_moves_only_the_leaving_slots_to_those_with_fewest() {
        let held = [10_000, 2000, 384, 4000];
        let (sets, moved) = run(&held, drain_goals(&held, 3), |_| 1.0);
        assert_eq!((counts(&sets), moved), (vec![10_000, 3192, 3192, 0], 4000));
    }

    #[test]
    fn hot_slots_move_before_many_cold_ones() {
        let load = |slot: Slot| if [7, 900].contains(&slot.get()) { 20_000.0 } else { 1.0 };
        let (sets, moved) = run(&[8192, 8192], proportional_goals(56_382.0, &[1.0; 2]), load);
        assert!(moved <= 2 && sets[1].contains(Slot::new(900).unwrap()), "{sets:?}");
    }

    #[test]
    fn a_slot_that_would_only_move_the_imbalance_stays_unless_its_master_is_drained() {
        let load = |slot: Slot| if slot.get() == 7 { 1000.0 } else { 0.0 };
        assert_eq!(run(&[8192, 8192], vec![500.0, 500.0], load).1, 0);
        assert_eq!(counts(&run(&[8192, 8192], vec![0.0, 1000.0], load).0), [0, 16384]);
    }
}
