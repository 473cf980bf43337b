//! A blocking command that waits for keys on several shards.
//!
//! While it still holds its locks, it takes a place in the line of waiters on each shard, so no
//! write can slip past unseen. A shard that has something for it sends a signal, and keeps later
//! waiters off that key until it has made another attempt. It keeps its places until it ends.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};

use slotmesh_host::time;
use slotmesh_protocol::command::{Cmd, Group};
use slotmesh_protocol::link::SessionHeader;
use slotmesh_protocol::number::{parse_f64, parse_i64};

use super::attempt::{accepted, send};
use super::{Abort, Attempt, Job, streams};
use crate::clients::Interruption;
use crate::dispatch::Request;
use crate::mesh::peers::{Answer, PeerId};
use crate::mesh::port::{Port, Promise};
use crate::mesh::wire::Message;

#[derive(Default)]
pub(super) struct Waiting {
    /// The session in which it waits, once it has begun to.
    session: Option<u64>,
    deadline: Option<Instant>,
    /// Where it has a place, and the signal unless that has come.
    places: Vec<(PeerId, Option<Promise<Answer>>)>,
}

impl Waiting {
    pub(super) fn has_begun(&self) -> bool {
        self.session.is_some()
    }

    /// Asks for a signal from every shard. It is false for a command that is not to wait.
    pub(super) async fn arm(
        &mut self,
        attempt: &mut Attempt,
        job: &mut Job,
    ) -> Result<bool, Abort> {
        let session = match self.session {
            Some(session) => session,
            None => {
                let Some(timeout) = timeout(job.request()) else { return Ok(false) };
                self.deadline = time::now().checked_add(timeout).filter(|_| !timeout.is_zero());
                if job.spec.id == Cmd::Xread {
                    job.argv = streams::pin_ids(attempt, job.request()).await?;
                }
                *self.session.insert(attempt.port.ask(|node| node.mesh.new_session()).await)
            }
        };
        let is_move = matches!(job.spec.id, Cmd::Blmove | Cmd::Brpoplpush);
        let mut messages = BTreeMap::new();
        for key in job.request().keys().take(if is_move { 1 } else { usize::MAX }) {
            let new = || Message::new(&[b"MESH", b"WAIT", b"ARM", job.spec.name.as_bytes()]);
            messages.entry(attempt.shard_of(key)?).or_insert_with(new).word(key);
        }
        let header = SessionHeader { session, db: job.caller.db as u16, protocol: job.protocol };
        for (link, message) in
            messages.into_iter().filter_map(|(shard, it)| Some((attempt.link(shard)?, it)))
        {
            self.places.retain(|(other, signal)| *other != link || signal.is_some());
            if self.places.iter().all(|(other, _)| *other != link) {
                self.places.push((link, Some(send(&attempt.port, link, header, message))));
            }
        }
        Ok(true)
    }

    /// Returns when another attempt is worth making.
    pub(super) async fn wait(&mut self, port: &Port) -> Result<(), Abort> {
        let alarm = self.deadline.map(|deadline| port.sleep_until(deadline));
        poll_fn(|_| {
            let timed_out =
                alarm.as_ref().and_then(Promise::try_take).map(|()| Interruption::Timeout);
            if let Some(how) = port.interruption.get().or(timed_out) {
                return Poll::Ready(Err(Abort::Interrupted(how)));
            }
            for (_, signal) in &mut self.places {
                if let Some(answer) = signal.as_ref().and_then(Promise::try_take) {
                    *signal = None;
                    return Poll::Ready(accepted(answer).map(drop));
                }
            }
            Poll::Pending
        })
        .await
    }

    /// Gives up its places.
    pub(super) fn end(self, port: &Port) {
        let mut message = Message::new(&[b"MESH", b"WAIT", b"END"]);
        message.number(self.session.unwrap_or(0));
        for (link, _) in self.places {
            send(port, link, SessionHeader::default(), message.clone());
        }
    }
}

/// How long a command whose arguments have passed their checks waits. Zero is for ever.
fn timeout(request: Request) -> Option<Duration> {
    let seconds = match request.spec.id {
        _ if request.spec.group == Group::Stream => {
            return Some(Duration::from_millis(
                parse_i64(streams::block_argument(request)?)? as u64
            ));
        }
        Cmd::Blmpop | Cmd::Bzmpop => &request.argv[1],
        _ => &request.argv[request.argv.len() - 1],
    };
    Some(Duration::from_millis((parse_f64(seconds)? * 1000.0).ceil() as u64))
}
