//! Runs a plan, step by step.

mod key_by_key;
mod meeting;
mod membership;
mod syncing;
mod whole;

use std::time::Instant;

use slotmesh_protocol::topology::{NodeId, Topology};

use super::control::{PATIENCE, Wait, remaining_ms};
use super::{Control, Error, Peer, Plan, Progress, SlotMove, Step, Way};
use crate::member::{Access, Member};

/// Weights for estimating progress, as the number of bytes that would take as long to move: the
/// fixed cost of a step, and that of each slot in a key-by-key move.
const STEP_EFFORT: f64 = 4e6;
const SLOT_EFFORT: f64 = 1e5;

impl Plan {
    /// Returns once every node that answered the survey knows of the result, and new replicas
    /// have synced.
    ///
    /// Dropping the future is as safe as killing the process: a move goes on or stays open, until
    /// the request is made again.
    pub async fn run(&self, access: &Access, control: &Control) -> Result<(), Error> {
        let efforts = Vec::from_iter(self.steps.iter().map(|step| self.effort(step)));
        let (mut plan, started) = (self.clone(), Instant::now());
        for step in 0..self.steps.len() {
            control.check()?;
            let run = Run { plan: &plan, access, control, efforts: &efforts, step, started };
            run.report(0.0, "");
            if let Some((old, new)) = run.take(&plan.steps[step]).await? {
                plan.rename(old, new);
            }
        }
        let step = self.steps.len().saturating_sub(1);
        let run = Run { plan: &plan, access, control, efforts: &efforts, step, started };
        if !plan.forms_cluster() {
            syncing::await_new_replicas(&run).await?;
        }
        run.report(1.0, "done");
        Ok(())
    }

    fn effort(&self, step: &Step) -> f64 {
        let Step::Move(SlotMove { slots, way, bytes, .. }) = step else { return STEP_EFFORT };
        let slots = if *way == Way::KeyByKey { slots.len() } else { 0 };
        // Under a low limit, the bytes take all the time.
        let slowness = self.rate.map_or(1.0, |rate| (10.0 * STEP_EFFORT / rate as f64).max(1.0));
        STEP_EFFORT + slots as f64 * SLOT_EFFORT + *bytes as f64 * slowness
    }
}

struct Run<'a> {
    plan: &'a Plan,
    access: &'a Access,
    control: &'a Control,
    efforts: &'a [f64],
    step: usize,
    started: Instant,
}

impl Run<'_> {
    /// Gives a node's old and new ID, if the step has changed one.
    async fn take(&self, step: &Step) -> Result<Option<(NodeId, NodeId)>, Error> {
        let outcome = match step {
            Step::Renew { node } => return Ok(Some((node.id, meeting::renew(self, node).await?))),
            Step::Assign { slots, to } => membership::assign(self, slots, to).await,
            Step::CopyFunctions { from, to } => membership::copy_functions(self, from, to).await,
            Step::Meet { nodes } => meeting::meet(self, nodes).await,
            Step::Replicate { node, master } => membership::replicate(self, node, master).await,
            Step::Move(step) => {
                match step.way {
                    Way::Whole => whole::run(self, step).await?,
                    Way::KeyByKey => key_by_key::run(self, step).await?,
                }
                let has_them = |view: &Topology| {
                    view.node(step.to.id).is_some_and(|to| step.slots.without(&to.slots).is_empty())
                };
                self.await_views(1.0, "the new owner", &has_them).await
            }
            Step::Close { slots, node, owner } => key_by_key::close(self, slots, node, owner).await,
            Step::Promote { node, master, urgency } => {
                membership::promote(self, node, master, *urgency).await
            }
            Step::Remove { node } => membership::remove(self, node).await,
            Step::Settle => membership::settle(self).await,
        };
        outcome.map(|()| None)
    }

    /// `part` is how much of the running step is done, from 0 to 1.
    fn report(&self, part: f64, doing: &str) {
        self.control.report(&self.progress(part, doing));
    }

    fn progress(&self, part: f64, doing: &str) -> Progress {
        let running = self.efforts.get(self.step).map_or(0.0, |it| it * part.clamp(0.0, 1.0));
        let done = self.efforts[..self.step].iter().sum::<f64>() + running;
        let (total, elapsed) = (self.efforts.iter().sum::<f64>(), self.started.elapsed());
        Progress {
            step: self.step,
            doing: doing.into(),
            fraction: if total > 0.0 { done / total } else { 1.0 },
            elapsed_ms: elapsed.as_millis() as u64,
            remaining_ms: remaining_ms(elapsed, done, total - done),
        }
    }

    /// Connects, and makes sure that it is still the node that was planned with.
    async fn connect(&self, peer: &Peer) -> Result<Member, Error> {
        Ok(peer.connect(self.access).await?)
    }

    async fn connect_members(&self) -> Result<Vec<Member>, Error> {
        let attempts = Vec::from_iter(self.plan.members.iter().map(|peer| self.connect(peer)));
        futures_util::future::try_join_all(attempts).await
    }

    /// Reports an obstacle and waits a moment, unless the operation is cancelled or out of time.
    async fn pause(&self, wait: &Wait, part: f64, obstacle: String) -> Result<(), Error> {
        self.control.check()?;
        self.report(part, &obstacle);
        wait.pause(obstacle).await
    }

    /// Waits until each member's view shows a change. One that has died or left is passed over.
    async fn await_views(
        &self,
        part: f64,
        change: &str,
        shows: &(impl Fn(&Topology) -> bool + Sync),
    ) -> Result<(), Error> {
        let wait = Wait::up_to(PATIENCE);
        for peer in &self.plan.members {
            let Ok(mut member) = self.connect(peer).await else { continue };
            while member
                .topology()
                .await
                .is_ok_and(|(view, _)| view.nodes.len() > 1 && !shows(&view))
            {
                self.pause(&wait, part, format!("{peer} has not heard of {change}")).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Request;

    #[tokio::test]
    async fn an_operation_can_be_spawned_and_a_cancelled_one_takes_no_step() {
        let (access, control) = (Access::default(), Control::default());
        control.cancel();
        let outcomes = tokio::spawn(async move {
            let plan = Plan { steps: vec![Step::Settle], ..Plan::default() };
            let planned = Request::Fix { abandon_failed: false }.plan(&[], &access).await;
            (planned, plan.run(&access, &control).await)
        });
        assert!(matches!(outcomes.await, Ok((Err(Error::Refused(_)), Err(Error::Cancelled)))));
    }
}
