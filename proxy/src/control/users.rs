//! Keeps the proxy's copy of the users fresh, and gives it to nodes that lag.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotmesh_host::time;
use slotmesh_net::task::{sleep, timeout};
use slotmesh_protocol::acl::Table;
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::Address;

use super::connect_to_node;
use crate::access::{self, Source};
use crate::routes::{Backend, HUB};
use crate::shared::Shared;

/// A stock node gives its whole list each time, so it is asked no more often than this.
const STOCK_INTERVAL: Duration = Duration::from_millis(500);
/// How often it is checked that the node that is followed is still the hub.
const HUB_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Reads one node's users, on its watcher's connection. The node has a say for as long as this lasts.
pub(super) struct UserReader {
    node: Address,
    shared: Arc<Shared>,
    last: Option<Reading>,
    /// The version that the node would not take.
    refused: u64,
}

enum Reading {
    Ours { edits: i64, version: u64 },
    Stock { listing: Value, at: Instant },
}

impl UserReader {
    pub(super) fn new(node: Address, shared: Arc<Shared>) -> UserReader {
        UserReader { node, shared, last: None, refused: 0 }
    }

    pub(super) async fn refresh(&mut self, connection: &mut Connection) -> io::Result<()> {
        let round = self.shared.access.round();
        let mut get = Vec::from(["MESH", "USERS", "GET"].map(String::from));
        match &self.last {
            Some(Reading::Stock { at, .. }) if time::since(*at) < STOCK_INTERVAL => return Ok(()),
            Some(Reading::Stock { .. }) => return self.read_listing(connection, round).await,
            Some(Reading::Ours { edits, .. }) => get.push(edits.to_string()),
            None => {}
        }
        match connection.call(&get).await? {
            Value::Error(_) => return self.read_listing(connection, round).await,
            Value::Null => {}
            reply => {
                let read =
                    |pair: &[Value]| pair.first()?.as_integer().zip(Table::of_reply(pair.get(1)?));
                let (edits, table) = reply.as_array().and_then(read).ok_or_else(malformed)?;
                let version = table.version;
                let is_noted = self.shared.note_users(&self.node, Source::Ours, table, round);
                self.last = is_noted.then_some(Reading::Ours { edits, version });
            }
        }
        self.update_node(connection).await
    }

    /// Withdraws what was read, because another server has taken the node's place.
    pub(super) fn forget(&mut self) {
        self.shared.access.forget(&self.node);
        self.last = None;
    }

    async fn read_listing(&mut self, connection: &mut Connection, round: u64) -> io::Result<()> {
        let listing = connection.call(&["ACL", "LIST"]).await?;
        let is_known =
            matches!(&self.last, Some(Reading::Stock { listing: last, .. }) if *last == listing);
        let is_noted = is_known
            || access::read_listing(&listing, &self.shared.settings()).is_some_and(|table| {
                self.shared.note_users(&self.node, Source::Stock, table, round)
            });
        self.last = is_noted.then(|| Reading::Stock { listing, at: time::now() });
        Ok(())
    }

    async fn update_node(&mut self, connection: &mut Connection) -> io::Result<()> {
        let Some(Reading::Ours { version, .. }) = self.last else { return Ok(()) };
        let is_newer = |table: &Arc<Table>| table.version > version.max(self.refused);
        let Some(table) = self.shared.access.table().filter(is_newer) else { return Ok(()) };
        if !self.shared.routes.load().members().any(|member| member.address == self.node) {
            return Ok(());
        }
        if let Value::Error(error) =
            connection.call(&access::put(table.version - 1, &table)).await?
        {
            tracing::warn!("node {} does not take the cluster's users: {error}", self.node);
            self.refused = table.version;
        }
        Ok(())
    }
}

impl Drop for UserReader {
    fn drop(&mut self) {
        self.shared.access.forget(&self.node);
    }
}

fn malformed() -> io::Error {
    io::Error::other("its users cannot be read")
}

/// Has the hub send each change as it takes it, so that none waits for the next reading.
pub(super) async fn follow_hub(shared: Arc<Shared>) {
    loop {
        if let Some(hub) = hub(&shared)
            && let Err(error) = listen(&hub, &shared).await
        {
            tracing::debug!("cannot follow the users of node {}: {error}", hub.address);
        }
        // Briskly at the start, when the hub is about to be known.
        let is_new = time::since(shared.started) < 4 * HUB_CHECK_INTERVAL;
        sleep(if is_new { HUB_CHECK_INTERVAL / 10 } else { HUB_CHECK_INTERVAL }).await;
    }
}

fn hub(shared: &Shared) -> Option<Backend> {
    let routes = shared.routes.load();
    let hub = routes.backend(routes.owner(HUB)?);
    (hub.healthy && shared.access.is_ours(&hub.address)).then(|| hub.clone())
}

async fn listen(node: &Backend, shared: &Shared) -> io::Result<()> {
    let mut connection = connect_to_node(node, shared).await?;
    connection.set_timeout(2 * HUB_CHECK_INTERVAL);
    let mut confirmed = shared.access.table().map_or(0, |table| table.version);
    confirm(&mut connection, confirmed).await?;
    while hub(shared).is_some_and(|hub| hub.address == node.address && hub.node == node.node) {
        let Some(reply) = timeout(HUB_CHECK_INTERVAL, connection.receive()).await else { continue };
        let table = match reply? {
            Value::Status(_) => continue,
            Value::Error(error) => return Err(io::Error::other(error)),
            reply => Table::of_reply(&reply).ok_or_else(malformed)?,
        };
        if table.version > confirmed {
            confirmed = table.version;
            shared.announce_users(table);
            confirm(&mut connection, confirmed).await?;
        }
    }
    Ok(())
}

async fn confirm(connection: &mut Connection, version: u64) -> io::Result<()> {
    connection.send(&["MESH", "USERS", "FOLLOW", &version.to_string()]).await
}
