//! `/api/slots`: how much each slot holds, and how busy it is.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use slotmesh_protocol::slot::{SLOT_COUNT, Slot};

use super::{Answer, Round};
use crate::observe::{NodeView, rounded};
use slotmesh_operations::member::{Member, MemberError};
use slotmesh_operations::{SlotUsage, read_usage};

/// Traffic is the difference from the last reading, unless that is older than this.
const COMPARABLE_MS: u64 = 30_000;
/// The time between two readings otherwise.
const FIRST_SAMPLE: Duration = Duration::from_millis(500);

/// Each list has an item for every slot, which is absent where no master has told of it.
#[derive(Serialize)]
pub(crate) struct Slots {
    keys: Vec<Option<u64>>,
    bytes: Vec<Option<u64>>,
    requests_per_second: Vec<Option<f64>>,
    /// The owner's run, as a number, and the commands that it has counted.
    #[serde(skip)]
    counters: Vec<Option<(u64, u64)>>,
}

pub(super) async fn read(round: Round, last: Option<Arc<Answer<Slots>>>) -> Answer<Slots> {
    let mut now = read_once(&round).await;
    let is_recent =
        |it: &Arc<Answer<Slots>>| now.observed_at_ms.abs_diff(it.observed_at_ms) < COMPARABLE_MS;
    let last = match last.filter(is_recent) {
        Some(last) => last,
        None if now.found.counters.iter().all(Option::is_none) => return now,
        None => {
            tokio::time::sleep(FIRST_SAMPLE).await;
            Arc::new(std::mem::replace(&mut now, read_once(&round).await))
        }
    };
    let seconds = now.observed_at_ms.abs_diff(last.observed_at_ms).max(1) as f64 / 1000.0;
    let rates = now.found.counters.iter().zip(&last.found.counters).map(|(now, last)| {
        let ((run, count), (last_run, last_count)) = now.zip(*last)?;
        (run == last_run).then(|| rounded(count.saturating_sub(last_count) as f64 / seconds))
    });
    now.found.requests_per_second = rates.collect();
    now
}

async fn read_once(round: &Round) -> Answer<Slots> {
    round.ask(|node| !node.slots.is_empty(), ask).await.map(|answers| {
        let mut slots = Slots {
            keys: vec![None; SLOT_COUNT],
            bytes: vec![None; SLOT_COUNT],
            requests_per_second: vec![None; SLOT_COUNT],
            counters: vec![None; SLOT_COUNT],
        };
        for (node, usages) in answers {
            let run_id = node.stats.as_ref().filter(|it| it.extended).map(|it| &it.run_id);
            let run = run_id.and_then(|id| u64::from_str_radix(id.get(..16)?, 16).ok());
            for (slot, usage) in usages {
                slots.keys[slot.index()] = Some(usage.keys);
                slots.bytes[slot.index()] = Some(usage.bytes);
                slots.counters[slot.index()] = run.map(|run| (run, usage.commands));
            }
        }
        slots
    })
}

async fn ask(mut member: Member, node: &NodeView) -> Result<Vec<(Slot, SlotUsage)>, MemberError> {
    let owned = node.slots.iter().flat_map(|&(first, last)| first..=last).filter_map(Slot::new);
    let (owned, info) = (owned.collect(), member.info().await?);
    read_usage(&mut member, &info, &owned).await
}
