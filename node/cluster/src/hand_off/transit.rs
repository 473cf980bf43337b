//! The record of a move that a shard keeps until the move is over, and its form in nodes.conf.

use std::fmt;
use std::sync::Arc;

use slotmesh_core::slot::SlotSet;
use slotmesh_core::topology::NodeId;

/// What a shard's keys of the moving slots are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The source's, which take the slots back if the target drops them.
    Original,
    /// The target's.
    Copy,
    /// The source's, once the target's claim is settled.
    Leftover,
}

impl Side {
    /// In the order of their numbers on the bus.
    pub(crate) const ALL: [Side; 3] = [Side::Original, Side::Copy, Side::Leftover];

    fn word(self) -> &'static str {
        ["original", "copy", "leftover"][self as usize]
    }
}

/// Slots whose keys are in two shards. In the one that does not own them, they are not to be shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transit {
    pub side: Side,
    pub other_shard: NodeId,
    pub slots: Arc<SlotSet>,
}

impl Transit {
    /// Reads what `Display` wrote: `copy:<shard>:0-99,200-200`.
    pub(crate) fn parse(text: &str) -> Option<Transit> {
        let (side, rest) = text.split_once(':')?;
        let (shard, ranges) = rest.split_once(':')?;
        Some(Transit {
            side: Side::ALL.into_iter().find(|it| it.word() == side)?,
            other_shard: NodeId::parse(shard.as_bytes())?,
            slots: Arc::new(parse_ranges(ranges)?),
        })
    }
}

fn parse_ranges(text: &str) -> Option<SlotSet> {
    let mut slots = SlotSet::new();
    for range in text.split_terminator(',') {
        let (first, last) = range.split_once('-')?;
        for number in first.parse::<u16>().ok()?..=last.parse().ok()? {
            slots.insert(slotmesh_core::slot::Slot::new(number)?);
        }
    }
    Some(slots)
}

/// Slots as `0-99,200-200`.
pub fn describe_ranges(slots: &SlotSet) -> String {
    Vec::from_iter(slots.ranges().map(|(first, last)| format!("{first}-{last}"))).join(",")
}

impl fmt::Display for Transit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.side.word(), self.other_shard, describe_ranges(&self.slots))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transit_reads_back_from_its_text() {
        let text = format!("leftover:{}:0-99,200-200", "ab".repeat(20));
        let transit = Transit::parse(&text).unwrap();
        assert_eq!((transit.slots.len(), transit.to_string()), (101, text.clone()));
        assert_eq!(Transit::parse(&text.replace("200-200", "200-16384")), None);
        let empty = Transit { slots: Arc::new(SlotSet::new()), ..transit };
        assert_eq!(Transit::parse(&empty.to_string()), Some(empty));
    }
}
