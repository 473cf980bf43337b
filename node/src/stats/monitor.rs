//! `MONITOR`: shows each command to the clients that have asked.

use std::io::Write;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::clock::unix_time;

use super::secrets::redacted;
use crate::admin;
use crate::clients::{self, ClientId};
use crate::dispatch::{Call, Caller, Nesting, Origin, Request};
use crate::node::Node;

pub(super) fn monitor(node: &mut Node, call: &mut Call) -> CommandResult {
    if call.caller.nesting != Nesting::None {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let client = admin::own_connection(node, call)?;
    // As in Redis, asking again gets no reply.
    if !client.profile.is_monitor() {
        client.profile.set_monitor(true);
        node.stats.monitors.push(call.caller.client);
        call.reply.ok();
    }
    Ok(())
}

pub(crate) fn forget_client(node: &mut Node, id: ClientId) {
    node.stats.monitors.retain(|monitor| *monitor != id);
    node.clients[id].profile.set_monitor(false);
}

#[cold]
pub(super) fn show(node: &mut Node, caller: &Caller, request: Request) {
    if caller.origin == Origin::Aof {
        return;
    }
    let client = &node.clients[caller.client];
    let source = match &node.settings.unixsocket {
        _ if caller.nesting == Nesting::Script => "lua".into(),
        Some(path) if client.peer.is_none() => format!("unix:{}", path.display()),
        _ => admin::address(node, client.peer),
    };
    let now = unix_time();
    let (seconds, micros) = (now.as_secs(), now.subsec_micros());
    let mut line = format!("+{seconds}.{micros:06} [{} {source}]", caller.db).into_bytes();
    redacted(request).for_each(|word| push_quoted(&mut line, word));
    line.extend(b"\r\n");
    for id in node.stats.monitors.clone() {
        clients::push(node, id, |reply| reply.raw(&line));
    }
}

fn push_quoted(line: &mut Vec<u8>, word: &[u8]) {
    line.extend(b" \"");
    for &byte in word {
        match byte {
            b'"' | b'\\' => line.extend([b'\\', byte]),
            b' '..=b'~' => line.push(byte),
            0x07 => line.extend(b"\\a"),
            0x08 => line.extend(b"\\b"),
            _ => drop(write!(line, "{}", byte.escape_ascii())),
        }
    }
    line.push(b'"');
}
