//! `MONITOR`: shows each command to the clients that have asked.
//!
//! A plain monitor sees what runs on this node, the parts of cross-shard operations included. A
//! proxy asks with `MESH MONITOR`, and sees such an operation whole and once, from its coordinator.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::monitor::{SCRIPT, line, quoted};

use super::secrets::redacted;
use crate::admin;
use crate::clients::{self, ClientId};
use crate::dispatch::{Call, Caller, Nesting, Origin, Request};
use crate::node::Node;

/// The lines of one script or transaction that are held back beyond this size are left out.
const MAX_TRANSCRIPT_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Monitors {
    plain: Vec<ClientId>,
    of_proxies: Vec<ClientId>,
    /// What a script on trial has done so far.
    trial: Option<Transcript>,
}

impl Monitors {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.of_proxies.is_empty()
    }
}

struct Entry {
    caller: Caller,
    /// `None` for the `MULTI` and `EXEC` that a proxy's transaction stands for.
    spec: Option<&'static Spec>,
    words: Vec<u8>,
}

impl Entry {
    fn of(caller: &Caller, request: Request) -> Entry {
        Entry { caller: *caller, spec: Some(request.spec), words: quoted(redacted(request)) }
    }

    fn bracket(caller: &Caller, word: &str) -> Entry {
        Entry { caller: *caller, spec: None, words: quoted([word.as_bytes()]) }
    }
}

/// The lines of work that may yet be undone and started again.
#[derive(Default)]
pub(crate) struct Transcript {
    entries: Vec<Entry>,
    bytes: usize,
}

impl Transcript {
    pub(crate) fn record(&mut self, caller: &Caller, request: Request) {
        if request.spec.runs_script() || !request.has(Flags::ADMIN | Flags::SKIP_MONITOR) {
            self.add(Entry::of(caller, request));
        }
    }

    fn add(&mut self, entry: Entry) {
        let is_first = self.entries.is_empty();
        self.bytes = self.bytes.saturating_add(size_of::<Entry>() + entry.words.len());
        if is_first || entry.spec.is_none() || self.bytes <= MAX_TRANSCRIPT_BYTES {
            self.entries.push(entry);
        }
    }

    /// Shows the proxies what a coordinator has done. For a transaction it is given the caller, and
    /// the database that is selected at the end.
    pub(crate) fn publish(mut self, node: &mut Node, transaction: Option<(Caller, usize)>) {
        if let Some((caller, db)) = transaction {
            self.entries.insert(0, Entry::bracket(&caller, "MULTI"));
            self.entries.push(Entry::bracket(&Caller { db, ..caller }, "EXEC"));
        } else if let Some(first) = self.entries.first_mut() {
            first.caller.nesting = Nesting::None;
        }
        self.entries.iter().for_each(|entry| send_to_proxies(node, entry, &render(node, entry)));
    }
}

pub(crate) fn is_monitored_by_proxy(node: &Node) -> bool {
    !node.stats.monitors.of_proxies.is_empty()
}

pub(super) fn monitor(node: &mut Node, call: &mut Call) -> CommandResult {
    if call.caller.nesting != Nesting::None {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let is_for_proxy = call.args.spec().id == Cmd::MeshMonitor;
    let client = admin::own_connection(node, call)?;
    if is_for_proxy && !call.reply.is_resp3() {
        return Err(Error::new("ERR MESH MONITOR needs a RESP3 connection of its own"));
    }
    // As in Redis, asking again gets no reply.
    if !client.profile.is_monitor() {
        client.profile.set_monitor(true);
        let Monitors { plain, of_proxies, .. } = &mut node.stats.monitors;
        if is_for_proxy { of_proxies } else { plain }.push(call.caller.client);
        call.reply.ok();
    }
    Ok(())
}

pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    node.stats.monitors.plain.retain(|monitor| *monitor != id);
    node.stats.monitors.of_proxies.retain(|monitor| *monitor != id);
    node.clients[id].profile.set_monitor(false);
}

#[cold]
pub(super) fn show_command(node: &mut Node, caller: &Caller, request: Request) {
    show(node, Entry::of(caller, request));
}

/// Shows the `MULTI` or `EXEC` that a proxy's transaction stands for.
#[inline]
pub(crate) fn show_bracket(node: &mut Node, caller: &Caller, word: &str) {
    if !node.stats.monitors.is_empty() {
        show(node, Entry::bracket(caller, word));
    }
}

/// Holds back all lines until [`end_trial`].
#[inline]
pub(crate) fn begin_trial(node: &mut Node) {
    if !node.stats.monitors.is_empty() {
        node.stats.monitors.trial = Some(Transcript::default());
    }
}

/// Shows the lines that were held back, without those of `undone`, whose trial left no trace.
#[inline]
pub(crate) fn end_trial(node: &mut Node, undone: Option<ClientId>) {
    if let Some(transcript) = node.stats.monitors.trial.take() {
        let kept = transcript.entries.into_iter().filter(|it| Some(it.caller.client) != undone);
        kept.for_each(|entry| show(node, entry));
    }
}

/// A proxy gets a command's line before its reply, so that it can keep its clients' lines in order.
#[inline]
pub(crate) fn flush_monitors(node: &mut Node) {
    for id in node.stats.monitors.of_proxies.clone() {
        clients::flush_one(node, id);
    }
}

fn show(node: &mut Node, entry: Entry) {
    if entry.caller.origin == Origin::Aof {
        return;
    }
    if let Some(transcript) = &mut node.stats.monitors.trial {
        return transcript.add(entry);
    }
    let line = render(node, &entry);
    for id in node.stats.monitors.plain.clone() {
        clients::push(node, id, |reply| reply.raw(&line));
    }
    if !entry.caller.is_part {
        send_to_proxies(node, &entry, &line);
    }
}

fn render(node: &Node, Entry { caller, words, .. }: &Entry) -> Vec<u8> {
    let peer = node.clients.get(caller.client).and_then(|client| client.peer);
    let source = match &node.settings.unixsocket {
        _ if caller.nesting == Nesting::Script => SCRIPT.into(),
        Some(path) if peer.is_none() => format!("unix:{}", path.display()),
        _ => admin::address(node, peer),
    };
    line(caller.db, &source, words)
}

fn send_to_proxies(node: &mut Node, Entry { caller, spec, .. }: &Entry, line: &[u8]) {
    let name = spec.filter(|_| caller.nesting == Nesting::None).map_or("", |spec| spec.name);
    for id in node.stats.monitors.of_proxies.clone() {
        clients::push(node, id, |reply| {
            reply.push(4);
            reply.bulk("monitor");
            reply.integer(caller.session() as i64);
            reply.bulk(name);
            reply.bulk(line);
        });
    }
}
