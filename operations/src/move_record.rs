//! What a node says of its moves.

use serde::Serialize;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::NodeId;

use super::Slots;
use super::names::as_text;
use crate::member::{Member, MemberError, field};

/// One entry of `CLUSTER MOVES`.
#[derive(Clone, Debug, Serialize)]
pub struct MoveRecord {
    pub id: String,
    #[serde(serialize_with = "as_text")]
    pub source: NodeId,
    #[serde(serialize_with = "as_text")]
    pub target: NodeId,
    pub slots: Slots,
    pub stage: String,
    pub bytes_done: u64,
    pub bytes_total: u64,
    pub error: String,
}

impl MoveRecord {
    fn parse(value: &Value) -> Option<Self> {
        let text = |name| field(value, name)?.as_str();
        let number = |name| u64::try_from(field(value, name)?.as_integer()?).ok();
        Some(MoveRecord {
            id: text("id")?.into(),
            source: NodeId::parse(text("source")?.as_bytes())?,
            target: NodeId::parse(text("target")?.as_bytes())?,
            slots: text("slots")?.parse().ok()?,
            stage: text("stage")?.into(),
            bytes_done: number("bytes-done")?,
            bytes_total: number("bytes-total")?,
            error: text("error")?.into(),
        })
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage.as_str(), "done" | "failed" | "cancelled")
    }
}

/// A stock node has none.
pub async fn moves_of(member: &mut Member) -> Result<Vec<MoveRecord>, MemberError> {
    let reply = member.call(&["CLUSTER", "MOVES"]).await?;
    if matches!(reply, Value::Error(_)) {
        return Ok(Vec::new());
    }
    let records = reply.as_array().and_then(|it| it.iter().map(MoveRecord::parse).collect());
    records.ok_or_else(|| member.error("CLUSTER MOVES cannot be read"))
}
