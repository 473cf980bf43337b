//! `MIGRATE`: each key's master sends it to the target, and deletes it.

use std::collections::BTreeMap;

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::OwnedArgv;

use super::Outcome;
use crate::forward::{Channel, Effect, Plan};
use crate::routes::HUB;
use crate::task::{Cx, Request, is_error};

const NO_KEY: &[u8] = b"+NOKEY\r\n";

/// Goes slot by slot, and stops at the first error. As in Redis, the keys that have arrived by then
/// stay at the target.
pub(super) async fn migrate(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let (argv, routes) = (argv.argv(), cx.routes());
    let positions = Vec::from_iter(Cmd::Migrate.spec().key_positions(argv).map(|(at, _)| at));
    let mut keys_by_slot = BTreeMap::<_, Vec<_>>::new();
    for &at in &positions {
        keys_by_slot.entry(routes.slot_of(&argv[at])).or_default().push(&argv[at]);
    }
    let plan = |slot| Plan::to_slot(slot, Effect::Write).over(Channel::Waiting);
    if keys_by_slot.len() <= 1 {
        let slot = keys_by_slot.into_keys().next().unwrap_or(HUB);
        return Ok(cx.call(Request::new(plan(slot), argv)).await);
    }
    let mut outcome = NO_KEY.to_vec();
    for (slot, keys) in keys_by_slot {
        let command = argv.take(positions[0]).iter().chain(keys);
        match cx.call(Request::new(plan(slot), command)).await {
            error if is_error(&error) => return Ok(error),
            reply if reply != NO_KEY => outcome = reply,
            _ => {}
        }
    }
    Ok(outcome)
}
