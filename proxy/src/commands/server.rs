//! What the proxy says of itself as a server, and the commands that it turns down.

use slotmesh_protocol::clock::unix_time;
use slotmesh_protocol::command::{self, Cmd, Group, Spec};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, Reply};
use slotmesh_protocol::slot::Slot;

use super::{Outcome, SYNTAX_ERROR, integer, is, text};
use crate::session::ClientKey;
use crate::worker::Worker;

/// Clients know a standalone server by this very text.
const NO_CLUSTER: &str = "ERR This instance has cluster support disabled";

/// Why a request that a standalone Redis would run is not run through the proxy, if it is not.
pub(super) fn refusal(spec: &Spec, argv: Argv<'_>) -> Option<String> {
    use Cmd::*;
    let advice = match spec.id {
        Replicaof | Slaveof if is_port(&argv[2]) => "use 'slotmesh cluster add-node' or 'import'",
        Shutdown if shutdown_objection(argv).is_none() => "connect to the node that is to stop",
        Sync | Psync => "connect to a node",
        _ => return None,
    };
    let name = spec.name.to_ascii_uppercase();
    Some(format!("ERR {name} is not available through the proxy; {advice}"))
}

fn is_port(word: &[u8]) -> bool {
    parse_i64(word).is_some_and(|number| u16::try_from(number).is_ok())
}

/// Redis's error for a `SHUTDOWN` that would not stop it.
fn shutdown_objection(argv: Argv<'_>) -> Option<&'static str> {
    let count = |option| argv.iter().skip(1).filter(|word| is(word, option)).count();
    let [save, no_save, now, force, abort] = ["save", "nosave", "now", "force", "abort"].map(count);
    let stopping = save + no_save + now + force;
    if stopping + abort < argv.len() - 1 || save.min(no_save) > 0 || stopping.min(abort) > 0 {
        return Some(SYNTAX_ERROR);
    }
    (abort > 0).then_some("ERR No shutdown in progress.")
}

/// `FAILOVER`, which always fails on a master that has no replicas.
fn failover(argv: Argv<'_>) -> Outcome {
    if argv.len() == 2 && is(&argv[1], "abort") {
        return Err("ERR No failover in progress.".into());
    }
    let (mut words, mut seen) = (argv.iter().skip(1), Vec::new());
    while let Some(option) = words.next().map(<[u8]>::to_ascii_lowercase) {
        match &option[..] {
            _ if seen.contains(&option) => return Err(SYNTAX_ERROR.into()),
            b"timeout" => {
                if integer(words.next().ok_or(SYNTAX_ERROR)?)? <= 0 {
                    return Err("ERR FAILOVER timeout must be greater than 0".into());
                }
            }
            b"to" => drop(integer(words.nth(1).ok_or(SYNTAX_ERROR)?)?),
            b"force" => {}
            _ => return Err(SYNTAX_ERROR.into()),
        }
        seen.push(option);
    }
    Err("ERR FAILOVER requires connected replicas.".into())
}

/// `REPLCONF` only prepares for `PSYNC`, so its options are checked and have no use.
fn replconf(argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let words = Vec::from_iter(argv.skip(1));
    let (pairs, []) = words.as_chunks() else { return Err(SYNTAX_ERROR.into()) };
    for [option, value] in pairs {
        match &option.to_ascii_lowercase()[..] {
            // These have no reply.
            b"ack" | b"getack" => return Ok(()),
            b"listening-port" | b"rdb-only" => drop(integer(value)?),
            b"ip-address" | b"capa" | b"rdb-filter-only" => {}
            _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", text(option))),
        }
    }
    reply.ok();
    Ok(())
}

/// The commands whose reply depends on no client and no node.
pub(super) fn describe(_: &mut Worker, _: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let spec = command::lookup(argv).map_err(|error| text(&error.message(argv)).into_owned())?;
    match spec.id {
        Cmd::Time => {
            let now = unix_time();
            reply.array(2);
            reply.bulk_integer(now.as_secs() as i64);
            reply.bulk_integer(now.subsec_micros().into());
        }
        Cmd::Role => {
            reply.array(3);
            reply.bulk("master");
            reply.integer(0);
            reply.array(0);
        }
        Cmd::ModuleList => reply.array(0),
        Cmd::ClusterKeyslot => reply.count(Slot::of(&argv[2]).index()),
        Cmd::Replicaof | Cmd::Slaveof if is(&argv[1], "no") && is(&argv[2], "one") => reply.ok(),
        Cmd::Replicaof | Cmd::Slaveof => return Err("ERR Invalid master port".into()),
        Cmd::Shutdown => return Err(shutdown_objection(argv).unwrap_or(SYNTAX_ERROR).into()),
        Cmd::Failover => return failover(argv),
        Cmd::Replconf => return replconf(argv, reply),
        Cmd::ScriptDebug if is(&argv[2], "no") => reply.ok(),
        Cmd::ScriptDebug if is(&argv[2], "yes") || is(&argv[2], "sync") => {
            return Err("ERR The Lua debugger is not supported by this server".into());
        }
        Cmd::ScriptDebug => return Err("ERR Use SCRIPT DEBUG YES/SYNC/NO".into()),
        _ if spec.group == Group::Cluster => return Err(NO_CLUSTER.into()),
        _ if spec.word == "help" => command::help(spec.id, reply),
        _ if spec.parent().unwrap_or(spec).id == Cmd::Command => {
            command::describe(spec.id, argv, reply)
        }
        _ => return Err(format!("ERR '{}' is not available through the proxy", spec.name)),
    }
    Ok(())
}
