//! Learns which keys the scripts of tracking clients really read.
//!
//! A master reports each such key on the feed that also brings its changes, so the two are in
//! order. The report names only the client. So before a script whose reads must not count, as under
//! `OPTIN`, the reports of that client's earlier scripts are waited for.

use std::time::Duration;

use slotmesh_protocol::command::{Cmd, Spec};

use crate::clock::Moment;
use crate::routes::Dialect;
use crate::session::ClientKey;
use crate::worker::Worker;

/// How long a script waits for them. After that its own reads count too, which does no harm.
const PATIENCE: Duration = Duration::from_millis(100);

/// Whether the keys that are reported for a client are remembered.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ScriptReads {
    #[default]
    Ignored,
    Counted,
    /// Counted until every feed has echoed this number.
    Ending {
        mark: u64,
        deadline: Moment,
    },
}

impl Worker {
    /// Whether every master reports what scripts read.
    pub(super) fn learns_script_reads(&self) -> bool {
        self.routes.dialect == Dialect::Mesh
            && self.tracker.is_complete()
            && self.tracker.sources.iter().all(|source| source.reports_reads == Some(true))
    }

    /// Whether a request may start now. If not, the client is served again once it may.
    pub(crate) fn is_ready_to_track(&mut self, client: ClientKey, spec: &Spec) -> bool {
        let session = &self.sessions[client];
        let runs_script = || match &session.transaction {
            Some(transaction) if spec.id == Cmd::Exec => transaction.has(Spec::runs_script),
            _ => spec.runs_script(),
        };
        let is_exempt = session.tracking.as_ref().is_some_and(|it| !it.remembers_reads());
        let state = self.tracker.clients.get(&client).map(|state| state.script_reads);
        let Some(state) = state.filter(|_| is_exempt && runs_script()) else { return true };
        let next = match state {
            ScriptReads::Counted if !self.settle(client) => return false,
            ScriptReads::Counted => {
                ScriptReads::Ending { mark: self.mark_feeds(), deadline: self.now + PATIENCE }
            }
            ScriptReads::Ending { mark, .. }
                if self.tracker.sources.iter().all(|source| source.mark >= mark) =>
            {
                ScriptReads::Ignored
            }
            state => state,
        };
        self.tracker.clients.entry(client).and_modify(|state| state.script_reads = next);
        match next {
            ScriptReads::Ending { deadline, .. } if self.now < deadline => {
                self.wake_at(client, deadline);
                false
            }
            _ => true,
        }
    }

    fn mark_feeds(&mut self) -> u64 {
        self.tracker.last_mark += 1;
        let mark = self.tracker.last_mark;
        for link in Vec::from_iter(self.tracker.sources.iter().map(|source| source.link)) {
            self.tell(link, &[b"PING", mark.to_string().as_bytes()]);
        }
        mark
    }

    pub(super) fn take_mark(&mut self, link: crate::link::LinkKey, mark: u64) {
        let sources = self.tracker.sources.iter_mut();
        sources.filter(|source| source.link == link).for_each(|source| source.mark = mark);
        let waiting = self
            .tracker
            .clients
            .iter()
            .filter(|(_, state)| matches!(state.script_reads, ScriptReads::Ending { .. }));
        Vec::from_iter(waiting.map(|(client, _)| *client))
            .into_iter()
            .for_each(|it| self.touch(it));
    }

    pub(super) fn take_script_read(&mut self, id: u64, key: &[u8]) {
        let state = self.clients_by_id.get(&id).and_then(|client| self.tracker.clients.get(client));
        if state.is_some_and(|state| state.script_reads != ScriptReads::Ignored) {
            self.remember_reader(id, key);
        }
    }
}
