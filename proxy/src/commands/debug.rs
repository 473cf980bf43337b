//! `DEBUG`, where the nodes allow it. Only subcommands that are known to end no server get through.

use slotmesh_protocol::command::{Cmd, Merge};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Protocol, Reply, Value};

use super::{Outcome, fanout, integer, is, reports, subcommand_error, text};
use crate::forward::{Channel, Effect, Plan, Target};
use crate::routes::HUB;
use crate::session::Life;
use crate::task::{Cx, Request, is_error, value_of};

const NOT_ALLOWED: &str = "ERR DEBUG command not allowed. If the enable-debug-command option is set \
    to \"local\", you can run it from a local connection, otherwise you need to set this option in \
    the configuration file, and then restart the server.";

const DIGEST_IS_UNKNOWN: &str =
    "ERR DEBUG DIGEST through the proxy needs slotmesh nodes that have DEBUG DIGEST-PARTS";

/// `DEBUG POPULATE` has at most this many keys under way at once, or this many bytes of values.
const MAX_BATCH_KEYS: usize = 256;
const MAX_BATCH_BYTES: usize = 1 << 20;

pub(super) async fn debug(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    check_allowed(&cx).await?;
    let (argv, routes) = (argv.argv(), cx.routes());
    let at_slot = |slot, argv| cx.call(Request::new(Plan::to_slot(slot, Effect::Read), argv));
    match (text(&argv[1]).to_ascii_uppercase().as_str(), argv.len()) {
        // The proxy would take some errors for a node's refusal.
        ("ERROR", 3) => Ok(cx.reply(|reply| reply.error(&argv[2]))),
        ("PROTOCOL", 3) if is(&argv[2], "push") => reply_and_push(&cx),
        ("PROTOCOL" | "HELP" | "STRINGMATCH-LEN", _) => Ok(at_slot(HUB, argv).await),
        ("OBJECT" | "SDSLEN" | "LISTPACK" | "QUICKLIST", 3..) => {
            Ok(at_slot(routes.slot_of(&argv[2]), argv).await)
        }
        ("DIGEST-VALUE", _) => Ok(digest_values(&cx, argv).await),
        ("DIGEST", 2) => digest(&cx, argv).await,
        ("POPULATE", 3..=5) => populate(&cx, argv).await,
        (
            "SLEEP"
            | "RELOAD"
            | "LOADAOF"
            | "LOG"
            | "SET-ACTIVE-EXPIRE"
            | "CHANGE-REPL-ID"
            | "QUICKLIST-PACKED-THRESHOLD",
            _,
        ) => on_every_master(&cx, argv).await,
        _ => Err(subcommand_error(argv)),
    }
}

/// A node sees only the proxy's address, so the proxy must judge whether the client is local.
async fn check_allowed(cx: &Cx) -> Outcome {
    let question = ["CONFIG", "GET", "enable-debug-command"];
    let reply = cx.call(Request::new(Plan::to_slot(HUB, Effect::Read), question)).await;
    let setting = match reports::pairs_of(value_of(&reply)) {
        Ok(mut pairs) => pairs.pop().map(|(_, value)| value),
        Err(Value::Error(error)) => return Err(error),
        Err(_) => None,
    };
    let is_local = cx.with(|worker, client| worker.sessions[client].identity.is_local()).await;
    match setting.as_ref().and_then(Value::as_str) {
        Some("yes") => Ok(()),
        Some("local") if is_local => Ok(()),
        _ => Err(NOT_ALLOWED.into()),
    }
}

/// A link takes one reply to a request, so this one cannot come from a node.
fn reply_and_push(cx: &Cx) -> Outcome<Vec<u8>> {
    if cx.protocol() == Protocol::Resp2 {
        return Err("ERR RESP2 is not supported by this command".into());
    }
    Ok(cx.reply(|reply| {
        reply.bulk("Some real reply following the push reply");
        reply.push(2);
        reply.bulk("server-cpu-usage");
        reply.integer(42);
    }))
}

async fn on_every_master(cx: &Cx, argv: Argv<'_>) -> Outcome<Vec<u8>> {
    let routes = cx.routes();
    let plan = |id| Plan::new(Target::Node(id), Effect::Write).over(Channel::Private);
    let replies = cx.call_all(routes.masters().map(|it| Request::new(plan(it.id), argv))).await;
    let first_error = replies.iter().find(|reply| is_error(reply));
    Ok(first_error.or(replies.first()).ok_or(fanout::NO_MASTER)?.clone())
}

async fn digest_values(cx: &Cx, argv: Argv<'_>) -> Vec<u8> {
    let routes = cx.routes();
    let ask = |key| {
        Request::new(Plan::to_slot(routes.slot_of(key), Effect::Read), [&argv[0], &argv[1], key])
    };
    let replies = cx.call_all(argv.skip(2).iter().map(ask)).await;
    let lists = [Value::Array(Vec::new())].into_iter().chain(replies.iter().map(|it| value_of(it)));
    cx.reply(|reply| Merge::Concat.apply(lists.collect()).write(reply))
}

/// The masters' digests cannot be combined, so each gives its parts, and one joins them all.
async fn digest(cx: &Cx, argv: Argv<'_>) -> Outcome<Vec<u8>> {
    if cx.routes().masters().count() == 1 {
        return on_every_master(cx, argv).await;
    }
    let question = OwnedArgv::from_iter(["DEBUG", "DIGEST-PARTS"]);
    let mut command = OwnedArgv::from_iter(["DEBUG", "DIGEST-JOIN"]);
    for (_, reply) in fanout::ask_all(cx, Cmd::Debug.spec(), question.argv()).await {
        match value_of(&reply) {
            Value::Array(words) => command.extend(words.iter().filter_map(Value::as_bytes)),
            _ if reply.starts_with(b"-ERR unknown") => return Err(DIGEST_IS_UNKNOWN.into()),
            _ => return Ok(reply),
        }
    }
    Ok(cx.call(Request::new(Plan::to_slot(HUB, Effect::Read), command.argv())).await)
}

/// A node would make the keys of every slot, so the proxy writes them one by one.
async fn populate(cx: &Cx, argv: Argv<'_>) -> Outcome<Vec<u8>> {
    let count = |word| -> Outcome<usize> {
        let number = integer(word).ok().and_then(|number| number.try_into().ok());
        number.ok_or_else(|| "ERR value is out of range, must be positive".into())
    };
    let (keys, size) = (count(&argv[2])?, argv.get(4).map_or(Ok(0), count)?);
    if size > cx.with(|worker, _| worker.settings.max_bulk_size).await {
        return Err("ERR string exceeds maximum allowed size (proto-max-bulk-len)".into());
    }
    let prefix = argv.get(3).unwrap_or(b"key");
    let batch = (MAX_BATCH_BYTES / (size + prefix.len()).max(1)).clamp(1, MAX_BATCH_KEYS);
    for first in (0..keys).step_by(batch) {
        let routes = cx.routes();
        let write = |number| {
            let key = [prefix, format!(":{number}").as_bytes()].concat();
            let mut value = format!("value:{number}").into_bytes();
            value.resize(if size == 0 { value.len() } else { size }, 0);
            let plan = Plan::to_slot(routes.slot_of(&key), Effect::Write);
            Request::new(plan, [&b"SETNX"[..], &key, &value])
        };
        let replies = cx.call_all((first..keys).take(batch).map(write)).await;
        if let Some(error) = replies.into_iter().find(|reply| is_error(reply)) {
            return Ok(error);
        }
        if cx.with(|worker, client| worker.sessions[client].life == Life::Closing).await {
            break;
        }
    }
    Ok(cx.reply(Reply::ok))
}
