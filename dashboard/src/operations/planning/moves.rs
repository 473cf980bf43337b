//! Plans that move slots: `move`, `rebalance`, and the draining of a node.

use std::collections::BTreeMap;

use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::NodeId;

use super::balance::{self, Share};
use super::fix;
use crate::operations::survey::Surveyed;
use crate::operations::usage::{Usage, count_keys};
use crate::operations::{
    Error, Measure, Plan, ProblemKind, SlotMove, Slots, Step, Survey, Way, refuse, size,
};

/// More than this is moved in several steps, so that a cancelled plan loses little.
const STEP_BYTES: u64 = 1 << 30;
/// Memory and traffic are estimates, which are not worth chasing to the last percent.
const DEFAULT_THRESHOLD_PERCENT: f64 = 5.0;

/// A plan in the making, and who owns what once its steps so far are done.
pub(super) struct Draft<'a> {
    pub(super) survey: &'a Survey,
    pub(super) plan: Plan,
    usage: Usage,
    /// The masters that answered.
    owners: Vec<(&'a Surveyed, Slots)>,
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
        fix::close_open_slots(&mut draft).await?;
        Ok(draft)
    }

    /// As [`Self::resume`], for a cluster that is well enough to move slots in.
    async fn begin(survey: &'a Survey, measure: Measure) -> Result<Self, Error> {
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

    fn held(&self) -> Vec<usize> {
        self.owners.iter().map(|(_, slots)| slots.len()).collect()
    }

    fn index_of(&self, master: &Surveyed) -> Result<usize, Error> {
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
    fn gather(&mut self, wanted: &Slots, index: usize) {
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

    fn even_out(&mut self, goals: Vec<f64>, load: &impl Fn(Slot) -> f64) {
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

/// In a cluster Redis has only database 0, and our nodes have as many as they are set to.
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

pub(super) async fn named(survey: &Survey, slots: &Slots, to: &str) -> Result<Plan, Error> {
    let to = survey.find(to)?;
    let mut draft = Draft::begin(survey, Measure::Slots).await?;
    draft.gather(slots, draft.index_of(to)?);
    draft.finish().await
}

/// Gives a master's slots to the others, those with the fewest first.
pub(super) async fn drain(survey: &Survey, master: &Surveyed) -> Result<Plan, Error> {
    let mut draft = Draft::begin(survey, Measure::Slots).await?;
    let leaving = draft.index_of(master)?;
    if draft.owners.len() == 1 {
        refuse!("{} is the only master, so its slots have nowhere to go", master.node.address);
    }
    draft.even_out(balance::drain_goals(&draft.held(), leaving), &|_| 1.0);
    draft.finish().await
}

pub(super) async fn rebalance(
    survey: &Survey,
    by: Measure,
    named_weights: &BTreeMap<String, f64>,
    threshold_percent: Option<f64>,
) -> Result<Plan, Error> {
    let usual = if by == Measure::Slots { 0.0 } else { DEFAULT_THRESHOLD_PERCENT };
    let threshold = threshold_percent.unwrap_or(usual) / 100.0;
    if !(0.0..=1.0).contains(&threshold) {
        refuse!("the threshold must be from 0 to 100 percent");
    }
    let mut draft = Draft::begin(survey, by).await?;
    let weights = weights(&draft, named_weights)?;
    let loads = Vec::from_iter(Slot::all().map(|slot| match by {
        Measure::Slots => 1.0,
        Measure::Memory => draft.usage.of(slot).bytes as f64,
        Measure::Traffic => draft.usage.of(slot).commands as f64,
    }));
    let load = |slot: Slot| loads[slot.index()];
    let goals = match (by, loads.iter().sum()) {
        (Measure::Slots, _) => balance::slot_goals(&draft.held(), &weights),
        (Measure::Memory, 0.0) => refuse!("the cluster holds no keys: rebalance by slots"),
        (Measure::Traffic, 0.0) => refuse!("the cluster has no traffic: rebalance by slots"),
        (_, total) => balance::proportional_goals(total, &weights),
    };
    let is_off = |((_, slots), &goal): (&(_, Slots), &f64)| {
        let distance = (slots.iter().map(load).sum::<f64>() - goal).abs();
        distance > goal * threshold || (goal == 0.0 && !slots.is_empty())
    };
    if draft.owners.iter().zip(&goals).any(is_off) {
        draft.even_out(goals, &load);
    }
    draft.finish().await
}

fn weights(draft: &Draft, named: &BTreeMap<String, f64>) -> Result<Vec<f64>, Error> {
    let mut weights = vec![1.0; draft.owners.len()];
    for (name, &weight) in named {
        if !(0.0..=1e6).contains(&weight) {
            refuse!("the weight of {name} must be from 0 to 1000000");
        }
        weights[draft.index_of(draft.survey.find(name)?)?] = weight;
    }
    if weights.iter().all(|&weight| weight == 0.0) {
        refuse!("every master has the weight 0, so the slots have nowhere to go");
    }
    Ok(weights)
}
