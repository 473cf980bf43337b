//! `/metrics`, `/healthz` and `/readyz` on `metrics-listen`.
//!
//! HTTP and the encoding are done on other threads. They put a question to the node's thread,
//! which copies out its figures between two requests, so the request path shares nothing.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use slotmesh_net::poll::Waker;
use slotmesh_protocol::monitoring::{self, MetricFamily, Metrics, Probe};

use super::parts::PARTS;
use crate::Error;
use crate::node::Node;

const MAX_WAITING_QUESTIONS: usize = 16;
/// A node that is silent for this long is reported as such.
const PATIENCE: Duration = Duration::from_secs(2);

type Question = Box<dyn FnOnce(&Node) + Send>;

#[derive(Default)]
pub(super) struct Questions(Option<Receiver<Question>>);

struct NodeProbe {
    questions: SyncSender<Question>,
    waker: Arc<Waker>,
}

impl NodeProbe {
    fn ask<T: Send + 'static>(&self, read: fn(&Node) -> T) -> Option<T> {
        let (answer, answers) = sync_channel(1);
        self.questions.try_send(Box::new(move |node| drop(answer.send(read(node))))).ok()?;
        self.waker.wake().ok()?;
        slotmesh_host::thread::receive_within(&answers, PATIENCE).ok()
    }
}

impl Probe for NodeProbe {
    fn metrics(&self) -> Vec<MetricFamily> {
        let answer = self.ask(|node| {
            let mut metrics = Metrics::default();
            PARTS.iter().for_each(|part| (part.metrics)(node, &mut metrics));
            metrics
        });
        let responsive = f64::from(answer.is_some());
        let mut metrics = answer.unwrap_or_default();
        let help =
            "Whether the node's thread answered this scrape. If not, its figures are missing.";
        metrics.gauge("slotmesh_node_responsive", help, &[], responsive);
        metrics.finish()
    }

    fn ready(&self) -> Result<(), String> {
        let answer = self.ask(|node| PARTS.iter().try_for_each(|part| (part.ready)(node)));
        answer.unwrap_or_else(|| Err("the node's thread is not answering".into()))
    }
}

pub(super) fn start(node: &mut Node) -> Result<(), Error> {
    let Some(address) = node.settings.metrics_listen else { return Ok(()) };
    let refusal = |cause| Error::Listen { address, setting: "metrics-listen", cause };
    let (listener, address) = crate::host::listen_http(address).map_err(refusal)?;
    node.admin.metrics_address = Some(address);
    let (questions, inbox) = sync_channel(MAX_WAITING_QUESTIONS);
    node.admin.questions = Questions(Some(inbox));
    Ok(monitoring::spawn(listener, Arc::new(NodeProbe { questions, waker: node.net.waker() }))?)
}

/// Answers the HTTP threads. This is also called inside a long script or load.
#[inline]
pub(crate) fn answer_probes(node: &Node) {
    if let Some(inbox) = &node.admin.questions.0 {
        inbox.try_iter().take(MAX_WAITING_QUESTIONS).for_each(|question| question(node));
    }
}
