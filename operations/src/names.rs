//! How nodes, slots and sizes are written, for people and in JSON.

use std::fmt::{self, Display};
use std::ops::{Deref, DerefMut};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use slotmesh_protocol::slot::{SLOT_COUNT, Slot, SlotSet};
use slotmesh_protocol::topology::{Address, Node, NodeId};

use crate::member::{Access, Member, MemberError};

/// Further ranges are left out of a sentence.
const BRIEF_RANGES: usize = 4;

/// A node, and where it takes clients.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Peer {
    #[serde(serialize_with = "as_text")]
    pub id: NodeId,
    #[serde(rename = "addr", serialize_with = "as_text")]
    pub address: Address,
}

impl Peer {
    /// Fails if another server has the node's address.
    pub async fn connect(&self, access: &Access) -> Result<Member, MemberError> {
        Member::connect_to(&self.address, self.id, access).await
    }
}

impl From<&Node> for Peer {
    fn from(node: &Node) -> Self {
        Peer { id: node.id, address: node.address.clone() }
    }
}

impl Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

pub(super) fn as_text<S: Serializer>(value: &impl Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(value)
}

/// A set of slots: `0-99,200` as text, and `[[0, 99], [200, 200]]` in JSON. It is read from text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slots(Box<SlotSet>);

impl Slots {
    /// The first few ranges, for a sentence.
    pub fn brief(&self) -> String {
        let text = self.to_string();
        match text.match_indices(',').nth(BRIEF_RANGES - 1) {
            Some((end, _)) => format!("{},...", &text[..end]),
            None => text,
        }
    }

    /// Those that are also in `other`.
    pub(super) fn within(&self, other: &SlotSet) -> Slots {
        self.iter().filter(|&slot| other.contains(slot)).collect()
    }

    /// Those that are not in `other`.
    pub(super) fn without(&self, other: &SlotSet) -> Slots {
        self.iter().filter(|&slot| !other.contains(slot)).collect()
    }

    /// The first and last slot of each range, as arguments of a command.
    pub(super) fn bounds(&self) -> Vec<String> {
        self.ranges().flat_map(|(first, last)| [first.to_string(), last.to_string()]).collect()
    }
}

impl Deref for Slots {
    type Target = SlotSet;

    fn deref(&self) -> &SlotSet {
        &self.0
    }
}

impl DerefMut for Slots {
    fn deref_mut(&mut self) -> &mut SlotSet {
        &mut self.0
    }
}

impl From<&SlotSet> for Slots {
    fn from(slots: &SlotSet) -> Self {
        Slots(Box::new(slots.clone()))
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Slots(Box::new(slots.into_iter().collect()))
    }
}

impl FromStr for Slots {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let slot = |text: &str| match text.trim().parse::<u64>() {
            Ok(number) if number < SLOT_COUNT as u64 => Ok(number as u16),
            Ok(number) => Err(format!("slot {number} is out of range: slots go from 0 to 16383")),
            Err(_) => Err(format!("{text:?} is not a slot; write slots like 0-2729,5000")),
        };
        let mut slots = Slots::default();
        for range in text.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                return Err(format!("the range {range} ends before it begins"));
            }
            slots.extend((first..=last).filter_map(Slot::new));
        }
        Ok(slots)
    }
}

impl Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let range = |(first, last): (Slot, Slot)| {
            if first == last { first.to_string() } else { format!("{first}-{last}") }
        };
        f.pad(&Vec::from_iter(self.ranges().map(range)).join(","))
    }
}

impl Serialize for Slots {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.ranges().map(|(first, last)| [first.get(), last.get()]))
    }
}

impl<'de> Deserialize<'de> for Slots {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

/// A number of bytes, such as `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
    let decimals = usize::from(power > 0);
    format!("{:.decimals$} {unit}", bytes as f64 / 1024_f64.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_read_as_they_are_written() {
        let slots: Slots = "16383,3-4,0-1,2,9,11,13".parse().unwrap();
        assert_eq!(slots.to_string(), "0-4,9,11,13,16383");
        assert_eq!(slots.brief(), "0-4,9,11,13,...");
        for (text, cause) in [("0-16384", "out of range"), ("5-4", "ends"), ("", "not a slot")] {
            assert!(text.parse::<Slots>().unwrap_err().contains(cause));
        }
    }
}
