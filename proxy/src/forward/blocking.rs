//! Commands that wait: they outlast a failover, and end when their client leaves or is unblocked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotmesh_protocol::acl::Occasion;
use slotmesh_protocol::command::{Cmd, Spec};
use slotmesh_protocol::link::SessionHeader;
use slotmesh_protocol::number::{parse_f64, parse_i64};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply, RequestLimits, RequestParser, Value};

use super::{Channel, Effect, Plan, Reach};
use crate::clock::Moment;
use crate::commands::Flow;
use crate::link::{End, LinkKey};
use crate::session::{ClientKey, FollowUp, Life, Order, ReplyMode};
use crate::task::{Cx, Request};
use crate::worker::Worker;

/// A cancellation that finds the command not yet waiting has no effect, so it is repeated.
const CANCEL_INTERVAL: Duration = Duration::from_millis(100);
/// A stock node does not say that a request must wait, so one that takes this long is taken to have.
const PROMPT_REPLY: Duration = Duration::from_millis(100);
/// How many streams are asked for their last entry at once. Each may be large.
const MAX_LOOKUPS: usize = 32;

/// The argument that says how long a command waits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeout {
    index: usize,
    in_millis: bool,
    /// `None` for ever, and also for a value that the node will refuse.
    limit: Option<Duration>,
}

impl Timeout {
    /// `None` for a request that cannot wait.
    pub(crate) fn of(cmd: Cmd, argv: Argv<'_>) -> Option<Timeout> {
        let (index, in_millis) = match cmd {
            Cmd::Blmpop | Cmd::Bzmpop => (1, false),
            Cmd::Xread | Cmd::Xreadgroup => (block_option(argv)?, true),
            _ => (argv.len() - 1, false),
        };
        let text = argv.get(index)?;
        let limit = if in_millis {
            parse_i64(text).and_then(|millis| millis.try_into().ok()).map(Duration::from_millis)
        } else {
            parse_f64(text).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        };
        Some(Timeout { index, in_millis, limit: limit.filter(|limit| !limit.is_zero()) })
    }
}

/// The position of the value of a stream read's last `BLOCK` option.
fn block_option(argv: Argv<'_>) -> Option<usize> {
    let (mut at, mut found) = (1, None);
    while let Some(word) = argv.get(at).filter(|word| !word.eq_ignore_ascii_case(b"streams")) {
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        if is("block") {
            found = Some(at + 1);
        }
        at += if is("group") {
            3
        } else if is("noack") {
            1
        } else {
            2
        };
    }
    found
}

/// How `CLIENT UNBLOCK` ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interrupt {
    Timeout,
    Error,
}

impl Interrupt {
    pub(crate) const ERROR: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
}

/// A client's wait. It has no other request under way.
#[derive(Default)]
pub(crate) struct Block {
    /// `None` for a wait that a task runs, and ends by itself.
    timeout: Option<Timeout>,
    deadline: Option<Moment>,
    /// The link that has the command, unless it is held.
    pub(super) link: Option<LinkKey>,
    pub(crate) interrupt: Option<Interrupt>,
    next_cancel: Moment,
    /// To be checked again if its user's rules change.
    command: Option<(&'static Spec, OwnedArgv)>,
    /// The error that stands in for that of the interruption, once they forbid it.
    denial: Option<Vec<u8>>,
}

impl Worker {
    #[inline(never)]
    pub(super) fn forward_blocking(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        request: &[u8],
        reach: Reach,
        timeout: Timeout,
    ) -> Flow {
        if spec.id == Cmd::Xread && stream_ids(spec, argv).any(|(_, id)| &argv[id] == b"$") {
            let (argv, mode) = (argv.to_owned(), self.sessions[client].reply_mode);
            return self.start_task(client, None, |cx| pin_stream_ends(cx, argv, mode));
        }
        if !self.sessions[client].is_settled() {
            self.sessions[client].order.close();
            return Flow::Later;
        }
        let session = &mut self.sessions[client];
        if session.has_left()
            && Effect::of(spec) == Effect::Write
            && (session.has_waited || self.now.since(session.last_active) > PROMPT_REPLY)
        {
            // It left while an earlier request waited. Redis would not have come to this one.
            session.life = Life::Closing;
            return Flow::Taken;
        }
        let deadline = timeout.limit.map(|limit| self.now + limit);
        let command = Some((spec, argv.to_owned()));
        let block = Block { timeout: Some(timeout), deadline, command, ..Block::default() };
        self.sessions[client].block = Some(Box::new(block));
        let plan = Plan::to_slot(reach.slot(), Effect::Blocking).over(Channel::Waiting);
        let flow = self.start(client, spec.id, plan, reach, Order::Alone, request);
        if flow == Flow::Later {
            self.sessions[client].block = None;
        } else if self.sessions[client].has_left() {
            // It still gets what is there at once, as it would from Redis.
            self.wake_at(client, self.now + CANCEL_INTERVAL / 10);
        }
        flow
    }

    /// Ends a wait that the client's user may no longer make.
    pub(crate) fn review_block(&mut self, client: ClientKey) {
        let block = self.sessions[client].block.as_ref().filter(|block| block.denial.is_none());
        let Some((spec, argv)) = block.and_then(|block| block.command.as_ref()) else { return };
        if let Err(error) = self.check_rights(client, spec, argv.argv(), Occasion::Arrival)
            && let Some(block) = &mut self.sessions[client].block
        {
            let mut reply = Reply::default();
            reply.error(error);
            (block.interrupt, block.denial) = (Some(Interrupt::Error), Some(reply.into_bytes()));
            self.touch(client);
        }
    }

    /// What a client is told in place of a node's `reply`, if that ends a forbidden wait.
    pub(crate) fn denial_of_block(&self, client: ClientKey, reply: &[u8]) -> Option<Vec<u8>> {
        let denial = self.sessions[client].block.as_ref()?.denial.as_ref()?;
        reply[1..].starts_with(Interrupt::ERROR.as_bytes()).then(|| denial.clone())
    }

    /// Tells the node to end a wait that is no longer wanted.
    pub(crate) fn tend_block(&mut self, client: ClientKey) {
        let session = &mut self.sessions[client];
        let has_left = session.has_left();
        let Some(block) = session.block.as_mut().filter(|block| block.timeout.is_some()) else {
            return;
        };
        if has_left {
            session.life = Life::Closing;
        }
        let how: &[u8] = match block.interrupt {
            _ if has_left => b"GONE",
            Some(Interrupt::Timeout) => b"TIMEOUT",
            Some(Interrupt::Error) => b"ERROR",
            None => return,
        };
        let Some(link) = block.link else { return };
        let is_due = self.now >= block.next_cancel;
        if is_due {
            block.next_cancel = self.now + CANCEL_INTERVAL;
        }
        let next_cancel = block.next_cancel;
        self.wake_at(client, next_cancel);
        if is_due {
            self.cancel(client, link, how);
        }
    }

    fn cancel(&mut self, client: ClientKey, key: LinkKey, how: &[u8]) {
        let (context, link) = (self.context_of(client), &self.links[key]);
        if link.lane.is_mesh() {
            let session = context.session.to_string();
            self.ask_aside(
                key,
                SessionHeader::default(),
                &[b"MESH", b"CANCEL", session.as_bytes(), how],
            );
        } else if let Some(id) = link.wire.remote_id.filter(|_| how != b"GONE") {
            let backend = link.backend;
            // It must not be lent again, or a late UNBLOCK could hit its next borrower.
            self.links.retire(key);
            if let Some(other) = self.usual_link(backend, client) {
                self.ask_aside(
                    other,
                    context,
                    &[b"CLIENT", b"UNBLOCK", id.to_string().as_bytes(), how],
                );
            }
        } else {
            self.links.close(key, End::Unwanted);
        }
    }

    /// The reply to a held blocking command whose wait is over.
    pub(super) fn end_of_block(&self, client: ClientKey) -> Option<Vec<u8>> {
        let session = &self.sessions[client];
        let block = session.block.as_ref().filter(|block| block.timeout.is_some())?;
        let timed_out = block.deadline.is_some_and(|deadline| self.now >= deadline);
        let mut reply = Reply::new(session.protocol);
        match block.interrupt {
            Some(_) if block.denial.is_some() => return block.denial.clone(),
            Some(Interrupt::Error) => reply.error(Interrupt::ERROR),
            None if !timed_out && !session.has_left() => return None,
            _ => reply.null_array(),
        }
        Some(reply.into_bytes())
    }

    /// A held request as it is to be sent again: if it waits, then only for the time that is left.
    pub(super) fn with_time_left(&self, client: ClientKey, request: Vec<u8>) -> Vec<u8> {
        let Some(&Block { timeout: Some(timeout), deadline: Some(deadline), .. }) =
            self.sessions[client].block.as_deref()
        else {
            return request;
        };
        let mut parser = RequestParser::default();
        let Ok(Some(_)) = parser.parse(&request, &RequestLimits::default()) else { return request };
        let millis = deadline.since(self.now).as_millis().max(2);
        let left = match timeout.in_millis {
            true => millis.to_string(),
            false => format!("{}.{:03}", millis / 1000, millis % 1000),
        };
        let arguments = parser.argv(&request).iter().enumerate();
        let argv: OwnedArgv = arguments
            .map(|(at, old)| if at == timeout.index { left.as_bytes() } else { old })
            .collect();
        let mut rewritten = Vec::new();
        argv.argv().encode(&mut rewritten);
        rewritten
    }
}

/// The positions of each key of a stream read, and of its ID.
fn stream_ids(spec: &Spec, argv: Argv<'_>) -> impl Iterator<Item = (usize, usize)> + use<> {
    let keys = spec.key_positions(argv);
    let count = keys.clone().count();
    keys.map(move |(key, _)| (key, key + count))
}

/// Turns each `$` of an `XREAD` into the ID that it stands for now. Left as it is, it would mean a
/// later ID when the command is sent to the next master, and entries would be missed.
async fn pin_stream_ends(cx: Cx, argv: OwnedArgv, mode: ReplyMode) -> Vec<u8> {
    let (argv, routes) = (argv.argv(), cx.routes());
    let ends = stream_ids(Cmd::Xread.spec(), argv).filter(|&(_, id)| &argv[id] == b"$");
    let ends = Vec::from_iter(ends.map(|(key, id)| (&argv[key], id)));
    let keys = Vec::from_iter(BTreeSet::from_iter(ends.iter().map(|(key, _)| *key)));
    let lookup = |key: &&[u8]| {
        let plan = Plan::to_slot(routes.slot_of(key), Effect::Read);
        Request::new(plan, [&b"XREVRANGE"[..], key, b"+", b"-", b"COUNT", b"1"])
    };
    let mut newest = BTreeMap::new();
    for keys in keys.chunks(MAX_LOOKUPS) {
        for (key, reply) in keys.iter().zip(cx.call_all(keys.iter().map(lookup)).await) {
            let Ok(Some((Value::Array(entries), _))) = Value::parse(&reply) else { return reply };
            let id = entries.first().and_then(|entry| entry.as_array()?.first()?.as_bytes());
            newest.insert(*key, id.unwrap_or(b"0-0").to_vec());
        }
    }
    let mut arguments = Vec::from_iter(argv);
    ends.into_iter().for_each(|(key, id)| arguments[id] = &newest[key]);
    // A CLIENT REPLY SKIP was meant for the command, and not for this task.
    cx.with(move |worker, client| worker.sessions[client].reply_mode = mode).await;
    cx.then(vec![FollowUp::Run(arguments.into_iter().collect())]).await;
    Vec::new()
}
