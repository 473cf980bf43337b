//! How much each slot holds, and how busy it is.

use std::time::Duration;

use futures_util::future::try_join_all;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::slot::{SLOT_COUNT, Slot, SlotSet};

use super::survey::Surveyed;
use super::{Error, Survey, refuse};
use crate::member::{Info, Member, MemberError};

/// For how long traffic is watched.
const TRAFFIC_SAMPLE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, Default)]
pub struct SlotUsage {
    pub keys: u64,
    pub bytes: u64,
    pub commands: u64,
}

/// The usage of every slot.
pub(super) struct Usage(Vec<SlotUsage>);

impl Usage {
    /// Asks the masters. A stock node tells only of keys, which are taken to be of one size.
    pub(super) async fn read(survey: &Survey) -> Result<Usage, Error> {
        let mut usage = vec![SlotUsage::default(); SLOT_COUNT];
        let readings = Vec::from_iter(survey.masters().map(|master| read_one(survey, master)));
        for (slot, reading) in try_join_all(readings).await?.into_iter().flatten() {
            usage[slot.index()] = reading;
        }
        Ok(Usage(usage))
    }

    /// With the commands of the next few seconds, instead of all since each node started.
    pub(super) async fn sample(survey: &Survey) -> Result<Usage, Error> {
        for master in survey.masters() {
            if !master.answered()?.info.is_slotmesh() {
                refuse!("{} is a stock node, which has no traffic by slot", master.node.address);
            }
        }
        let before = Usage::read(survey).await?;
        tokio::time::sleep(TRAFFIC_SAMPLE).await;
        let mut after = Usage::read(survey).await?;
        for (after, before) in after.0.iter_mut().zip(before.0) {
            after.commands = after.commands.saturating_sub(before.commands);
        }
        Ok(after)
    }

    pub(super) fn of(&self, slot: Slot) -> SlotUsage {
        self.0[slot.index()]
    }
}

async fn read_one(survey: &Survey, master: &Surveyed) -> Result<Vec<(Slot, SlotUsage)>, Error> {
    let (info, mut member) = (&master.answered()?.info, survey.connect(&master.node).await?);
    Ok(read_usage(&mut member, info, &master.node.slots).await?)
}

/// The usage of a master's slots.
pub async fn read_usage(
    member: &mut Member,
    info: &Info,
    slots: &SlotSet,
) -> Result<Vec<(Slot, SlotUsage)>, MemberError> {
    if info.is_slotmesh() {
        let reply = member.query(&["CLUSTER", "SLOTUSAGE"]).await?;
        let rows = reply.as_array().and_then(|rows| rows.iter().map(parse_row).collect());
        return rows.ok_or_else(|| member.error("CLUSTER SLOTUSAGE cannot be read"));
    }
    let key_bytes = info.data_bytes() / info.keys().max(1);
    let counts = count_keys(member, slots, &info.databases()).await?;
    let usage = |keys: u64| SlotUsage { keys, bytes: keys.saturating_mul(key_bytes), commands: 0 };
    Ok(slots.iter().zip(counts.into_iter().map(usage)).collect())
}

fn parse_row(row: &Value) -> Option<(Slot, SlotUsage)> {
    let number = |index| crate::member::number_at(row, index);
    let usage =
        SlotUsage { keys: number(1)?, bytes: number(2)?, commands: number(3)? + number(4)? };
    Some((Slot::new(number(0)?.try_into().ok()?)?, usage))
}

/// The keys that a node has in each of the slots, over these databases.
pub(super) async fn count_keys(
    member: &mut Member,
    slots: &SlotSet,
    databases: &[u32],
) -> Result<Vec<u64>, MemberError> {
    let count = |slot: Slot| ["CLUSTER".into(), "COUNTKEYSINSLOT".into(), slot.to_string()];
    let commands = Vec::from_iter(slots.iter().map(count));
    let mut counts = vec![0_u64; commands.len()];
    for &db in databases {
        member.select(db).await?;
        for (count, reply) in counts.iter_mut().zip(member.pipeline(&commands).await?) {
            *count = count.saturating_add(reply.as_integer().unwrap_or(0).unsigned_abs());
        }
    }
    Ok(counts)
}
