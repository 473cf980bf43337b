//! `ACL SETUSER`, `DELUSER`, `LOAD` and `SAVE`, and `CONFIG SET requirepass`.
//!
//! The proxy makes the whole new table and offers it to the hub, which takes it only if it has seen
//! no later one than the proxy started from. So changes through different proxies are put in one
//! order. The hub sends it on to every proxy, and the other nodes get it from this one; a
//! node that misses it is given it by whichever proxy notices. Stock nodes are each sent the
//! command.

use std::sync::Arc;
use std::time::Duration;

use slotmesh_host::time;
use slotmesh_protocol::acl::{self, DEFAULT_NAME, DEFAULT_STAYS, Table};
use slotmesh_protocol::clock::unix_ms;
use slotmesh_protocol::command::{Cmd, Spec};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply, Value};

use super::directory::{backend_login, has_own_default};
use super::{Source, read_listing};
use crate::commands::{Outcome, text};
use crate::forward::{self, Channel, Effect, Plan, Target};
use crate::routes::{Backend, HUB};
use crate::shared::Shared;
use crate::task::{Cx, Request, value_of};

/// How often a change is made anew because another proxy's came first.
const MAX_ATTEMPTS: usize = 32;
/// How long a node other than the hub is waited for.
const PATIENCE: Duration = Duration::from_secs(2);
/// How often the hub is asked whether the other proxies have a change.
const ASKING_INTERVAL: Duration = Duration::from_millis(2);
/// How long nodes are waited for with a command that must reach each node, since nothing makes up for it later.
const FULL_PATIENCE: Duration = Duration::from_secs(10);

const OWN_DEFAULT: &str = "ERR the default user of this proxy is defined by its password or \
    trust-clients setting, and cannot be changed through it";
const SHUTS_OUT_PROXY: &str = "ERR this change would shut the proxy out of the nodes; first give \
    it a user with every right, as backend-user and backend-password";

/// `ACL SETUSER`, `DELUSER` and `LOAD`, and a `CONFIG SET` of `requirepass` alone.
pub(crate) async fn change(cx: Cx, spec: &'static Spec, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let (cmd, argv) = (spec.id, argv.argv());
    let shared = cx.with(|worker, _| worker.shared.clone()).await;
    let is_of_default =
        cmd == Cmd::ConfigSet || (cmd == Cmd::AclSetuser && &argv[2] == DEFAULT_NAME);
    if is_of_default && has_own_default(&shared.settings()) {
        return Err(OWN_DEFAULT.into());
    }
    for _ in 0..MAX_ATTEMPTS {
        let (base, source) = survey(&cx, &shared).await?;
        let reply = match source {
            Source::Ours => change_table(&cx, &shared, &base, cmd, argv).await?,
            Source::Stock => Some(change_each(&cx, &shared, &base, cmd, argv).await?),
        };
        if let Some(reply) = reply {
            // Their mail is in order, so each has the new users when it has answered.
            cx.ask_workers(|_| Vec::new()).await;
            return Ok(reply);
        }
    }
    Err("TRYAGAIN the users keep being changed through other proxies".into())
}

pub(crate) async fn save(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    run_on_each(&cx, argv.argv()).await
}

/// `None` if another change came first.
async fn change_table(
    cx: &Cx,
    shared: &Shared,
    base: &Table,
    cmd: Cmd,
    argv: Argv<'_>,
) -> Outcome<Option<Vec<u8>>> {
    let (mut next, reply) = edit(cx, base, cmd, argv).await?;
    check_own_login(shared, base, &next)?;
    next.version = base.next_version(unix_ms());
    if ask_hub(cx, Effect::Write, put(base.version, &next)).await? != Value::Integer(1) {
        return Ok(None);
    }
    let (command, version) = (put(next.version - 1, &next), next.version);
    shared.announce_users(next);
    let routes = cx.routes();
    let nodes = routes.members().filter(|node| node.healthy);
    cx.poll_nodes(nodes.map(|node| to_node(node, &command)).collect(), PATIENCE).await;
    await_proxies(cx, version).await;
    if cmd == Cmd::ConfigSet {
        // For `CONFIG GET` and `CONFIG REWRITE`.
        run_on_each(cx, argv).await?;
    }
    Ok(Some(reply))
}

/// Waits until the proxies that follow the hub have the table, or have had their time.
async fn await_proxies(cx: &Cx, version: u64) {
    let (question, started) = (["MESH", "USERS", "BEHIND", &version.to_string()], time::now());
    while time::since(started) < PATIENCE
        && matches!(ask_hub(cx, Effect::Read, question).await, Ok(Value::Integer(1..)))
    {
        cx.until(|_, _| false, ASKING_INTERVAL).await;
    }
}

async fn change_each(
    cx: &Cx,
    shared: &Shared,
    base: &Table,
    cmd: Cmd,
    argv: Argv<'_>,
) -> Outcome<Vec<u8>> {
    // Only the nodes can judge their files, and rules that are not ours.
    let is_of_other = cmd == Cmd::AclSetuser && &argv[2] != backend_login(&shared.settings()).0;
    if cmd != Cmd::AclLoad && !is_of_other {
        check_own_login(shared, base, &edit(cx, base, cmd, argv).await?.0)?;
    }
    let reply = run_on_each(cx, argv).await;
    survey(cx, shared).await?;
    reply
}

fn check_own_login(shared: &Shared, base: &Table, next: &Table) -> Outcome {
    let settings = shared.settings();
    let (name, password) = backend_login(&settings);
    if base.shuts_out(next, name, password) { Err(SHUTS_OUT_PROXY.into()) } else { Ok(()) }
}

/// The users after a command, and its reply.
async fn edit(cx: &Cx, base: &Table, cmd: Cmd, argv: Argv<'_>) -> Outcome<(Table, Vec<u8>)> {
    let mut next = base.clone();
    match cmd {
        Cmd::AclSetuser => {
            let (name, rules) = (&argv[2], argv.skip(3));
            let setting = ask_hub(cx, Effect::Read, ["CONFIG", "GET", "acl-pubsub-default"]).await;
            let all_channels = setting.as_ref().ok().and_then(only_value) == Some("allchannels");
            let user = acl::set_user(name, base.get(name), rules, all_channels);
            next.put(name, user.map_err(|error| text(&error).into_owned())?);
        }
        Cmd::AclDeluser if argv.iter().skip(2).any(|name| name == DEFAULT_NAME) => {
            return Err(DEFAULT_STAYS.into());
        }
        Cmd::AclDeluser => {
            let count = argv.iter().skip(2).filter(|name| next.delete(name)).count();
            return Ok((next, cx.reply(|reply| reply.count(count))));
        }
        Cmd::AclLoad => {
            let table = ask_hub(cx, Effect::Read, ["MESH", "USERS", "FILE"]).await?;
            next = Table::of_reply(&table).ok_or("ERR a node gave a malformed reply")?;
        }
        _ => {
            let mut user = base.default_user().clone();
            user.require_password(Some(&argv[3]).filter(|password| !password.is_empty()));
            next.put(DEFAULT_NAME, user);
        }
    }
    Ok((next, cx.reply(Reply::ok)))
}

/// The value in the reply to a `CONFIG GET` of one setting.
fn only_value(reply: &Value) -> Option<&str> {
    match reply {
        Value::Map(pairs) => pairs.first()?.1.as_str(),
        _ => reply.as_array()?.get(1)?.as_str(),
    }
}

/// Reads the nodes' users anew. Gives the chosen table, and how it can be changed.
async fn survey(cx: &Cx, shared: &Shared) -> Outcome<(Arc<Table>, Source)> {
    let routes = cx.routes();
    let source_of = |node: &Backend| shared.access.lock().roster.source_of(&node.address);
    let healthy = routes.members().filter(|node| node.healthy);
    let nodes = Vec::from_iter(healthy.filter_map(|node| Some((node, source_of(node)?))));
    let requests = nodes.iter().map(|(node, source)| match source {
        Source::Ours => to_node(node, ["MESH", "USERS", "GET"]),
        Source::Stock => to_node(node, ["ACL", "LIST"]),
    });
    let replies = cx.poll_nodes(requests.collect(), PATIENCE).await;
    let read = |((node, source), reply): ((_, Source), Vec<u8>)| {
        let table = match source {
            Source::Ours => Table::of_reply(value_of(&reply).as_array()?.get(1)?),
            Source::Stock => read_listing(&value_of(&reply), &shared.settings()),
        };
        Some((node, source, table?))
    };
    let tables: Vec<(&Backend, _, _)> = nodes.into_iter().zip(replies).filter_map(read).collect();
    shared.revise_users(&cx.routes(), |roster| {
        roster.round += 1;
        for (node, source, table) in tables {
            // Its watcher alone says when a node has come back.
            if roster.source_of(&node.address).is_some() {
                roster.note(&node.address, source, table);
            }
        }
    });
    let roster = &shared.access.lock().roster;
    let table = roster.chosen.clone().ok_or("CLUSTERDOWN no node has said who its users are")?;
    Ok((table, if roster.is_all_ours { Source::Ours } else { Source::Stock }))
}

/// Runs a command on every node that is up. Gives the first error, or else the greatest reply.
async fn run_on_each(cx: &Cx, argv: Argv<'_>) -> Outcome<Vec<u8>> {
    let routes = cx.routes();
    let nodes = Vec::from_iter(routes.members().filter(|node| node.healthy));
    let requests = nodes.iter().map(|node| to_node(node, argv));
    let replies = cx.poll_nodes(requests.collect(), FULL_PATIENCE).await;
    for (node, reply) in nodes.iter().zip(&replies) {
        let Value::Error(error) = value_of(reply) else { continue };
        let is_lost = forward::Refusal::read(reply, &plan_for(node)).is_some();
        if !is_lost && replies.iter().all(|other| other == reply) {
            return Err(error);
        }
        return Err(format!(
            "ERR node {} failed, though others may not have: {error}",
            node.address
        ));
    }
    let greatest = replies.into_iter().max_by_key(|reply| value_of(reply).as_integer());
    greatest.ok_or_else(|| "CLUSTERDOWN no node answers".into())
}

/// The command that gives a node `table`, unless the node's version is past `base`.
pub(crate) fn put(base: u64, table: &Table) -> Vec<Vec<u8>> {
    let start = ["MESH", "USERS", "PUT", &base.to_string()].map(Vec::from);
    start.into_iter().chain(table.words()).collect()
}

fn plan_for(node: &Backend) -> Plan {
    Plan::new(Target::Node(node.id), Effect::Read).over(Channel::Private)
}

fn to_node(node: &Backend, command: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Request {
    Request::new(plan_for(node), command)
}

async fn ask_hub(
    cx: &Cx,
    effect: Effect,
    command: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Outcome<Value> {
    let plan = Plan::to_slot(HUB, effect).over(Channel::Private);
    match value_of(&cx.call(Request::new(plan, command)).await) {
        Value::Error(error) => Err(error),
        reply => Ok(reply),
    }
}
