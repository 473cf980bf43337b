//! Commands of several steps, written as `async` functions and run by their client's worker.
//!
//! A task is its client's only request under way. It leaves a [`Want`] on its desk and yields; the
//! worker polls it again when that is met. So there is no executor, and no waker.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::{OwnedArgv, Protocol, Reply, Value};

use crate::clock::Moment;
use crate::commands::Flow;
use crate::forward::{Call, Plan, Ticket};
use crate::routes::Routes;
use crate::session::{Awaiting, ClientKey, FollowUp, Footprint, Seq};
use crate::worker::Worker;

pub(crate) const NO_ANSWER_IN_TIME: &[u8] = b"-TRYAGAIN the node did not answer in time\r\n";

/// A call that a task wants made.
pub(crate) struct Request {
    pub(crate) plan: Plan,
    pub(crate) bytes: Vec<u8>,
}

impl Request {
    pub(crate) fn new(plan: Plan, command: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Request {
        let mut bytes = Vec::new();
        OwnedArgv::from_iter(command).argv().encode(&mut bytes);
        Request { plan, bytes }
    }
}

type Condition = fn(&Worker, ClientKey) -> bool;
type Question = Arc<dyn Fn(&mut Worker) -> Vec<u8> + Send + Sync>;
type Action = Box<dyn FnOnce(&mut Worker, ClientKey)>;

enum Want {
    Calls(Vec<Request>, Option<Duration>),
    EveryWorker(Question),
    Action(Action),
    Until(Condition, Duration),
}

struct Desk {
    want: Option<Want>,
    results: Vec<Option<Vec<u8>>>,
    missing: usize,
    routes: Arc<Routes>,
}

pub(crate) struct Task {
    future: Pin<Box<dyn Future<Output = Vec<u8>>>>,
    desk: Rc<RefCell<Desk>>,
    seq: Seq,
    condition: Option<Condition>,
    deadline: Option<Moment>,
}

/// A task's means of acting.
#[derive(Clone)]
pub(crate) struct Cx {
    desk: Rc<RefCell<Desk>>,
    protocol: Protocol,
}

impl Cx {
    /// The table as it was when the task last resumed.
    pub(crate) fn routes(&self) -> Arc<Routes> {
        self.desk.borrow().routes.clone()
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// The bytes of a reply in the client's protocol.
    pub(crate) fn reply(&self, write: impl FnOnce(&mut Reply)) -> Vec<u8> {
        let mut reply = Reply::new(self.protocol);
        write(&mut reply);
        reply.into_bytes()
    }

    pub(crate) async fn call(&self, request: Request) -> Vec<u8> {
        self.call_all([request]).await.swap_remove(0)
    }

    /// Makes calls side by side, and gives their replies in the same order.
    pub(crate) async fn call_all(
        &self,
        requests: impl IntoIterator<Item = Request>,
    ) -> Vec<Vec<u8>> {
        self.wait(Want::Calls(requests.into_iter().collect(), None)).await
    }

    /// Makes calls to particular nodes. Those not answered within `patience` give an error.
    pub(crate) async fn poll_nodes(
        &self,
        requests: Vec<Request>,
        patience: Duration,
    ) -> Vec<Vec<u8>> {
        self.wait(Want::Calls(requests, Some(patience))).await
    }

    /// Puts a question to each of the proxy's workers.
    pub(crate) async fn ask_workers(
        &self,
        question: impl Fn(&mut Worker) -> Vec<u8> + Send + Sync + 'static,
    ) -> Vec<Vec<u8>> {
        self.wait(Want::EveryWorker(Arc::new(question))).await
    }

    /// Does something with the task's own worker and client. No time passes.
    pub(crate) async fn with<T: 'static>(
        &self,
        action: impl FnOnce(&mut Worker, ClientKey) -> T + 'static,
    ) -> T {
        let result = Rc::new(Cell::new(None));
        let slot = result.clone();
        self.wait(Want::Action(Box::new(move |worker, client| {
            slot.set(Some(action(worker, client)))
        })))
        .await;
        result.take().expect("a task resumes only after its action has run")
    }

    /// Waits until `condition` holds or `patience` is over. It is tested when the client is served.
    pub(crate) async fn until(&self, condition: Condition, patience: Duration) {
        self.wait(Want::Until(condition, patience)).await;
    }

    /// Has the task's reply sent whatever `CLIENT REPLY` says.
    pub(crate) async fn unmute(&self) {
        self.with(|worker, client| {
            let session = &mut worker.sessions[client];
            if let Some(task) = &session.task {
                session.replies.place(task.seq).muted = false;
            }
        })
        .await;
    }

    /// Has these steps taken as soon as the task has ended.
    pub(crate) async fn then(&self, steps: Vec<FollowUp>) {
        self.with(|worker, client| {
            let agenda = &mut worker.sessions[client].agenda;
            steps.into_iter().rev().for_each(|step| agenda.push_front(step));
        })
        .await;
    }

    async fn wait(&self, want: Want) -> Vec<Vec<u8>> {
        let mut want = Some(want);
        std::future::poll_fn(|_| {
            let mut desk = self.desk.borrow_mut();
            desk.want = want.take();
            if desk.want.is_some() {
                return Poll::Pending;
            }
            let or_timed_out =
                |reply: Option<_>| reply.unwrap_or_else(|| NO_ANSWER_IN_TIME.to_vec());
            Poll::Ready(desk.results.drain(..).map(or_timed_out).collect())
        })
        .await
    }
}

/// A node's reply as a tree.
pub(crate) fn value_of(reply: &[u8]) -> Value {
    match Value::parse(reply) {
        Ok(Some((value, _))) => value,
        _ => Value::Error("ERR a node gave a malformed reply".into()),
    }
}

pub(crate) fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

impl Worker {
    /// Starts a task once the client has nothing else under way. Its output is the reply.
    pub(crate) fn start_task<F: Future<Output = Vec<u8>> + 'static>(
        &mut self,
        client: ClientKey,
        cmd: Option<Cmd>,
        body: impl FnOnce(Cx) -> F,
    ) -> Flow {
        if !self.admit(client, Footprint::ALONE) {
            return Flow::Later;
        }
        let seq = self.begin(client, cmd, Awaiting::Task);
        let desk =
            Desk { want: None, results: Vec::new(), missing: 0, routes: self.routes.clone() };
        let desk = Rc::new(RefCell::new(desk));
        let session = &mut self.sessions[client];
        let future = Box::pin(body(Cx { desk: desk.clone(), protocol: session.protocol }));
        session.task = Some(Box::new(Task { future, desk, seq, condition: None, deadline: None }));
        self.run_task(client);
        Flow::Taken
    }

    /// Runs a client's task until it ends or must wait.
    pub(crate) fn run_task(&mut self, client: ClientKey) {
        while self.task_may_resume(client)
            && let Some(task) = &mut self.sessions[client].task
        {
            (task.condition, task.deadline) = (None, None);
            task.desk.borrow_mut().routes = self.routes.clone();
            let seq = task.seq;
            if let Poll::Ready(reply) =
                task.future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                self.sessions[client].task = None;
                return self.finish(client, seq, &reply);
            }
            let mut desk = task.desk.borrow_mut();
            let want = desk.want.take().expect("a task yields only through its Cx");
            desk.missing = match &want {
                Want::Calls(requests, _) => requests.len(),
                Want::EveryWorker(_) => self.shared.mailboxes.len(),
                Want::Action(_) | Want::Until(..) => 0,
            };
            desk.results = vec![None; desk.missing];
            match want {
                Want::Calls(_, patience) => task.deadline = patience.map(|time| self.now + time),
                Want::Until(condition, patience) => {
                    (task.condition, task.deadline) = (Some(condition), Some(self.now + patience));
                }
                _ => {}
            }
            drop(desk);
            self.grant(client, seq, want);
        }
    }

    fn task_may_resume(&mut self, client: ClientKey) -> bool {
        let Some(task) = &self.sessions[client].task else { return false };
        if task.desk.borrow().missing == 0 && task.condition.is_none_or(|holds| holds(self, client))
        {
            return true;
        }
        let Some(deadline) = task.deadline else { return false };
        if self.now < deadline {
            self.wake_at(client, deadline);
            return false;
        }
        let session = &mut self.sessions[client];
        session.calls_in_flight -= self.links.abandon(client);
        session.deferred_bytes = 0;
        true
    }

    fn grant(&mut self, client: ClientKey, seq: Seq, want: Want) {
        match want {
            Want::Calls(requests, _) => {
                for (Request { plan, bytes }, part) in requests.into_iter().zip(0..) {
                    self.send(Call { ticket: Ticket { client, seq, part }, plan }, &bytes);
                }
            }
            Want::EveryWorker(question) => {
                for (mailbox, part) in self.shared.mailboxes.iter().zip(0..) {
                    let (question, home) = (question.clone(), self.index);
                    mailbox.post(move |worker| {
                        let answer = question(worker);
                        let mailbox = &worker.shared.mailboxes[home];
                        mailbox.post(move |asker| asker.deliver_to_task(client, part, answer));
                    });
                }
            }
            Want::Action(action) => action(self, client),
            Want::Until(..) => {}
        }
    }

    pub(crate) fn deliver_to_task(&mut self, client: ClientKey, part: u32, result: Vec<u8>) {
        if let Some(task) = &self.sessions[client].task {
            let mut desk = task.desk.borrow_mut();
            desk.results[part as usize] = Some(result);
            desk.missing -= 1;
        }
        self.touch(client);
    }
}
