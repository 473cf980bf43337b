//! `/api/slowlog`: the slow logs of all nodes as one.

use std::cmp::Reverse;

use serde::Serialize;
use slotmesh_protocol::resp::Value;

use super::{Answer, Round, printable};
use crate::observe::NodeView;
use slotmesh_operations::member::{Member, MemberError, number_at};

const MAX_ENTRIES: usize = 128;

#[derive(Serialize)]
pub(crate) struct Slowlog {
    /// The newest first.
    entries: Vec<Entry>,
}

#[derive(Serialize)]
struct Entry {
    at_ms: u64,
    duration_us: u64,
    addr: String,
    command: Vec<String>,
    client_addr: String,
    client_name: String,
}

pub(super) async fn read(round: Round) -> Answer<Slowlog> {
    let mut answer = round.ask(|_| true, ask).await.map(|answers| {
        let mut entries = Vec::from_iter(answers.into_iter().flat_map(|(_, entries)| entries));
        entries.sort_by_key(|entry| Reverse(entry.at_ms));
        entries.truncate(MAX_ENTRIES);
        Slowlog { entries }
    });
    answer.stock_nodes.clear();
    answer
}

async fn ask(mut member: Member, node: &NodeView) -> Result<Vec<Entry>, MemberError> {
    let reply = member.query(&["SLOWLOG", "GET", &MAX_ENTRIES.to_string()]).await?;
    let text = |value: &Value| printable(value.as_bytes().unwrap_or_default());
    let entry = |row: &Value| {
        let [_, _, _, command, client_addr, client_name, ..] = row.as_array()? else { return None };
        Some(Entry {
            at_ms: number_at(row, 1)?.saturating_mul(1000),
            duration_us: number_at(row, 2)?,
            addr: node.addr.clone(),
            command: command.as_array()?.iter().map(text).collect(),
            client_addr: text(client_addr),
            client_name: text(client_name),
        })
    };
    Ok(reply.as_array().unwrap_or_default().iter().filter_map(entry).collect())
}
