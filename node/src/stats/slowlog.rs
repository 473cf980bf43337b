//! `SLOWLOG`: the latest commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::time::Duration;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::command::{Flags, Group};
use slotmesh_protocol::resp::{OwnedArgv, Reply};

use super::secrets::redacted;
use crate::admin;
use crate::dispatch::{Call, Caller, Request};
use crate::node::Node;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;
const DEFAULT_COUNT: usize = 10;

/// Newest first, and bounded by `slowlog-max-len`.
#[derive(Default)]
pub(super) struct Slowlog {
    entries: VecDeque<Entry>,
    next_id: u64,
}

struct Entry {
    id: u64,
    unix_seconds: u64,
    elapsed: Duration,
    argv: OwnedArgv,
    address: String,
    name: String,
}

impl Slowlog {
    /// How many commands have ever been logged.
    pub(super) fn total(&self) -> u64 {
        self.next_id
    }
}

#[cold]
pub(super) fn record(node: &mut Node, caller: &Caller, request: Request, elapsed: Duration) {
    // A `MESH` command wraps others, which are logged themselves and without their secrets.
    if request.has(Flags::SKIP_SLOWLOG) || request.spec.group == Group::Mesh {
        return;
    }
    let client = &node.clients[caller.client];
    let entry = Entry {
        id: node.stats.slowlog.next_id,
        unix_seconds: node.clock.unix_ms() / 1000,
        elapsed,
        argv: shortened(request),
        address: admin::address(node, client.peer),
        name: client.profile.name().into(),
    };
    let log = &mut node.stats.slowlog;
    log.next_id += 1;
    log.entries.push_front(entry);
    log.entries.truncate(node.settings.slowlog_max_len);
}

fn shortened(request: Request) -> OwnedArgv {
    let count = request.argv.len();
    let shown = if count > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { count };
    let mut argv = OwnedArgv::default();
    for word in redacted(request).take(shown) {
        match word.split_at(word.len().min(MAX_ARGUMENT_BYTES)) {
            (whole, []) => argv.push(whole),
            (start, rest) => {
                argv.push(&[start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat());
            }
        }
    }
    if shown < count {
        argv.push(format!("... ({} more arguments)", count - shown).as_bytes());
    }
    argv
}

/// `SLOWLOG GET [count]`
pub(super) fn get(node: &mut Node, call: &mut Call) -> CommandResult {
    const BAD_COUNT: Error = Error::new("ERR count should be greater than or equal to -1");
    let count = match call.args.len() {
        0 => DEFAULT_COUNT,
        1 => call.args.integer_or(-1..=i64::MAX, BAD_COUNT)?.try_into().unwrap_or(usize::MAX),
        _ => return Err(call.args.subcommand_error()),
    };
    let entries = node.stats.slowlog.entries.iter().take(count);
    call.reply.array(entries.len());
    entries.for_each(|entry| entry.write(call.reply));
    Ok(())
}

impl Entry {
    fn write(&self, reply: &mut Reply) {
        reply.array(6);
        reply.integer(self.id as i64);
        reply.integer(self.unix_seconds as i64);
        reply.integer(self.elapsed.as_micros() as i64);
        self.argv.argv().encode(reply.buffer_mut());
        reply.bulk(&self.address);
        reply.bulk(&self.name);
    }
}

pub(super) fn len(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.count(node.stats.slowlog.entries.len());
    Ok(())
}

pub(super) fn reset(node: &mut Node, call: &mut Call) -> CommandResult {
    node.stats.slowlog.entries.clear();
    call.reply.ok();
    Ok(())
}
