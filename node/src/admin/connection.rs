//! The commands with which a client opens, tests and ends its conversation.

use slotmesh_commands::{Args, CommandResult, Error};
use slotmesh_protocol::REDIS_VERSION;
use slotmesh_protocol::acl::HELLO_NEEDS_LOGIN;
use slotmesh_protocol::resp::Protocol;

use super::process::mode;
use super::profile::parse_name;
use crate::clients::{self, Client, ReplyMode};
use crate::dispatch::Call;
use crate::node::Node;
use crate::{access, pubsub, replication, tracking, transaction};

/// The caller's client, for a command that changes what its socket carries. On a link or a
/// replication stream that would put the other end out of step.
pub(crate) fn own_connection<'a>(node: &'a mut Node, call: &Call) -> CommandResult<&'a mut Client> {
    let name = call.args.spec().name;
    let refusal = || Error::text(format!("ERR '{name}' needs a connection of its own"));
    Some(&mut node.clients[call.caller.client])
        .filter(|client| client.is_plain())
        .ok_or_else(refusal)
}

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
    let (credentials, name) = hello_options(&mut call.args)?;
    if let Some((user, password)) = credentials {
        access::log_in(node, call, user, password)?;
    }
    if access::must_log_in(node, call.caller.client) {
        return Err(Error::new(HELLO_NEEDS_LOGIN));
    }
    if let Some(name) = name {
        node.clients[call.caller.client].profile.name = name;
    }
    call.reply.set_protocol(protocol);
    // What is pushed to the client while this request runs is written there.
    node.clients[call.caller.client].output.reply.set_protocol(protocol);
    introduce(node, call);
    Ok(())
}

/// A user's name and password.
type Credentials<'a> = (&'a [u8], &'a [u8]);

fn hello_options<'a>(
    args: &mut Args<'a>,
) -> CommandResult<(Option<Credentials<'a>>, Option<Box<str>>)> {
    let (mut credentials, mut name) = (None, None);
    while let Some(word) = args.keyword() {
        match word.upper() {
            b"AUTH" if args.len() >= 2 => credentials = Some((args.bytes()?, args.bytes()?)),
            b"SETNAME" if !args.is_empty() => name = Some(parse_name(args.bytes()?)?),
            _ => {
                let start = b"ERR Syntax error in HELLO option '";
                return Err(Error::joined(&[start, word.original(), b"'"]));
            }
        }
    }
    Ok((credentials, name))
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
    if !node.clients[id].is_plain() {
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
    (client.profile.name, client.profile.escapes_eviction) = ("".into(), false);
    call.caller.db = 0;
    call.reply.set_protocol(Protocol::Resp2);
    call.reply.status("RESET");
    Ok(())
}
