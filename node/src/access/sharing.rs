//! `MESH USERS`: how proxies read this node's users, and give it those of the cluster.

use std::time::{Duration, Instant};

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::acl::{DEFAULT_NAME, Table};

use super::{files, users};
use crate::clients::{self, ClientId};
use crate::dispatch::Call;
use crate::node::Node;

const SHUTS_OUT_PEERS: Error = Error::new(
    "ERR this change would shut the nodes out of each other; first give them a user with every \
     right, as masteruser and masterauth",
);

/// A follower that has not confirmed a table in this time is not waited for, until it does.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(1);

/// A proxy that is sent each new table.
struct Follower {
    id: ClientId,
    confirmed: u64,
    owes_since: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Sharing {
    version: u64,
    /// Closed ones go when one is added.
    followers: Vec<Follower>,
}

/// A node that has left its cluster must not outrank the users of the next one that it joins.
pub(crate) fn forget_version(node: &mut Node) {
    node.access.sharing.version = 0;
    node.access.users.edits += 1;
}

pub(super) fn users(node: &mut Node, call: &mut Call) -> CommandResult {
    match call.args.keyword().ok_or(Error::SYNTAX)?.upper() {
        b"GET" => get(node, call)?,
        b"PUT" => put(node, call)?,
        b"FILE" => files::read_acl_file(node)?.write(call.reply),
        b"FOLLOW" => follow(node, call)?,
        b"BEHIND" => count_behind(node, call)?,
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn table(node: &Node) -> Table {
    let users = node.access.users.iter().map(|it| (it.name.to_vec(), it.user.borrow().clone()));
    Table::new(node.access.sharing.version, users)
}

/// `GET [edits]`: the count of edits so far and the table, or null if the count is still `edits`.
fn get(node: &Node, call: &mut Call) -> CommandResult {
    let edits = node.access.users.edits;
    if !call.args.is_empty() && call.args.integer()? == edits {
        call.reply.null();
    } else {
        call.reply.array(2);
        call.reply.integer(edits);
        table(node).write(call.reply);
    }
    Ok(())
}

/// `PUT base version entry...`: replaces the users and answers 1, unless their version is past
/// `base`.
fn put(node: &mut Node, call: &mut Call) -> CommandResult {
    let base = version(call)?;
    let next = Table::of_words(call.args.rest().iter()).filter(|next| next.version > base);
    let (next, current) = (next.ok_or(Error::SYNTAX)?, table(node));
    if current.version > base {
        call.reply.integer(0);
        return Ok(());
    }
    if shuts_out_peers(node, &current, &next) {
        return Err(SHUTS_OUT_PEERS);
    }
    for (name, _) in current.iter().filter(|(name, _)| next.get(name).is_none()) {
        users::delete(node, call.caller, name);
    }
    for (name, user) in next.iter().filter(|(name, user)| current.get(name) != Some(user)) {
        users::set(node, call.caller, name, user.clone());
    }
    node.access.sharing.version = next.version;
    node.access.users.edits += 1;
    tracing::info!(version = next.version, "A proxy has set the users");
    for index in 0..node.access.sharing.followers.len() {
        let follower = &mut node.access.sharing.followers[index];
        follower.owes_since.get_or_insert(node.clock.now());
        let id = follower.id;
        clients::push(node, id, |reply| next.write(reply));
    }
    call.reply.integer(1);
    Ok(())
}

/// `FOLLOW version`: asks for each later table, and confirms that this one binds the proxy's clients.
fn follow(node: &mut Node, call: &mut Call) -> CommandResult {
    let (confirmed, id, sharing) = (version(call)?, call.caller.client, &mut node.access.sharing);
    sharing.followers.retain(|other| other.id != id && node.clients.get(other.id).is_some());
    let owes_since = (confirmed < sharing.version).then(|| node.clock.now());
    sharing.followers.push(Follower { id, confirmed, owes_since });
    if owes_since.is_some() {
        table(node).write(call.reply);
    } else {
        call.reply.ok();
    }
    Ok(())
}

/// `BEHIND version`: how many followers are still to confirm it.
fn count_behind(node: &Node, call: &mut Call) -> CommandResult {
    let wanted = version(call)?;
    let is_awaited = |it: &&Follower| {
        it.confirmed < wanted
            && it.owes_since.is_some_and(|since| node.clock.now() < since + FOLLOWER_PATIENCE)
            && node.clients.get(it.id).is_some_and(|client| !client.is_closed())
    };
    call.reply.count(node.access.sharing.followers.iter().filter(is_awaited).count());
    Ok(())
}

fn version(call: &mut Call) -> CommandResult<u64> {
    u64::try_from(call.args.integer()?).map_err(|_| Error::SYNTAX)
}

/// The other nodes are taken to log in here as this one does there.
fn shuts_out_peers(node: &Node, current: &Table, next: &Table) -> bool {
    let settings = &node.settings;
    let (name, password) = settings.peer_login().unzip();
    let name = name.map_or(DEFAULT_NAME, str::as_bytes);
    (node.cluster.is_some() || settings.masterauth.is_some())
        && current.shuts_out(next, name, password.map(str::as_bytes))
}
