//! Turns each encoding of a value into one of our own.

use std::io::BufRead;

use itoa::Buffer;
use slotmesh_core::number::parse_f64;
use slotmesh_store::{Hash, List, Packing, Set, SortedSet, Text, Value};

use super::{Input, compact, stream};
use crate::error::{Cause, Parsed, ensure};
use crate::format::{VALKEY_VERSION, types};
use crate::listpack::{self, Element};

/// How a node of a quicklist holds its items.
const NODE_PLAIN: u64 = 1;
const NODE_PACKED: u64 = 2;

type Unpack = fn(&[u8]) -> Parsed<Vec<Element<'_>>>;

/// Where a field's time of expiry stands, in a hash written field by field.
#[derive(Clone, Copy)]
enum FieldTimes {
    Absent,
    /// Before the field, as a length: zero for never, or else one more than the time after this base.
    Before(u64),
    /// After the value, in eight bytes: -1 for never.
    After,
}

pub(crate) struct Decoder<R> {
    pub(crate) input: Input<R>,
    pub(super) version: u16,
    packing: Packing,
}

impl<R: BufRead> Decoder<R> {
    pub(crate) fn new(input: Input<R>, version: u16, packing: &Packing) -> Self {
        Decoder { input, version, packing: *packing }
    }

    pub(crate) fn value(&mut self, value_type: u8) -> Parsed<Value> {
        let is_valkey = self.version == VALKEY_VERSION;
        Ok(match value_type {
            types::STRING => {
                let mut string = self.input.string()?;
                if string.len() > Text::MAX_PACKED_BYTES {
                    string.shrink_to_fit();
                }
                Text::from(string).into()
            }
            types::LIST | types::LIST_OF_ZIPLISTS | types::LIST_OF_LISTPACKS => {
                let nodes = self.input.length()?;
                self.list(value_type, nodes)?.into()
            }
            types::LIST_ZIPLIST => self.list(value_type, 1)?.into(),
            types::SET => self.set()?.into(),
            types::SET_INTSET => self.packed_set(compact::intset)?.into(),
            types::SET_LISTPACK => self.packed_set(listpack::parse)?.into(),
            types::ZSET | types::ZSET_TEXT_SCORES => self.sorted_set(value_type)?.into(),
            types::ZSET_ZIPLIST => self.packed_sorted_set(compact::ziplist)?.into(),
            types::ZSET_LISTPACK => self.packed_sorted_set(listpack::parse)?.into(),
            types::HASH => self.hash(FieldTimes::Absent)?.into(),
            types::HASH_ZIPLIST => self.packed_hash(compact::ziplist, 2)?.into(),
            types::HASH_LISTPACK => self.packed_hash(listpack::parse, 2)?.into(),
            types::STREAM_1 | types::STREAM_2 | types::STREAM_3 => {
                stream::read(&mut self.input, value_type, &self.packing)?.into()
            }
            types::MODULE | types::MODULE_DRAFT => return Err(Cause::Module),
            types::HASH_ZIPMAP => return Err(Cause::Unsupported("a zipmap from before Redis 2.6")),
            types::HASH_EXPIRING_VALKEY if is_valkey => self.hash(FieldTimes::After)?.into(),
            _ if is_valkey => return Err(Cause::UnknownType(value_type)),
            types::HASH_EXPIRING_DRAFT => self.hash(FieldTimes::Before(1))?.into(),
            types::HASH_EXPIRING => {
                let base_ms = self.input.time_ms()?;
                self.hash(FieldTimes::Before(base_ms as u64))?.into()
            }
            types::HASH_LISTPACK_EXPIRING | types::HASH_LISTPACK_EXPIRING_DRAFT => {
                if value_type == types::HASH_LISTPACK_EXPIRING {
                    self.input.time_ms()?;
                }
                self.packed_hash(listpack::parse, 3)?.into()
            }
            _ => return Err(Cause::UnknownType(value_type)),
        })
    }

    fn list(&mut self, value_type: u8, nodes: u64) -> Parsed<List> {
        let (mut list, mut buffer) = (List::default(), Vec::new());
        for _ in 0..nodes {
            let unpack: Option<Unpack> = match value_type {
                types::LIST => None,
                types::LIST_OF_LISTPACKS => match self.input.length()? {
                    NODE_PLAIN => None,
                    NODE_PACKED => Some(listpack::parse),
                    _ => return Err(Cause::Damaged("a list has an unknown kind of node")),
                },
                _ => Some(compact::ziplist),
            };
            let node = self.input.string_in(&mut buffer)?;
            match unpack {
                None => list.push_back(node, &self.packing),
                Some(unpack) => {
                    for item in unpack(node)? {
                        list.push_back(item.bytes(&mut Buffer::new()), &self.packing);
                    }
                }
            }
        }
        Ok(list)
    }

    fn set(&mut self) -> Parsed<Set> {
        let (mut set, mut buffer) = (Set::default(), Vec::new());
        for _ in 0..self.input.length()? {
            let member = self.input.string_in(&mut buffer)?;
            self.add_member(&mut set, member)?;
        }
        Ok(set)
    }

    fn packed_set(&mut self, unpack: Unpack) -> Parsed<Set> {
        let mut set = Set::default();
        for member in unpack(&self.input.string()?)? {
            self.add_member(&mut set, member.bytes(&mut Buffer::new()))?;
        }
        Ok(set)
    }

    fn add_member(&self, set: &mut Set, member: &[u8]) -> Parsed<()> {
        ensure(set.insert(member, &self.packing), "a set has a member twice")
    }

    fn sorted_set(&mut self, value_type: u8) -> Parsed<SortedSet> {
        let (mut sorted, mut buffer) = (SortedSet::default(), Vec::new());
        let count = self.input.length()?;
        sorted.expect(count as usize, &self.packing);
        for _ in 0..count {
            let member = self.input.string_in(&mut buffer)?;
            let score = match value_type {
                types::ZSET => f64::from_le_bytes(self.input.array()?),
                _ => self.text_score()?,
            };
            self.add_scored(&mut sorted, member, score)?;
        }
        Ok(sorted)
    }

    fn text_score(&mut self) -> Parsed<f64> {
        Ok(match self.input.byte()? {
            253 => f64::NAN,
            254 => f64::INFINITY,
            255 => f64::NEG_INFINITY,
            len => {
                let mut text = Vec::new();
                self.input.raw(len.into(), &mut text)?;
                parse_f64(&text).unwrap_or(f64::NAN)
            }
        })
    }

    fn packed_sorted_set(&mut self, unpack: Unpack) -> Parsed<SortedSet> {
        let (mut sorted, packed) = (SortedSet::default(), self.input.string()?);
        let elements = unpack(&packed)?;
        ensure(elements.len().is_multiple_of(2), "a sorted set has a member without a score")?;
        for [member, score] in elements.as_chunks().0 {
            let score = parse_f64(score.bytes(&mut Buffer::new())).unwrap_or(f64::NAN);
            self.add_scored(&mut sorted, member.bytes(&mut Buffer::new()), score)?;
        }
        Ok(sorted)
    }

    fn add_scored(&self, sorted: &mut SortedSet, member: &[u8], score: f64) -> Parsed<()> {
        ensure(!score.is_nan(), "a score is not a number")?;
        let is_new = sorted.insert(member, score, &self.packing).is_none();
        ensure(is_new, "a sorted set has a member twice")
    }

    fn hash(&mut self, times: FieldTimes) -> Parsed<Hash> {
        let (mut hash, mut field, mut value) = (Hash::default(), Vec::new(), Vec::new());
        let count = self.input.length()?;
        hash.expect(count as usize, &self.packing);
        for _ in 0..count {
            let mut at_ms = match times {
                FieldTimes::Before(base_ms) => {
                    self.input.length()?.checked_sub(1).map(|ms| ms.saturating_add(base_ms))
                }
                _ => None,
            };
            self.input.string_in(&mut field)?;
            self.input.string_in(&mut value)?;
            if matches!(times, FieldTimes::After) {
                at_ms = self.input.time_ms()?.try_into().ok();
            }
            self.add_field(&mut hash, &field, &value, at_ms)?;
        }
        Ok(hash)
    }

    /// With a `width` of three, each field has a time of expiry, or zero.
    fn packed_hash(&mut self, unpack: Unpack, width: usize) -> Parsed<Hash> {
        let (mut hash, packed) = (Hash::default(), self.input.string()?);
        let elements = unpack(&packed)?;
        ensure(elements.len().is_multiple_of(width), "a hash has a field without a value")?;
        for row in elements.chunks(width) {
            let at_ms = row.get(2).map_or(Ok(0), |time| time.integer())?;
            let at_ms = (at_ms != 0).then_some(at_ms.max(0) as u64);
            let (field, value) = (&mut Buffer::new(), &mut Buffer::new());
            self.add_field(&mut hash, row[0].bytes(field), row[1].bytes(value), at_ms)?;
        }
        Ok(hash)
    }

    fn add_field(
        &self,
        hash: &mut Hash,
        field: &[u8],
        value: &[u8],
        at: Option<u64>,
    ) -> Parsed<()> {
        ensure(hash.insert(field, value, &self.packing), "a hash has a field twice")?;
        if let Some(at_ms) = at {
            hash.set_expiry(field, at_ms);
        }
        Ok(())
    }
}
