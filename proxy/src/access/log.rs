//! `ACL LOG`: what this proxy has refused, and what the masters have, as in scripts.

use std::time::Duration;

use slotmesh_protocol::acl::{Log, Refusal};
use slotmesh_protocol::clock::unix_ms;
use slotmesh_protocol::resp::{OwnedArgv, Reply, Value};

use crate::commands::{Outcome, describe_client, integer, is};
use crate::forward::{Effect, Plan, Target};
use crate::session::ClientKey;
use crate::task::{Cx, Request, value_of};
use crate::worker::Worker;

const MAX_ENTRIES: usize = 128;
/// A master that is silent for this long is left out.
const PATIENCE: Duration = Duration::from_secs(2);

impl Worker {
    #[cold]
    pub(super) fn log_refusal(&self, client: ClientKey, refusal: Refusal) {
        let client = describe_client(&self.sessions[client], self.now).trim_end().into();
        self.shared.access.log().record(refusal, client, unix_ms(), MAX_ENTRIES);
    }
}

/// `ACL LOG [count | RESET]`
pub(crate) async fn show(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let argv = argv.argv();
    let count = match argv.len() {
        2 => Some(Log::DEFAULT_COUNT),
        3 if is(&argv[2], "reset") => None,
        3 => Some(integer(&argv[2])?),
        _ => {
            let name = crate::commands::text(&argv[1]);
            let problem = "ERR unknown subcommand or wrong number of arguments for";
            return Err(format!("{problem} '{name}'. Try ACL HELP."));
        }
    };
    let (routes, shared) = (cx.routes(), cx.with(|worker, _| worker.shared.clone()).await);
    let ask = |id| Request::new(Plan::new(Target::Node(id), Effect::Read), argv);
    let requests = routes.masters().filter(|master| master.healthy).map(|master| ask(master.id));
    let mut logs = cx.poll_nodes(requests.collect(), PATIENCE).await;
    let Some(count) = count.map(|count| count.max(0) as usize) else {
        shared.access.log().clear_entries();
        return Ok(cx.reply(Reply::ok));
    };
    logs.insert(0, cx.reply(|reply| shared.access.log().write(count, unix_ms(), reply)));
    let mut entries = Vec::new();
    for (place, log) in logs.iter().enumerate() {
        let Value::Array(own) = value_of(log) else { continue };
        for mut entry in own {
            if let Some(Value::Integer(id)) = field(&mut entry, "entry-id") {
                // Each log counts from zero.
                *id = id.wrapping_mul(logs.len() as i64).wrapping_add(place as i64);
            }
            entries.push((recency(&mut entry), entry));
        }
    }
    entries.sort_by_key(|(recency, _)| std::cmp::Reverse(*recency));
    let entries = Value::Array(entries.into_iter().take(count).map(|(_, it)| it).collect());
    Ok(cx.reply(|reply| entries.write(reply)))
}

/// When an entry was last added to, in Unix milliseconds. Redis 7.0 gives only its age.
fn recency(entry: &mut Value) -> i64 {
    if let Some(Value::Integer(ms)) = field(entry, "timestamp-last-updated") {
        return *ms;
    }
    let age = match field(entry, "age-seconds") {
        Some(Value::Double(age)) => Some(*age),
        age => age.and_then(|age| age.as_str()?.parse().ok()),
    };
    (unix_ms() as f64 - age.unwrap_or_default() * 1000.0) as i64
}

fn field<'a>(entry: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    let pick = |key: &Value, value| (key.as_str() == Some(name)).then_some(value);
    match entry {
        Value::Map(pairs) => pairs.iter_mut().find_map(|(key, value)| pick(key, value)),
        Value::Array(items) => {
            items.as_chunks_mut().0.iter_mut().find_map(|[key, value]| pick(key, value))
        }
        _ => None,
    }
}
