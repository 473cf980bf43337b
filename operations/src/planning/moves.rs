//! Plans that move slots: `move`, `rebalance`, and the draining of a node.

use std::collections::BTreeMap;

use slotmesh_protocol::slot::Slot;

use super::balance;
use super::draft::Draft;
use crate::survey::Surveyed;
use crate::{Error, Measure, Plan, Slots, Survey, refuse};

/// Memory and traffic are estimates, which are not worth chasing to the last percent.
const DEFAULT_THRESHOLD_PERCENT: f64 = 5.0;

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
