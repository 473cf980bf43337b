//! Says what a failover without the master will lose.

use futures_util::future::join_all;
use slotmesh_protocol::topology::{Node, NodeId};

use crate::copies::{ShardCopy, shard_entry};
use crate::member::{MemberError, field};
use crate::survey::Surveyed;
use crate::{Survey, size};

/// The nodes that are asked what they last heard from a master that is gone.
const MAX_WITNESSES: usize = 8;

/// What a master said of itself in the last heartbeat that some node received.
#[derive(Default)]
struct LastWord {
    offset: u64,
    /// Only slotmesh nodes tell each other this.
    keys: Option<u64>,
}

pub(super) async fn describe(survey: &Survey, master: &Surveyed, heir: &ShardCopy) -> String {
    let (peer, name) = (&heir.peer, &master.node.address);
    let word = match &master.answer {
        Ok(answer) => LastWord { offset: 0, keys: Some(answer.info.keys()) },
        Err(_) => last_word(survey, master.node.id).await,
    };
    let estimate = estimate_by_others(survey, &master.node);
    if !heir.has_synced {
        let loss = match (word.keys, estimate) {
            (Some(keys), _) if master.answer.is_ok() => format!("{keys} keys will be lost"),
            (Some(keys), _) => format!("{keys} keys will be lost, by its last heartbeat"),
            (None, Some(keys)) => format!("about {keys} keys will be lost, by the other shards"),
            (None, None) => "all will be lost, and no node knows how many there were".into(),
        };
        return format!("{peer} has never finished a sync, so it has no keys of {name}: {loss}");
    }
    let mut text = format!("writes that have not reached {peer} will be lost");
    if let Some(cause) = heir.info.divergence() {
        text += &format!("; it has failed to apply one ({cause}), so its data is wrong");
    }
    let (held, lag) = (heir.keys, word.offset.saturating_sub(heir.offset()));
    if lag > 0 {
        text += &format!("; it is at least {} behind", size(lag));
        match (word.keys, estimate) {
            (Some(keys), _) if keys > held => {
                let lost = keys - held;
                text += &format!(", with {held} of {keys} keys: at least {lost} keys will be lost");
            }
            (None, Some(keys)) => {
                text += &format!(", with {held} keys where the other shards suggest about {keys}");
            }
            _ => {}
        }
    }
    text
}

/// The shard's replicas hear from their master most often, so they are asked first.
async fn last_word(survey: &Survey, master: NodeId) -> LastWord {
    let mut witnesses = Vec::from_iter(survey.live().map(|(node, _)| node));
    witnesses.sort_by_key(|node| node.master_id != Some(master));
    witnesses.truncate(MAX_WITNESSES);
    let questions = Vec::from_iter(witnesses.into_iter().map(|node| ask(survey, node, master)));
    let words = join_all(questions).await.into_iter().flatten();
    words.max_by_key(|word| (word.offset, word.keys)).unwrap_or_default()
}

async fn ask(survey: &Survey, witness: &Node, master: NodeId) -> Result<LastWord, MemberError> {
    let mut member = survey.connect(witness).await?;
    let entry = shard_entry(&mut member, master).await?;
    let offset = entry.and_then(|it| field(&it, "replication-offset")?.as_integer());
    let keys = member.call(&["MESH", "KEYCOUNT", master.as_str()]).await?.as_integer();
    let unsigned = |number: Option<i64>| u64::try_from(number?).ok();
    Ok(LastWord { offset: unsigned(offset).unwrap_or(0), keys: unsigned(keys) })
}

/// The keys that its slots would hold at the other masters' average, unless those hold none.
fn estimate_by_others(survey: &Survey, master: &Node) -> Option<u64> {
    let others = || survey.live().filter(|(it, _)| it.id != master.id && !it.slots.is_empty());
    let keys: f64 = others().map(|(_, answer)| answer.info.keys() as f64).sum();
    let slots: usize = others().map(|(node, _)| node.slots.len()).sum();
    (keys > 0.0).then(|| (keys * master.slots.len() as f64 / slots as f64).ceil() as u64)
}
