//! Runs the commands of a master or an AOF, and finds those that fail.
//!
//! The reply does not show every failure: `EXEC` answers with an array whatever its commands do,
//! and a script may catch an error. So each failure is noted where it happens.

use std::fmt;

use slotmesh_commands::Error;
use slotmesh_protocol::resp::Argv;

use super::{Caller, Request, process};
use crate::clients::ClientId;
use crate::node::Node;

/// A failure's name and error are each cut to this length, as they go into logs, `INFO` and files.
const MAX_QUOTED_BYTES: usize = 160;

/// How the errors begin that a well-formed write can get from the keys that it finds.
const ERRORS_OF_DATA: &[&str] = &[
    "WRONGTYPE ",
    "BUSYKEY ",
    "BUSYGROUP ",
    "NOGROUP ",
    "INVALIDOBJ ",
    "ERR no such key",
    "ERR index out of range",
    "ERR value is not an integer",
    "ERR value is not a valid float",
    "ERR hash value is not ",
    "ERR increment ",
    "ERR resulting score is not a number",
    "ERR One or more scores can't be converted",
    "ERR could not decode requested zset member",
    "ERR The specified key does not exist",
    "ERR HLL encoding is not sparse",
    "ERR The stream has exhausted",
    "ERR The ID specified in XADD is equal or smaller",
    "ERR The ID specified in XSETID",
    "ERR The entries_added specified in XSETID",
    "ERR The XGROUP subcommand requires the key to exist",
];

/// A replayed command that was answered with an error. Its text is one line of ASCII.
#[derive(Debug)]
pub(crate) struct ReplayFailure {
    command: String,
    error: String,
}

impl ReplayFailure {
    pub(crate) fn new(argv: Argv, error: &[u8]) -> Self {
        // The arguments are users' data.
        let end = memchr::memmem::find(error, b", with args beginning").unwrap_or(error.len());
        ReplayFailure {
            command: quote(argv.get(0).unwrap_or_default()).to_ascii_uppercase(),
            error: quote(&error[..end]),
        }
    }

    /// Whether the command was understood, and any server would refuse it with these keys.
    pub(crate) fn is_due_to_data(&self) -> bool {
        ERRORS_OF_DATA.iter().any(|start| self.error.starts_with(start))
    }
}

impl fmt::Display for ReplayFailure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} failed: {}", self.command, self.error)
    }
}

fn quote(bytes: &[u8]) -> String {
    let printable = |byte: &u8| if matches!(byte, b' '..=b'~') { char::from(*byte) } else { '?' };
    bytes.iter().take(MAX_QUOTED_BYTES).map(printable).collect()
}

/// Runs a request from the master or the AOF, through a [`Client::internal`](crate::clients::Client).
/// Of several failures it gives the first that is not due to the data, or else the first.
pub(crate) fn replay(node: &mut Node, id: ClientId, argv: Argv) -> Result<(), Box<ReplayFailure>> {
    process(node, id, argv, Request::parse(argv));
    let client = &mut node.clients[id];
    let refusal = || client.output.reply.as_bytes().strip_prefix(b"-").map(<[u8]>::trim_ascii_end);
    let failure = client.replay_failure.take();
    let failure = failure.or_else(|| Some(Box::new(ReplayFailure::new(argv, refusal()?))));
    client.output.reply.clear();
    failure.map_or(Ok(()), Err)
}

/// Call it for each command that fails, however deep in a transaction or script.
#[cold]
pub(crate) fn note_failure(node: &mut Node, caller: &Caller, argv: Argv, error: &Error) {
    if !caller.is_replay() {
        return;
    }
    let failure = ReplayFailure::new(argv, error.as_bytes());
    let noted = &mut node.clients[caller.client].replay_failure;
    if noted.as_ref().is_none_or(|first| first.is_due_to_data() && !failure.is_due_to_data()) {
        *noted = Some(Box::new(failure));
    }
}
