//! `DEBUG`: aids for tests, off unless `enable-debug-command` is set. Other concerns bring their
//! own subcommands as [parts](super::Part).

use std::time::Duration;

use slotmesh_commands::{CommandResult, Error, Event, Expiry, UsagePolicy};
use slotmesh_host::thread;
use slotmesh_protocol::command::{Cmd, Flags};
use slotmesh_protocol::number::parse_f64;
use slotmesh_protocol::resp::Reply;
use slotmesh_store::Key;

use super::parts::PARTS;
use super::{Part, digest};
use crate::dispatch::{Call, Intent};
use crate::node::Node;
use crate::{access, effects, persistence};

pub(super) const PART: Part = Part {
    debug: &[
        ("DIGEST", digest::of_all),
        ("DIGEST-VALUE", digest::of_values),
        ("ERROR", error),
        ("HELP", help),
        ("LOG", log),
        ("OBJECT", object),
        ("POPULATE", populate),
        ("PROTOCOL", protocol),
        ("SLEEP", sleep),
    ],
    ..Part::NONE
};

pub(super) fn debug(node: &mut Node, call: &mut Call) -> CommandResult {
    // A `MESH` command runs what it carries without the checks of a client's request.
    access::check_debug_is_on(node, call.caller)?;
    let word = call.args.keyword().ok_or(Error::SYNTAX)?;
    let mut known = PARTS.iter().flat_map(|part| part.debug);
    let found = known.find(|(name, _)| name.as_bytes() == word.upper());
    let (_, handler) = found.ok_or_else(|| call.args.subcommand_error())?;
    handler(node, call)
}

fn only_argument<'a>(call: &mut Call<'a>) -> CommandResult<&'a [u8]> {
    let argument = call.args.optional().filter(|_| call.args.is_empty());
    argument.ok_or_else(|| call.args.subcommand_error())
}

fn help(_: &mut Node, call: &mut Call) -> CommandResult {
    let mut names = Vec::from_iter(PARTS.iter().flat_map(|part| part.debug).map(|(name, _)| *name));
    names.sort_unstable();
    call.reply.array(1 + names.len());
    call.reply.status("DEBUG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
    names.into_iter().for_each(|name| call.reply.status(name));
    Ok(())
}

/// `DEBUG SLEEP seconds`, which stops the whole node.
fn sleep(_: &mut Node, call: &mut Call) -> CommandResult {
    let seconds = parse_f64(only_argument(call)?).unwrap_or_default();
    thread::sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default());
    call.reply.ok();
    Ok(())
}

/// `DEBUG ERROR text`
fn error(_: &mut Node, call: &mut Call) -> CommandResult {
    Err(Error::text(only_argument(call)?))
}

/// `DEBUG LOG text`
fn log(_: &mut Node, call: &mut Call) -> CommandResult {
    let text = only_argument(call)?;
    tracing::warn!("DEBUG LOG: {}", text.escape_ascii());
    call.reply.ok();
    Ok(())
}

/// `DEBUG OBJECT key`
fn object(node: &mut Node, call: &mut Call) -> CommandResult {
    /// What a `DUMP` payload has beside the value: its type, a version and a checksum.
    const FRAME_BYTES: usize = 11;
    let (key, keyspace) = (only_argument(call)?, node.data.keyspace());
    let entry = keyspace.get(call.caller.db, Key::new(key)).ok_or(Error::NO_SUCH_KEY)?;
    let value = entry.value();
    call.reply.status(&format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        slotmesh_commands::encoding_of(value),
        slotmesh_rdb::dump(value).len() - FRAME_BYTES,
        entry.usage(),
        UsagePolicy::idle_seconds(entry.usage(), node.clock.unix_ms()),
    ));
    Ok(())
}

/// `DEBUG POPULATE count [prefix [size]]`. As in Redis, the keys are not replicated.
fn populate(node: &mut Node, call: &mut Call) -> CommandResult {
    let args = &mut call.args;
    if !(1..=3).contains(&args.len()) {
        return Err(args.subcommand_error());
    }
    let (count, prefix) = (args.count()?, args.optional().unwrap_or(b"key"));
    let size = if args.is_empty() { 0 } else { args.count()? };
    if size > node.settings.proto_max_bulk_len {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    // Unlike the rest of `DEBUG`, this must wait for the data to be loaded.
    persistence::check(node, Cmd::Set, Intent(Flags::empty()))?;
    persistence::note_may_fail(node);
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(if size == 0 { value.len() } else { size }, 0);
        let scope = node.scope(call.caller.db);
        let mut db = node.data.db(scope);
        if db.peek_entry(&key).is_none() {
            db.put_string(&key, &value, Expiry::from(None), Event::SILENT);
        }
        effects::pass_on_changes(node, Some(call.caller));
    }
    call.reply.ok();
    Ok(())
}

/// `DEBUG PROTOCOL type`: a reply of each type, with which client libraries test their parsers.
fn protocol(_: &mut Node, call: &mut Call) -> CommandResult {
    let (name, reply) = (only_argument(call)?.to_ascii_lowercase(), &mut *call.reply);
    let count_to_three = |reply: &mut Reply, open: fn(&mut Reply, usize)| {
        open(reply, 3);
        (0..3).for_each(|number| reply.integer(number));
    };
    match name.as_slice() {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double(3141.0 / 1000.0),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        b"verbatim" => reply.verbatim("This is a verbatim\nstring"),
        b"array" => count_to_three(reply, Reply::array),
        b"set" => count_to_three(reply, Reply::set),
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"push" if reply.is_resp3() => {
            reply.bulk("Some real reply following the push reply");
            reply.raw(b">2\r\n$16\r\nserver-cpu-usage\r\n:42\r\n");
        }
        b"push" => return Err(Error::new("ERR RESP2 is not supported by this command")),
        _ => return Err(UNKNOWN_TYPE),
    }
    Ok(())
}

const UNKNOWN_TYPE: Error = Error::new(
    "ERR Wrong protocol type name. Please use one of the following: \
     string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
);
