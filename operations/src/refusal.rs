//! Finds out whether a master refuses writes, and why, without writing to it.

use slotmesh_protocol::resp::Value;

use crate::member::{Info, Member, MemberError};

/// The share of `maxmemory` from which a node that may refuse writes is reported.
const MEMORY_ALARM_PERCENT: u64 = 90;

/// Why a master refuses writes. Each is worded to follow "refuses writes: ".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteRefusal {
    #[error("it has fewer good replicas than min-replicas-to-write")]
    TooFewReplicas,
    #[error("it is loading its data")]
    Loading,
    #[error("it cannot save its snapshot, and stop-writes-on-bgsave-error is set")]
    SaveFailed,
    #[error("it cannot write its AOF: {0}")]
    AofFailed(String),
    #[error("sync-replication cannot protect them: {0}")]
    Unprotected(String),
    #[error("it is over maxmemory, and its maxmemory-policy leaves it no key to evict")]
    OutOfMemory,
}

impl WriteRefusal {
    /// What the node refuses writes for, or would as a master. `info` is its own.
    pub async fn of(member: &mut Member, info: &Info) -> Result<Option<Self>, MemberError> {
        Ok(if lacks_replicas(member, info).await? {
            Some(Self::TooFewReplicas)
        } else if info.is_loading() {
            Some(Self::Loading)
        } else if let Some(failure) = Self::of_disk(member).await? {
            Some(failure)
        } else if let Some(cause) = lack_of_protection(member, info).await? {
            Some(Self::Unprotected(cause))
        } else {
            is_full(info).then_some(Self::OutOfMemory)
        })
    }

    /// A node that refuses writes because of its disk answers `PING` with the same error.
    pub(crate) async fn of_disk(member: &mut Member) -> Result<Option<Self>, MemberError> {
        let Value::Error(error) = member.call(&["PING"]).await? else { return Ok(None) };
        Ok(error.strip_prefix("MISCONF").map(|text| match text.split_once("AOF file: ") {
            Some((_, cause)) => Self::AofFailed(cause.escape_debug().to_string()),
            None => Self::SaveFailed,
        }))
    }
}

/// `INFO` counts the good replicas while some are needed, but does not say how many are.
async fn lacks_replicas(member: &mut Member, info: &Info) -> Result<bool, MemberError> {
    if info.is_replica() || info.text("min_slaves_good_slaves").is_empty() {
        return Ok(false);
    }
    let needed = member.setting("min-replicas-to-write").await?;
    // Where `CONFIG` is refused, it is still known that one is needed.
    let needed = needed.and_then(|count| count.parse().ok()).unwrap_or(1);
    Ok(info.number::<u64>("min_slaves_good_slaves") < needed)
}

async fn lack_of_protection(
    member: &mut Member,
    info: &Info,
) -> Result<Option<String>, MemberError> {
    if !info.text("writes_protected").is_empty() {
        let cause = info.text("writes_unprotected_reason");
        return Ok((info.text("writes_protected") == "0").then(|| cause.into()));
    }
    // Version 0.1.0 lacks those fields.
    let is_alone = info.replica_lines().all(|line| !line.contains("state=online"));
    let may_need_one = info.is_slotmesh() && !info.is_replica() && is_alone;
    let needs_one =
        may_need_one && member.setting("sync-replication").await?.as_deref() == Some("yes");
    Ok(needs_one.then(|| "this master has no replica that is in sync".into()))
}

fn is_full(info: &Info) -> bool {
    let limit: u64 = info.number("maxmemory");
    let counted =
        info.number::<u64>("used_memory").saturating_sub(info.number("mem_not_counted_for_evict"));
    let can_evict = match info.text("maxmemory_policy") {
        "noeviction" => false,
        policy if policy.starts_with("volatile") => info.expiring_keys() > 0,
        _ => true,
    };
    limit > 0 && counted > limit && !can_evict
}

/// Whether a node is near its `maxmemory`, and may have to refuse writes there.
pub fn memory_is_short(info: &Info) -> bool {
    let percent = info.number::<u64>("used_memory").saturating_mul(100);
    let percent = percent.checked_div(info.number("maxmemory")).unwrap_or(0);
    percent >= MEMORY_ALARM_PERCENT && !info.text("maxmemory_policy").starts_with("allkeys")
}

/// Whether its last snapshot, AOF write and AOF rewrite all succeeded.
pub fn disk_is_ok(info: &Info) -> bool {
    ["rdb_last_bgsave_status", "aof_last_write_status", "aof_last_bgrewrite_status"]
        .iter()
        .all(|name| info.text(name) != "err")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_full_only_over_its_limit_with_nothing_to_evict() {
        let full = |policy: &str, more: &str| {
            is_full(&Info::parse(&format!(
                "maxmemory:100\nused_memory:110\nmaxmemory_policy:{policy}\n{more}"
            )))
        };
        assert!(full("noeviction", "") && full("volatile-lru", "db0:keys=5,expires=0"));
        assert!(!full("allkeys-lru", "") && !full("volatile-lru", "db3:keys=5,expires=1"));
        assert!(!full("noeviction", "mem_not_counted_for_evict:10"));
        assert!(!full("noeviction", "maxmemory:0"));
    }
}
