//! `DBSIZE` and `KEYS` in front of our nodes, with no lock.
//!
//! Each master answers for itself, and says which slots its answer covers. The answers add up to
//! the right one if every slot is covered exactly once, which a slot move can prevent.

use slotmesh_protocol::command::Spec;
use slotmesh_protocol::resp::{Argv, Value};
use slotmesh_protocol::slot::{Slot, SlotSet};

use crate::forward::{Effect, Plan};
use crate::routes::Role;
use crate::task::{Cx, Request, value_of};

/// The reply, or `None` if the masters must be locked to get it.
pub(super) async fn take(cx: &Cx, spec: &Spec, argv: Argv<'_>) -> Option<Vec<u8>> {
    let routes = cx.routes();
    let ask = |slot| {
        let command = [&b"MESH"[..], b"LOCAL"].into_iter().chain(argv);
        Request::new(Plan::to_slot(slot, Effect::Read), command)
    };
    let requests = routes.masters().filter_map(|master| match master.role {
        Role::Owner(slot) => Some(ask(slot)),
        _ => None,
    });
    let (mut covered, mut parts) = (SlotSet::new(), Vec::new());
    for reply in cx.call_all(requests).await {
        // An older node does not know the command. Any other error would be the outcome anyway.
        let mut answer = match value_of(&reply) {
            Value::Array(answer) => answer,
            _ => return (!reply.starts_with(b"-ERR ")).then_some(reply),
        };
        parts.push(answer.pop()?);
        let slots = SlotSet::from_bytes(answer.first()?.as_bytes()?.try_into().ok()?);
        if !slots.iter().all(|slot| covered.insert(slot)) {
            return None;
        }
    }
    let is_whole = Slot::all().all(|slot| covered.contains(slot) || routes.owner(slot).is_none());
    (is_whole && !parts.is_empty()).then(|| cx.reply(|reply| spec.merge.apply(parts).write(reply)))
}
