//! `/api/keys`: the busiest and the largest keys.

use std::cmp::Reverse;

use serde::Serialize;
use slotmesh_protocol::resp::Value;

use super::{Answer, Round, printable};
use crate::observe::{NodeView, Role};
use slotmesh_operations::member::{Member, MemberError, number_at, text_at};

/// As many as one node lists, so that the cluster's list is right if they are all on one.
const LISTED_KEYS: usize = 32;

#[derive(Serialize)]
pub(crate) struct Keys {
    hot: Vec<HotKey>,
    large: Vec<LargeKey>,
    /// How much of its keys the slowest master has measured.
    measured_percent: u64,
}

#[derive(Serialize)]
struct Key {
    name: String,
    /// Whether `name` is only the start of it.
    truncated: bool,
    db: u64,
    slot: u64,
    addr: String,
}

#[derive(Serialize)]
struct HotKey {
    #[serde(flatten)]
    key: Key,
    reads_per_second: u64,
    writes_per_second: u64,
}

#[derive(Serialize)]
struct LargeKey {
    #[serde(flatten)]
    key: Key,
    r#type: String,
    bytes: u64,
}

pub(super) async fn read(round: Round) -> Answer<Keys> {
    round.ask(|_| true, ask).await.map(|answers| {
        let mut all = Keys { hot: Vec::new(), large: Vec::new(), measured_percent: 100 };
        for (_, keys) in answers {
            all.hot.extend(keys.hot);
            all.large.extend(keys.large);
            all.measured_percent = all.measured_percent.min(keys.measured_percent);
        }
        all.hot.sort_by_key(|it| Reverse(it.reads_per_second.saturating_add(it.writes_per_second)));
        all.hot.truncate(LISTED_KEYS);
        all.large.sort_by_key(|it| Reverse(it.bytes));
        all.large.truncate(LISTED_KEYS);
        all
    })
}

async fn ask(mut member: Member, node: &NodeView) -> Result<Keys, MemberError> {
    let mut keys = Keys { hot: Vec::new(), large: Vec::new(), measured_percent: 100 };
    if !node.is_extended() {
        return Ok(keys);
    }
    let hot = member.query(&["MESH", "HOTKEYS"]).await?;
    keys.hot.extend(hot.as_array().unwrap_or_default().iter().filter_map(|row| {
        let (reads_per_second, writes_per_second) = (number_at(row, 4)?, number_at(row, 5)?);
        Some(HotKey { key: key(row, node)?, reads_per_second, writes_per_second })
    }));
    if node.role == Role::Master {
        let large = member.query(&["MESH", "LARGEKEYS"]).await?;
        keys.measured_percent = number_at(&large, 0).unwrap_or(0);
        let rows = large.as_array().and_then(|it| it.get(1)?.as_array()).unwrap_or_default();
        keys.large.extend(rows.iter().filter_map(|row| {
            let (r#type, bytes) = (text_at(row, 4)?, number_at(row, 5)?);
            Some(LargeKey { key: key(row, node)?, r#type, bytes })
        }));
    }
    Ok(keys)
}

fn key(row: &Value, node: &NodeView) -> Option<Key> {
    let name = row.as_array()?.first()?.as_bytes()?;
    Some(Key {
        name: printable(name),
        truncated: number_at(row, 1)? > name.len() as u64,
        db: number_at(row, 2)?,
        slot: number_at(row, 3)?,
        addr: node.addr.clone(),
    })
}
