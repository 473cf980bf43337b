//! The commands with which a client opens, tests and ends its conversation.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::resp::Protocol;

use super::process::{REDIS_VERSION, mode};
use crate::clients::{self, ReplyMode, Role};
use crate::dispatch::Call;
use crate::node::Node;
use crate::{access, pubsub, replication, tracking, transaction};

/// `PING [message]`
pub(super) fn ping(node: &mut Node, call: &mut Call) -> CommandResult {
    let message = call.args.optional();
    call.args.end().map_err(|_| call.args.arity_error())?;
    if node.clients[call.caller.client].subscriptions.is_active() && !call.reply.is_resp3() {
        call.reply.array(2);
        call.reply.bulk("pong");
        call.reply.bulk(message.unwrap_or_default());
    } else if let Some(message) = message {
        call.reply.bulk(message);
    } else {
        call.reply.status("PONG");
    }
    Ok(())
}

pub(super) fn echo(_: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.bulk(call.args.bytes()?);
    Ok(())
}

pub(super) fn quit(node: &mut Node, call: &mut Call) -> CommandResult {
    clients::close_after_reply(node, call.caller.client);
    call.reply.ok();
    Ok(())
}

/// `SELECT index`, which a member of a cluster allows too.
pub(super) fn select(node: &mut Node, call: &mut Call) -> CommandResult {
    let index = call.args.integer_in(i32::MIN.into()..=i32::MAX.into())?;
    let db = usize::try_from(index).ok().filter(|db| *db < node.settings.databases);
    call.caller.db = db.ok_or(Error::NO_SUCH_DB)?;
    call.reply.ok();
    Ok(())
}

/// `HELLO [protover [AUTH username password] [SETNAME clientname]]`
pub(super) fn hello(node: &mut Node, call: &mut Call) -> CommandResult {
    const NO_NUMBER: Error = Error::new("ERR Protocol version is not an integer or out of range");
    let protocol = match call.args.peek().map(|_| call.args.integer()) {
        None => call.reply.protocol(),
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
        Some(Err(_)) => return Err(NO_NUMBER),
    };
    call.reply.set_protocol(protocol);
    // What is pushed to the client while this request runs is written there.
    node.clients[call.caller.client].output.reply.set_protocol(protocol);
    introduce(node, call);
    Ok(())
}

fn introduce(node: &Node, call: &mut Call) {
    let reply = &mut *call.reply;
    reply.map(7);
    for word in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        reply.bulk(word);
    }
    reply.integer(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(call.caller.client.number() as i64);
    let role = if replication::is_replica(node) { "replica" } else { "master" };
    for word in ["mode", mode(node), "role", role, "modules"] {
        reply.bulk(word);
    }
    reply.array(0);
}

/// `RESET`
pub(super) fn reset(node: &mut Node, call: &mut Call) -> CommandResult {
    let id = call.caller.client;
    if !matches!(node.clients[id].role, Role::Normal) || call.caller.is_session() {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    transaction::end(node, call.caller);
    pubsub::forget_client(node, id);
    tracking::forget_client(node, id);
    super::forget_client(node, id);
    let login = access::first_login(node);
    let client = &mut node.clients[id];
    (client.login, client.routing) = (login, Default::default());
    (client.reply_mode, client.touches_keys) = (ReplyMode::On, true);
    call.caller.db = 0;
    call.reply.set_protocol(Protocol::Resp2);
    call.reply.status("RESET");
    Ok(())
}
