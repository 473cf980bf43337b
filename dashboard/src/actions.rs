//! Operations that are asked for over HTTP: previewed as a plan, then run one at a time.
//!
//! What runs is the very plan that was shown, and only while the cluster is still laid out as it
//! was then.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::Serialize;
use slotmesh_protocol::clock::unix_ms;
use tokio::sync::{mpsc, watch};

use crate::observe::{Change, ClusterView, Kind, NodeView, Pictures, Severity};
use slotmesh_operations::member::Access;
use slotmesh_operations::{Control, Error, Measure, Plan, Progress, Request, Seeds, Step};

const MAX_PLANS: usize = 16;
const PLAN_LIFETIME: Duration = Duration::from_secs(600);
/// How many operations are listed.
const MAX_OPERATIONS: usize = 20;

/// Why a request was not carried out. Nothing was changed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}")]
    Unplannable(String),
    #[error("there is no such plan, or it has expired; preview it again")]
    UnknownPlan,
    #[error("the cluster has changed since this plan was made; preview it again")]
    Outdated,
    #[error("another operation is running")]
    Busy,
    #[error("there is no such operation")]
    UnknownOperation,
}

/// A plan, as it is shown.
#[derive(Clone, Serialize)]
pub(crate) struct Preview {
    /// It is the operation's too, once the plan runs.
    id: String,
    title: String,
    steps: Vec<Described>,
    warnings: Vec<String>,
}

#[derive(Clone, Serialize)]
struct Described {
    text: String,
    #[serde(flatten)]
    step: Step,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Stage {
    Running,
    Cancelling,
    Done,
    Cancelled,
    Failed,
}

#[derive(Clone, Serialize)]
pub(crate) struct Operation {
    #[serde(flatten)]
    preview: Preview,
    state: Stage,
    started_at_ms: u64,
    ended_at_ms: Option<u64>,
    progress: Option<Progress>,
    error: Option<String>,
}

struct Pending {
    made: Instant,
    preview: Preview,
    plan: Plan,
}

struct Started {
    operation: Operation,
    control: Control,
    progress: watch::Receiver<Option<Progress>>,
}

impl Started {
    fn describe(&self) -> Operation {
        Operation { progress: self.progress.borrow().clone(), ..self.operation.clone() }
    }
}

/// The newest first.
#[derive(Default)]
struct Ledger {
    plans: VecDeque<Pending>,
    plans_made: u64,
    started: VecDeque<Started>,
}

impl Ledger {
    fn started(&mut self, id: &str) -> Result<&mut Started, Refusal> {
        let found = self.started.iter_mut().find(|it| it.operation.preview.id == id);
        found.ok_or(Refusal::UnknownOperation)
    }

    /// Where a plan that may start now is.
    fn ready_plan(&self, id: &str) -> Result<usize, Refusal> {
        if self.started.iter().any(|it| it.operation.ended_at_ms.is_none()) {
            return Err(Refusal::Busy);
        }
        let is_it = |it: &Pending| it.preview.id == id && it.made.elapsed() < PLAN_LIFETIME;
        self.plans.iter().position(is_it).ok_or(Refusal::UnknownPlan)
    }
}

pub(crate) struct Actions {
    pictures: Pictures,
    /// With the polls' timeout, where a frozen node must not keep the operator waiting.
    brisk: Access,
    patient: Access,
    timeline: mpsc::Sender<Change>,
    ledger: Mutex<Ledger>,
}

impl Actions {
    pub fn new(pictures: Pictures, brisk: Access, timeline: mpsc::Sender<Change>) -> Self {
        let patient = Access { timeout: Access::default().timeout, ..brisk.clone() };
        Self { pictures, brisk, patient, timeline, ledger: Mutex::default() }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `rate` limits slot moves, in bytes per second.
    pub async fn plan(&self, request: Request, rate: Option<u64>) -> Result<Preview, Refusal> {
        let picture = self.pictures.borrow().clone();
        let title = title(&request, &picture.cluster)?;
        let answering = picture.cluster.nodes.iter().filter(|node| node.stats.is_some());
        let seeds = Vec::from_iter(answering.filter_map(NodeView::peer));
        if seeds.is_empty() {
            return Err(Refusal::Unplannable("no node answers".into()));
        }
        let is_urgent = matches!(request, Request::Failover { .. });
        let access = if is_urgent { &self.brisk } else { &self.patient };
        let mut plan = request.plan_from(Seeds::Nodes(&seeds), access).await?;
        plan.rate = rate;

        let mut ledger = self.ledger();
        ledger.plans_made += 1;
        let describe = |step: &Step| Described { text: step.to_string(), step: step.clone() };
        let preview = Preview {
            // With the time in it, an ID from before a restart names no other plan.
            id: format!("{}-{}", unix_ms(), ledger.plans_made),
            title,
            steps: plan.steps.iter().map(describe).collect(),
            warnings: plan.warnings.clone(),
        };
        ledger.plans.push_front(Pending { made: Instant::now(), preview: preview.clone(), plan });
        ledger.plans.truncate(MAX_PLANS);
        Ok(preview)
    }

    pub async fn start(self: &Arc<Self>, id: &str) -> Result<Operation, Refusal> {
        let plan = {
            let ledger = self.ledger();
            ledger.plans[ledger.ready_plan(id)?].plan.clone()
        };
        if !plan.is_current(&self.brisk).await? {
            return Err(Refusal::Outdated);
        }
        let mut ledger = self.ledger();
        let index = ledger.ready_plan(id)?;
        let preview = ledger.plans.remove(index).ok_or(Refusal::UnknownPlan)?.preview;
        self.tell(Severity::Info, format!("An operator started: {}", preview.title));
        let (reports, progress) = watch::channel(None);
        let control = Control::new(move |it: &Progress| _ = reports.send_replace(Some(it.clone())));
        let operation = Operation {
            preview,
            state: Stage::Running,
            started_at_ms: unix_ms(),
            ended_at_ms: None,
            progress: None,
            error: None,
        };
        let started = Started { operation: operation.clone(), control: control.clone(), progress };
        ledger.started.push_front(started);
        ledger.started.truncate(MAX_OPERATIONS);
        let (actions, id) = (self.clone(), id.to_owned());
        tokio::spawn(async move { actions.end(&id, plan.run(&actions.patient, &control).await) });
        Ok(operation)
    }

    fn end(&self, id: &str, outcome: Result<(), Error>) {
        let mut ledger = self.ledger();
        let Ok(Started { operation, .. }) = ledger.started(id) else { return };
        let title = &operation.preview.title;
        let (state, severity, text) = match outcome {
            Ok(()) => (Stage::Done, Severity::Good, format!("Finished: {title}")),
            Err(Error::Cancelled) => {
                (Stage::Cancelled, Severity::Info, format!("An operator cancelled: {title}"))
            }
            Err(error) => {
                operation.error = Some(error.to_string());
                (Stage::Failed, Severity::Critical, format!("Failed: {title}: {error}"))
            }
        };
        (operation.state, operation.ended_at_ms) = (state, Some(unix_ms()));
        self.tell(severity, text);
    }

    /// One that has ended stays as it is.
    pub fn cancel(&self, id: &str) -> Result<Operation, Refusal> {
        let mut ledger = self.ledger();
        let started = ledger.started(id)?;
        if started.operation.state == Stage::Running {
            started.operation.state = Stage::Cancelling;
            started.control.cancel();
        }
        Ok(started.describe())
    }

    pub fn operations(&self) -> Vec<Operation> {
        self.ledger().started.iter().map(Started::describe).collect()
    }

    fn tell(&self, severity: Severity, text: String) {
        let change = Change { severity, at_ms: Some(unix_ms()), ..Change::new(Kind::Action, text) };
        if let Err(unsent) = self.timeline.try_send(change) {
            tracing::warn!("Not on the timeline: {}", unsent.into_inner().text.escape_debug());
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Refusal::Unplannable(error.to_string())
    }
}

fn title(request: &Request, cluster: &ClusterView) -> Result<String, Refusal> {
    let name = |name: &String| cluster.node(name).map_or(name, |node| &node.addr).clone();
    Ok(match request {
        Request::Create { .. } => {
            let advice =
                "the dashboard changes its own cluster; `slotmesh cluster create` makes one";
            return Err(Refusal::Unplannable(advice.into()));
        }
        Request::Fix { .. } => "Repair the slot map".into(),
        Request::AddNode { addr, .. } => format!("Add {addr}"),
        Request::DelNode { node } => format!("Drain and remove {}", name(node)),
        Request::Move { slots, to } => format!("Move slots {} to {}", slots.brief(), name(to)),
        Request::Rebalance { by, weights, .. } => match Vec::from_iter(weights)[..] {
            [(node, 0.0)] => format!("Drain {}", name(node)),
            _ => match by {
                Measure::Slots => "Rebalance by slots".into(),
                Measure::Memory => "Rebalance by memory".into(),
                Measure::Traffic => "Rebalance by traffic".into(),
            },
        },
        Request::Failover { to: Some(to), .. } => format!("Fail over to {}", name(to)),
        Request::Failover { from, .. } => {
            format!("Fail over from {}", from.as_ref().map(name).unwrap_or_default())
        }
    })
}
