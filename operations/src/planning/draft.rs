//! A plan that moves slots, while it is being made.

use std::collections::BTreeMap;

use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::NodeId;

use super::balance::{self, Share};
use super::strays::{closings, destination, holdings, marks};
use crate::survey::Surveyed;
use crate::usage::{Usage, count_keys};
use crate::{Error, Measure, Plan, ProblemKind, SlotMove, Slots, Step, Survey, Way, refuse, size};

/// More than this is moved in several steps, so that a cancelled plan loses little.
const STEP_BYTES: u64 = 1 << 30;

/// An unfinished plan, and the owner of each slot after the steps added so far.
pub(super) struct Draft<'a> {
    pub(super) survey: &'a Survey,
    pub(super) plan: Plan,
    pub(super) usage: Usage,
    /// The masters that answered.
    pub(super) owners: Vec<(&'a Surveyed, Slots)>,
}

impl<'a> Draft<'a> {
    /// Begins with the moves that an earlier run left unfinished.
    pub(super) async fn resume(survey: &'a Survey, usage: Usage) -> Result<Self, Error> {
        let owners = survey.masters().map(|it| (it, Slots::from(&it.node.slots))).collect();
        let mut draft = Draft { survey, plan: survey.empty_plan(), usage, owners };
        for source in survey.masters() {
            if let Some(running) = &source.answered()?.running
                && let Some(target) = survey.masters().find(|it| it.node.id == running.target)
            {
                draft.push(running.slots.clone(), source, target, Way::Whole);
            }
        }
        draft.close_open_slots().await?;
        Ok(draft)
    }

    /// Finishes each move by key that can be finished, and then gathers stray keys at the owner.
    async fn close_open_slots(&mut self) -> Result<(), Error> {
        let survey = self.survey;
        let open = survey.masters().flat_map(|it| marks(&it.node));
        let open = Slots::from_iter(open.filter(|&slot| self.owner(slot).is_some()));
        let holdings = holdings(survey, &open).await?;
        let (mut moves, mut strays) = (BTreeMap::<_, Slots>::new(), BTreeMap::<_, Slots>::new());
        for (index, slot) in open.iter().enumerate() {
            let Some(owner) = self.owner(slot) else { continue };
            let (from, to) =
                (owner.node.id, destination(survey, owner, slot)?.unwrap_or(owner).node.id);
            if from != to {
                moves.entry((from, to)).or_default().insert(slot);
            }
            for (Surveyed { node, .. }, counts) in &holdings {
                let is_moving = from != to && [from, to].contains(&node.id);
                let has_strays = node.id != to && counts[index] > 0;
                if !is_moving && (has_strays || marks(node).any(|marked| marked == slot)) {
                    strays.entry((node.id, to)).or_default().insert(slot);
                }
            }
        }
        for ((from, to), slots) in moves {
            self.push(slots, survey.find(from.as_str())?, survey.find(to.as_str())?, Way::KeyByKey);
        }
        self.plan.steps.extend(closings(survey, strays));
        Ok(())
    }

    /// As [`Self::resume`], for a cluster that is healthy enough for slots to move.
    pub(super) async fn begin(survey: &'a Survey, measure: Measure) -> Result<Self, Error> {
        let blocks = |kind| matches!(kind, ProblemKind::Unserved | ProblemKind::Disagreement);
        if let Some(problem) = survey.problems().into_iter().find(|it| blocks(it.kind)) {
            refuse!("{}; `slotmesh cluster check` says more", problem.message);
        }
        let usage = match measure {
            Measure::Traffic => Usage::sample(survey).await?,
            _ => Usage::read(survey).await?,
        };
        Self::resume(survey, usage).await
    }

    pub(super) fn owner(&self, slot: Slot) -> Option<&'a Surveyed> {
        self.owners.iter().find(|(_, slots)| slots.contains(slot)).map(|(owner, _)| *owner)
    }

    pub(super) fn held(&self) -> Vec<usize> {
        self.owners.iter().map(|(_, slots)| slots.len()).collect()
    }

    pub(super) fn index_of(&self, master: &Surveyed) -> Result<usize, Error> {
        master.answered()?;
        match self.owners.iter().position(|(owner, _)| owner.node.id == master.node.id) {
            Some(index) => Ok(index),
            None => {
                refuse!("{} is a replica, and only a master can own slots", master.node.address)
            }
        }
    }

    /// Adds one step.
    pub(super) fn push(&mut self, slots: Slots, from: &Surveyed, to: &Surveyed, way: Way) {
        for (owner, owned) in &mut self.owners {
            if owner.node.id == to.node.id {
                owned.extend(slots.iter());
            } else {
                *owned = owned.without(&slots);
            }
        }
        let usage = || slots.iter().map(|slot| self.usage.of(slot));
        let keys = usage().map(|it| it.keys).fold(0, u64::saturating_add);
        let bytes = usage().map(|it| it.bytes).fold(0, u64::saturating_add);
        let (from, to) = ((&from.node).into(), (&to.node).into());
        self.plan.steps.push(Step::Move(SlotMove { slots, from, to, way, keys, bytes }));
    }

    /// Adds the steps that bring `wanted` to the master at `index`, from whoever has them.
    pub(super) fn gather(&mut self, wanted: &Slots, index: usize) {
        let to = self.owners[index].0;
        let is_ours = |it: &Surveyed| it.answer.as_ref().is_ok_and(|it| it.info.is_slotmesh());
        let others = self.owners.iter().filter(|(from, _)| from.node.id != to.node.id);
        for (from, slots) in Vec::from_iter(others.map(|(from, it)| (*from, wanted.within(it)))) {
            let way = if is_ours(from) && is_ours(to) { Way::Whole } else { Way::KeyByKey };
            let (mut part, mut bytes, last) = (Slots::default(), 0_u64, slots.iter().last());
            for slot in slots.iter() {
                part.insert(slot);
                bytes = bytes.saturating_add(self.usage.of(slot).bytes);
                if bytes >= STEP_BYTES || Some(slot) == last {
                    self.push(std::mem::take(&mut part), from, to, way);
                    bytes = 0;
                }
            }
        }
    }

    pub(super) fn even_out(&mut self, goals: Vec<f64>, load: &impl Fn(Slot) -> f64) {
        let share =
            |((_, slots), goal): (&(_, Slots), f64)| Share { slots: (**slots).clone(), goal };
        let mut shares = Vec::from_iter(self.owners.iter().zip(goals).map(share));
        balance::even_out(&mut shares, load);
        for (index, share) in shares.iter().enumerate() {
            self.gather(&Slots::from(&share.slots), index);
        }
    }

    /// The plan, unless a target cannot hold what it would be sent.
    pub(super) async fn finish(self) -> Result<Plan, Error> {
        let mut incoming = BTreeMap::<NodeId, u64>::new();
        for step in &self.plan.steps {
            let Step::Move(step) = step else { continue };
            let (from, to) =
                (self.survey.find(step.from.id.as_str())?, self.survey.find(step.to.id.as_str())?);
            // A move that is running has passed this check, and part of it has arrived.
            if from.answered()?.running.as_ref().is_none_or(|it| it.slots != step.slots) {
                let bytes = incoming.entry(step.to.id).or_default();
                *bytes = bytes.saturating_add(step.bytes);
                check_memory(to, *bytes)?;
            }
            check_databases(self.survey, &step.slots, from, to).await?;
        }
        Ok(self.plan)
    }
}

fn check_memory(target: &Surveyed, bytes: u64) -> Result<(), Error> {
    match target.answered()?.info.free_memory() {
        Some(free) if free < bytes => refuse!(
            "{} lacks the memory: it would be sent about {}, and has {} free",
            target.node.address,
            size(bytes),
            size(free)
        ),
        _ => Ok(()),
    }
}

/// In cluster mode Redis has only database 0, while a slotmesh node has as many as `databases`.
async fn check_databases(
    survey: &Survey,
    slots: &Slots,
    from: &Surveyed,
    to: &Surveyed,
) -> Result<(), Error> {
    for db in from.answered()?.info.databases().into_iter().rev().filter(|&db| db > 0) {
        if survey.connect(&to.node).await?.select(db).await.is_ok() {
            break;
        }
        let counts = count_keys(&mut survey.connect(&from.node).await?, slots, &[db]).await?;
        if let Some((slot, _)) = slots.iter().zip(counts).find(|(_, count)| *count > 0) {
            refuse!("slot {slot} has keys in database {db}, which {} lacks", to.node.address);
        }
    }
    Ok(())
}
