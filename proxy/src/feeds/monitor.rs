//! `MONITOR`: what the masters run, for whichever proxy, and what this proxy answers by itself.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotmesh_protocol::clock::unix_time;
use slotmesh_protocol::command::{Cmd, Flags, Group, Spec};
use slotmesh_protocol::resp::{Argv, Reply};

use super::Topic;
use super::listener::is_confirmed;
use crate::commands::{Outcome, is};
use crate::session::ClientKey;
use crate::task::Cx;
use crate::worker::Worker;

/// How long `MONITOR` waits for a master that is slow to start its feed.
const PATIENCE: Duration = Duration::from_secs(2);

/// Commands that a proxy sends for its own ends. A client's are shown by the proxy itself.
const HOUSEKEEPING: [&str; 10] =
    ["cluster", "mesh", "asking", "readonly", "ping", "hello", "auth", "select", "client", "info"];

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
            if listener.wanted.of_mut(Topic::Monitor).insert(Vec::new()) {
                worker.shared.monitors.fetch_add(1, Relaxed);
                worker.place(client, listener, Topic::Monitor, b"");
            }
        });
    })
    .await;
    cx.until(is_confirmed, PATIENCE).await;
    Ok(cx.reply(Reply::ok))
}

impl Worker {
    /// Takes a line such as `+1700000000.000001 [0 10.0.0.1:5000] "get" "a"` from a node.
    pub(super) fn take_monitor_line(&mut self, client: ClientKey, line: &[u8]) {
        let Some(name) = line.split(|&byte| byte == b'"').nth(1) else { return };
        let is_equipping = line.ends_with(b"\"FUNCTION\" \"LIST\"\r\n");
        if !is_equipping && !HOUSEKEEPING.iter().any(|own| is(name, own)) {
            self.push(client, line);
        }
    }

    /// Shows this proxy's monitors a command that no node will show them.
    #[inline]
    pub(crate) fn show_monitors(&mut self, client: ClientKey, spec: &Spec, argv: Argv<'_>) {
        if self.shared.monitors.load(Relaxed) == 0 {
            return;
        }
        let is_own = spec.group == Group::Connection || spec.id == Cmd::Info;
        if !is_own || spec.flags.contains(Flags::ADMIN) {
            return;
        }
        let session = &self.sessions[client];
        let now = unix_time();
        let (secs, micros) = (now.as_secs(), now.subsec_micros());
        let mut line =
            format!("+{secs}.{micros:06} [{} {}]", session.db, session.identity.peer.as_source());
        let shown = match spec.id {
            Cmd::Auth => 1,
            Cmd::Hello => 2,
            _ => argv.len(),
        };
        for (index, argument) in argv.iter().enumerate() {
            let argument = if index < shown { argument } else { b"(redacted)" };
            let quoted = argument.escape_ascii().to_string().replace("\\'", "'");
            // Writing to a string cannot fail.
            let _ = write!(line, " \"{quoted}\"");
        }
        let line: Arc<str> = (line + "\r\n").into();
        for mailbox in &self.shared.mailboxes {
            let line = line.clone();
            mailbox.offer(move |worker| worker.push_to_monitors(line.as_bytes()));
        }
    }

    fn push_to_monitors(&mut self, line: &[u8]) {
        let listeners = self
            .sessions
            .iter()
            .filter_map(|(client, session)| Some((client, session.listener.as_ref()?)));
        let monitors: Vec<ClientKey> = listeners
            .filter(|(_, listener)| listener.count(Topic::Monitor) > 0)
            .map(|(client, _)| client)
            .collect();
        monitors.into_iter().for_each(|client| self.push(client, line));
    }
}
