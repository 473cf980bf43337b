//! Commands that go to every master or every node, and how their replies become one.

mod census;

use std::time::Duration;

use slotmesh_config::Consistency;
use slotmesh_host::random;
use slotmesh_protocol::command::{Cmd, Merge, Route, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply, Value};

use super::{Outcome, integer};
use crate::forward::{Channel, Effect, Plan, Refusal, Target};
use crate::routes::{Backend, Dialect, HUB, Role};
use crate::task::{Cx, NO_ANSWER_IN_TIME, Request, value_of};

pub(super) const NO_MASTER: &str = "CLUSTERDOWN no node is a master";
/// How many entries `SLOWLOG GET` gives unless told.
const DEFAULT_SLOW_ENTRIES: i64 = 10;
/// How long a frozen shard can hold up what clients send as they start.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);

/// Whether our nodes can run it on every master as one step.
pub(super) fn is_global(cmd: Cmd) -> bool {
    matches!(cmd, Cmd::Flushall | Cmd::Flushdb | Cmd::Swapdb | Cmd::Dbsize | Cmd::Keys)
}

/// A master with slots is sought through them, so that the call follows a failover.
fn target_of(backend: &Backend) -> Target {
    match backend.role {
        Role::Owner(slot) => Target::Slot(slot),
        _ => Target::Node(backend.id),
    }
}

/// The replies of all the nodes that a command is for, each with the target that gave it.
pub(super) async fn ask_all(cx: &Cx, spec: &Spec, argv: Argv<'_>) -> Vec<(Target, Vec<u8>)> {
    if matches!(spec.id, Cmd::ScriptLoad | Cmd::ScriptExists | Cmd::ConfigGet)
        && let Some(replies) = ask_responsive(cx, argv).await
    {
        return replies;
    }
    let routes = cx.routes();
    let is_addressed = |backend: &&Backend| {
        backend.is_master() || (spec.route == Route::AllNodes && backend.healthy)
    };
    let mut nodes: Vec<&Backend> = routes.members().filter(is_addressed).collect();
    nodes.sort_by_key(|node| !matches!(node.role, Role::Owner(_)));
    // These are needed most when the shared link is stuck.
    let is_urgent = matches!(spec.id, Cmd::ScriptKill | Cmd::FunctionKill | Cmd::ClientUnpause);
    let channel = if is_urgent { Channel::Urgent } else { Channel::Shared };
    let plans: Vec<Plan> = nodes
        .iter()
        .map(|node| Plan::new(target_of(node), Effect::of(spec)).over(channel))
        .collect();
    let replies = cx.call_all(plans.iter().map(|&plan| Request::new(plan, argv))).await;
    // A node without slots that has just died or turned replica is no part of the answer.
    let counts = |(plan, reply): &(Plan, Vec<u8>)| {
        matches!(plan.target, Target::Slot(_)) || Refusal::read(reply, plan).is_none()
    };
    plans
        .into_iter()
        .zip(replies)
        .filter(counts)
        .map(|(plan, reply)| (plan.target, reply))
        .collect()
}

/// The replies of the masters that are not silent. `None` if there is none, or if one refuses.
///
/// A silent one finds the command on its link when it wakes, or else is given the scripts of the
/// others when it returns or is replaced.
async fn ask_responsive(cx: &Cx, argv: Argv<'_>) -> Option<Vec<(Target, Vec<u8>)>> {
    let routes = cx.routes();
    let mut masters = Vec::from_iter(routes.masters().filter(|master| master.healthy));
    masters.sort_by_key(|master| !matches!(master.role, Role::Owner(_)));
    let plans = masters.iter().map(|master| Plan::new(Target::Node(master.id), Effect::Read));
    let requests = plans.clone().map(|plan| Request::new(plan, argv)).collect();
    let answers = plans.zip(cx.poll_nodes(requests, PATIENCE).await);
    let answers = answers.filter(|(_, reply)| reply != NO_ANSWER_IN_TIME).map(|(plan, reply)| {
        Refusal::read(&reply, &plan).is_none().then_some((plan.target, reply))
    });
    answers.collect::<Option<Vec<_>>>().filter(|answers| !answers.is_empty())
}

pub(super) async fn spread(cx: Cx, spec: &'static Spec, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let argv = argv.argv();
    let routes = cx.routes();
    if Effect::of(spec) != Effect::Read {
        cx.with(|worker, client| worker.sessions[client].written.add_all(&worker.routes)).await;
    }
    if is_global(spec.id) && routes.dialect == Dialect::Mesh {
        let is_strict = cx.with(|worker, _| worker.settings.consistency == Consistency::Strict);
        if Effect::of(spec) == Effect::Read
            && !is_strict.await
            && let Some(reply) = census::take(&cx, spec, argv).await
        {
            return Ok(reply);
        }
        let command = [&b"MESH"[..], b"ALL"].into_iter().chain(argv);
        return Ok(cx.call(Request::new(Plan::to_slot(HUB, Effect::of(spec)), command)).await);
    }
    let mut replies = ask_all(&cx, spec, argv).await;
    if replies.is_empty() {
        return Err(NO_MASTER.into());
    }
    // NOTBUSY is what the nodes say that a kill does not concern.
    replies.sort_by_key(|(_, reply)| reply.starts_with(b"-NOTBUSY"));
    // The commands with a rule of their own that come here list events.
    let merge = if spec.merge == Merge::Special { Merge::Concat } else { spec.merge };
    let merged = merge.apply(replies.iter().map(|(_, reply)| value_of(reply)).collect());
    Ok(cx.reply(|reply| merged.write(reply)))
}

/// Picks a shard in proportion to its keys, so that each key is about as likely.
pub(super) async fn random_key(cx: Cx) -> Outcome<Vec<u8>> {
    let dbsize = OwnedArgv::from_iter(["DBSIZE"]);
    let mut shards = Vec::new();
    for (target, reply) in ask_all(&cx, Cmd::Dbsize.spec(), dbsize.argv()).await {
        match value_of(&reply) {
            Value::Integer(0) => {}
            Value::Integer(keys) => {
                shards.push((random::generator().f64().ln() / keys as f64, target))
            }
            _ => return Ok(reply),
        }
    }
    shards.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    for (_, target) in shards {
        let reply = cx.call(Request::new(Plan::new(target, Effect::Read), ["RANDOMKEY"])).await;
        if value_of(&reply) != Value::Null {
            return Ok(reply);
        }
    }
    Ok(cx.reply(Reply::null))
}

/// The masters' slow commands, newest first.
pub(super) async fn slow_log(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let replies = ask_all(&cx, Cmd::SlowlogGet.spec(), argv.argv()).await;
    let mut entries = Vec::new();
    for (shard, (_, reply)) in replies.iter().enumerate() {
        let Value::Array(own) = value_of(reply) else { return Ok(reply.clone()) };
        for mut entry in own {
            if let Value::Array(fields) = &mut entry
                && let [Value::Integer(id), Value::Integer(time), ..] = &mut fields[..]
            {
                // Each master counts from zero.
                *id = id.wrapping_mul(replies.len() as i64).wrapping_add(shard as i64);
                entries.push(((*time, *id), entry));
            }
        }
    }
    entries.sort_by_key(|(age, _)| std::cmp::Reverse(*age));
    let limit = argv.argv().get(2).map_or(Ok(DEFAULT_SLOW_ENTRIES), integer)?;
    entries.truncate(usize::try_from(limit).unwrap_or(usize::MAX));
    let entries = Value::Array(entries.into_iter().map(|(_, entry)| entry).collect());
    Ok(cx.reply(|reply| entries.write(reply)))
}
