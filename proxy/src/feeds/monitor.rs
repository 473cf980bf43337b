//! `MONITOR`: what the masters run, for whichever proxy, and what this proxy answers by itself.
//!
//! Our nodes send each line with the session that it belongs to. So this proxy's own clients are
//! shown under their addresses, and a command that it has sent to every master is shown once.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotmesh_host::hash::HashMap;
use slotmesh_protocol::command::{self, Cmd, Flags, Route, Spec};
use slotmesh_protocol::monitor::{self as line, STAMP_BYTES};
use slotmesh_protocol::resp::{Argv, Reply, Value};

use super::Topic;
use super::listener::is_confirmed;
use crate::commands::{Outcome, is};
use crate::routes::Dialect;
use crate::session::ClientKey;
use crate::task::{Cx, value_of};
use crate::worker::Worker;

/// How long `MONITOR` waits for a master that is slow to start its feed.
const PATIENCE: Duration = Duration::from_secs(2);

/// Commands that a proxy sends for its own ends. A client's are shown by the proxy itself.
const HOUSEKEEPING: [&str; 18] = [
    "cluster",
    "mesh",
    "asking",
    "readonly",
    "ping",
    "hello",
    "auth",
    "select",
    "client",
    "info",
    "watch",
    "unwatch",
    "subscribe",
    "unsubscribe",
    "psubscribe",
    "punsubscribe",
    "ssubscribe",
    "sunsubscribe",
];

/// The address of each client by its ID, kept only while there is a monitor.
#[derive(Default)]
pub(crate) struct Addresses(Mutex<HashMap<u64, String>>);

impl Addresses {
    fn lock(&self) -> MutexGuard<'_, HashMap<u64, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) async fn monitor(cx: Cx) -> Outcome<Vec<u8>> {
    let state = |worker: &mut Worker, client| {
        let session = &worker.sessions[client];
        (!session.agenda.is_empty(), session.is_monitor())
    };
    match cx.with(state).await {
        // It is part of a transaction.
        (true, _) => return Err("ERR MONITOR isn't allowed for DENY BLOCKING client".into()),
        // As in Redis, asking again gets no reply.
        (_, true) => return Ok(Vec::new()),
        _ => {}
    }
    cx.with(|worker, client| {
        worker.edit_listener(client, |worker, listener| {
            listener.wanted.of_mut(Topic::Monitor).insert(Vec::new());
            listener.monitors_sessions = worker.routes.dialect == Dialect::Mesh;
            worker.shared.monitors.fetch_add(1, Relaxed);
            worker.place(client, listener, Topic::Monitor, b"");
        });
    })
    .await;
    cx.ask_workers(|worker| {
        worker.sessions.iter().for_each(|(client, _)| worker.publish_address(client));
        Vec::new()
    })
    .await;
    cx.until(is_confirmed, PATIENCE).await;
    Ok(cx.reply(Reply::ok))
}

/// Whether the proxy shows a client's command itself, because no node is sent it just as it came.
fn is_shown_by_proxy(spec: &Spec) -> bool {
    use Cmd::*;
    match spec.id {
        PubsubChannels | PubsubNumpat | PubsubNumsub | AclCat | AclGenpass | Migrate => false,
        id if id == Watch || Topic::of(id).is_some() => true,
        _ => !matches!(spec.route, Route::Key | Route::Split | Route::AnyNode),
    }
}

/// Whether the plain `MONITOR` of a node shows such a command too.
fn is_in_plain_feed(spec: &Spec) -> bool {
    let reaches_nodes = matches!(spec.route, Route::AllMasters | Route::AllNodes)
        || matches!(spec.id, Cmd::Scan | Cmd::Randomkey | Cmd::Wait | Cmd::Waitaof);
    reaches_nodes && !HOUSEKEEPING.contains(&spec.parent().unwrap_or(spec).name)
}

fn is_housekeeping(text: &[u8]) -> bool {
    let name = text.split(|&byte| byte == b'"').nth(1).unwrap_or_default();
    let is_equipping = text.ends_with(b"\"FUNCTION\" \"LIST\"\r\n");
    !line::is_from_script(text) && (is_equipping || HOUSEKEEPING.iter().any(|own| is(name, own)))
}

impl Worker {
    #[inline]
    pub(crate) fn is_monitored(&self) -> bool {
        self.shared.monitors.load(Relaxed) > 0
    }

    pub(crate) fn publish_address(&self, client: ClientKey) {
        if self.is_monitored() {
            let session = &self.sessions[client];
            self.shared.addresses.lock().insert(session.id, session.identity.peer.as_source());
        }
    }

    /// Forgets the addresses of this worker's clients that have left.
    pub(crate) fn sweep_addresses(&self) {
        let workers = self.shared.mailboxes.len() as u64;
        let mut addresses = self.shared.addresses.lock();
        addresses.retain(|id, _| {
            id % workers != self.index as u64
                || (self.is_monitored() && self.clients_by_id.contains_key(id))
        });
        addresses.shrink_to_fit();
    }

    /// Takes a line such as `+1700000000.000001 [0 10.0.0.1:5000] "get" "a"` from a node.
    pub(super) fn take_monitor_line(&mut self, client: ClientKey, text: &[u8]) {
        if text.contains(&b'"') && !is_housekeeping(text) {
            self.monitor_lines.push((client, text.into()));
        }
    }

    /// Takes a push of `MESH MONITOR`.
    pub(super) fn take_session_line(&mut self, client: ClientKey, frame: &[u8]) {
        let push = value_of(frame);
        let Some([_, Value::Integer(session), Value::Bulk(name), Value::Bulk(text)]) =
            push.as_array()
        else {
            return;
        };
        let id = (*session as u64).wrapping_sub(self.shared.instance);
        let is_own = id <= self.shared.accepts.accepted.get();
        // Inside a transaction or script, a command comes with no name.
        let is_hidden = match command::find(name) {
            None => false,
            Some(spec) if is_own => is_shown_by_proxy(spec),
            Some(_) => is_housekeeping(text),
        };
        if !is_hidden {
            let addresses = self.shared.addresses.lock();
            let own = addresses.get(&id).filter(|_| !line::is_from_script(text));
            let text =
                own.and_then(|address| line::with_source(text, address)).unwrap_or(text.clone());
            self.monitor_lines.push((client, text.into()));
        }
    }

    /// Shows this proxy's monitors a command, if no node will show it as it came.
    #[inline]
    pub(crate) fn show_monitors(&mut self, client: ClientKey, spec: &Spec, argv: Argv<'_>) {
        if self.is_monitored() && is_shown_by_proxy(spec) && !spec.flags.contains(Flags::ADMIN) {
            let follows =
                |index: usize, distance| index > distance && is(&argv[index - distance], "auth");
            let is_secret = |index| match spec.id {
                Cmd::Auth => index > 0,
                Cmd::Hello => follows(index, 1) || follows(index, 2),
                _ => false,
            };
            let shown = |(index, word)| if is_secret(index) { line::REDACTED } else { word };
            self.post_line(client, argv.iter().enumerate().map(shown), is_in_plain_feed(spec));
        }
    }

    /// A node shows the `MULTI` of a transaction that it runs. This is for one that none will.
    pub(crate) fn show_unsent_multi(&mut self, client: ClientKey) {
        if self.is_monitored() {
            self.post_line(client, [&b"MULTI"[..]], false);
        }
    }

    #[cold]
    fn post_line<'a>(
        &self,
        client: ClientKey,
        words: impl IntoIterator<Item = &'a [u8]>,
        is_in_plain_feed: bool,
    ) {
        let session = &self.sessions[client];
        let source = session.identity.peer.as_source();
        let text: Arc<[u8]> = line::line(session.db.into(), &source, &line::quoted(words)).into();
        for mailbox in &self.shared.mailboxes {
            let text = text.clone();
            mailbox.offer(move |worker| {
                let monitors = worker.sessions.iter().filter(|(_, session)| {
                    let hears_sessions =
                        session.listener.as_ref().is_some_and(|it| it.monitors_sessions);
                    session.is_monitor() && (hears_sessions || !is_in_plain_feed)
                });
                worker.monitor_lines.extend(monitors.map(|(client, _)| (client, text.clone())));
            });
        }
    }

    /// Sends the lines that have come in this turn, from all sources, in the order of their times.
    pub(super) fn send_monitor_lines(&mut self) {
        let mut lines = std::mem::take(&mut self.monitor_lines);
        lines.sort_by(|(_, a), (_, b)| a.get(..STAMP_BYTES).cmp(&b.get(..STAMP_BYTES)));
        lines.into_iter().for_each(|(client, text)| self.push(client, &text));
    }
}
