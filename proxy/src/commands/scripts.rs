//! Keeps the nodes' script caches alike, so that `EVALSHA` works for any key once a script is known.

use slotmesh_protocol::command::{self, Cmd, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv};

use super::{Flow, Outcome, fanout};
use crate::routes::{Backend, Dialect};
use crate::session::ClientKey;
use crate::task::{Cx, is_error};
use crate::worker::Worker;

/// How many scripts a worker remembers having spread. It forgets them every few seconds anyway,
/// as another proxy may have flushed the caches.
const MAX_REMEMBERED_SCRIPTS: usize = 4096;

impl Worker {
    pub(super) fn forward_script(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        request: &[u8],
    ) -> Flow {
        let flow = self.forward(client, spec, argv, request);
        if flow == Flow::Taken {
            self.spread_script(client, &argv[1]);
        }
        flow
    }

    /// Has every node load a script, unless that was done lately. Nobody waits for it: a later
    /// `EVALSHA` is behind it on the same link.
    pub(super) fn spread_script(&mut self, client: ClientKey, body: &[u8]) {
        if self.spread_scripts.len() >= MAX_REMEMBERED_SCRIPTS {
            self.spread_scripts.clear();
        }
        let hash = self.spread_scripts.hasher().hash_one(body);
        if !self.spread_scripts.insert(hash) {
            return;
        }
        // A node never evicts what SCRIPT LOAD gave it, so for stock ones the catalog is the limit.
        if self.routes.dialect == Dialect::Mesh {
            self.tell_nodes(client, &[b"MESH", b"CACHE", body], |_| true);
        } else if self.shared.catalog.add(body) {
            self.tell_nodes(client, &[b"SCRIPT", b"LOAD", body], |_| true);
        }
    }

    fn tell_nodes(&mut self, client: ClientKey, command: &[&[u8]], chosen: fn(&Backend) -> bool) {
        let (context, routes) = (self.context_of(client), self.routes.clone());
        for node in routes.members().filter(|node| node.healthy && chosen(node)) {
            if !self.links.is_full(node.id)
                && let Some(link) = self.usual_link(node.id, client)
            {
                self.ask_aside(link, context, command);
            }
        }
    }
}

/// `SCRIPT LOAD` and `SCRIPT FLUSH`. Replicas get them too, to be ready for a failover.
pub(super) async fn change_cache(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let spec = command::lookup(argv.argv()).unwrap_or(Cmd::ScriptFlush.spec());
    let mut replies =
        fanout::ask_all(&cx, spec, argv.argv()).await.into_iter().map(|(_, reply)| reply);
    let first = replies.next().ok_or(super::fanout::NO_MASTER)?;
    let reply = replies.find(|reply| is_error(reply)).unwrap_or(first);
    if is_error(&reply) {
        return Ok(reply);
    }
    cx.with(move |worker, client| {
        let command: Vec<&[u8]> = argv.argv().iter().collect();
        worker.tell_nodes(client, &command, |node| !node.is_master());
        if spec.id == Cmd::ScriptLoad {
            worker.shared.catalog.add(command[2]);
        } else {
            worker.shared.catalog.clear();
        }
    })
    .await;
    if spec.id == Cmd::ScriptFlush {
        cx.ask_workers(|worker| {
            worker.spread_scripts.clear();
            Vec::new()
        })
        .await;
    }
    Ok(reply)
}
