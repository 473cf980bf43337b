//! Reads the three versions of a stream. The second adds its history, and the third the time at
//! which each consumer was last active.

use std::collections::BTreeMap;
use std::io::BufRead;

use slotmesh_core::number::parse_i64;
use slotmesh_core::resp::OwnedArgv;
use slotmesh_store::stream::{Group, History, Stream, StreamId};
use slotmesh_store::{Packing, Typed, Value};

use super::Input;
use crate::error::{Cause, Parsed, ensure};
use crate::format::LONG_NAMES_BYTES;
use crate::format::stream_flags::{DELETED, SAME_FIELDS};
use crate::format::types::{STREAM_1, STREAM_3};
use crate::listpack::{self, Element};

const BAD_NODE: &str = "a node of a stream is damaged";
const BAD_PENDING: &str = "the pending entries of a group and of its consumers differ";

pub(super) fn read(
    input: &mut Input<impl BufRead>,
    value_type: u8,
    packing: &Packing,
) -> Parsed<Stream> {
    let mut stream = Stream::default();
    for _ in 0..input.length()? {
        let base = input.string()?.try_into().map_err(|_| Cause::Damaged(BAD_NODE))?;
        let node = input.string()?;
        let elements = Elements(&listpack::parse(&node)?);
        append_node(&mut stream, StreamId::from_be_bytes(base), elements, packing)?;
    }
    let len = input.length()?;
    ensure(len == stream.view().len() as u64, "a stream's length is not that of its entries")?;
    let mut history =
        History { last_id: id(input)?, max_deleted_id: StreamId::ZERO, entries_added: len };
    if value_type != STREAM_1 {
        let _first_id = id(input)?;
        (history.max_deleted_id, history.entries_added) = (id(input)?, input.length()?);
    }
    ensure(stream.set_history(history), "a stream's last ID is below that of an entry")?;
    for _ in 0..input.length()? {
        let (name, last_delivered) = (input.string()?, id(input)?);
        let entries_read = match value_type {
            STREAM_1 => stream.view().entries_up_to(last_delivered),
            _ => Some(input.length()?).filter(|count| count.cast_signed() >= 0),
        };
        let mut group = Group::new(last_delivered, entries_read);
        read_consumers(input, value_type, &mut group)?;
        ensure(stream.add_group(&name, group), "a stream has a group twice")?;
    }
    Ok(stream)
}

/// Applies what [`crate::format::ACTIVE_TIMES_FIELD`] says of a value.
pub(crate) fn set_active_times(value: &mut Value, field: &[u8]) {
    let (Value::Stream(stream), [_, ..]) = (value, field) else { return };
    let mut times = field.split(|byte| *byte == b' ').map_while(parse_i64);
    for group in Vec::from_iter(stream.view().groups().map(|(name, _)| name.to_vec())) {
        stream.edit_group(&group, |group, _| {
            let names = Vec::from_iter(group.consumers().map(|consumer| consumer.name().to_vec()));
            for (name, at_ms) in names.iter().zip(&mut times) {
                if let Some(consumer) = group.consumer_mut(name) {
                    consumer.active_at_ms = at_ms.try_into().ok();
                }
            }
        });
    }
}

fn id(input: &mut Input<impl BufRead>) -> Parsed<StreamId> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

/// The elements of a node that are still to be read.
struct Elements<'a>(&'a [Element<'a>]);

impl<'a> Elements<'a> {
    fn take(&mut self, count: i64) -> Parsed<&'a [Element<'a>]> {
        self.0.split_off(..count as usize).ok_or(Cause::Damaged(BAD_NODE))
    }

    fn integer(&mut self) -> Parsed<i64> {
        self.take(1)?[0].integer()
    }
}

fn append_node(
    stream: &mut Stream,
    base: StreamId,
    mut node: Elements,
    packing: &Packing,
) -> Parsed<()> {
    let (_live, _deleted, name_count) = (node.integer()?, node.integer()?, node.integer()?);
    let text = |element: &Element| element.bytes(&mut itoa::Buffer::new()).to_vec();
    let names = Vec::from_iter(node.take(name_count)?.iter().map(text));
    let is_kept_whole = names.iter().map(Vec::len).sum::<usize>() > LONG_NAMES_BYTES;
    let mut opens = Some(&names[..]);
    ensure(node.integer()? == 0, BAD_NODE)?;
    let mut words = OwnedArgv::default();
    while !node.0.is_empty() {
        let flags = node.integer()?;
        let ms = base.ms.wrapping_add_signed(node.integer()?);
        let id = StreamId::new(ms, base.seq.wrapping_add_signed(node.integer()?));
        words.clear();
        let mut push = |element: &Element| words.push(element.bytes(&mut itoa::Buffer::new()));
        let has_own_names = flags & SAME_FIELDS == 0;
        let count = if has_own_names { node.integer()?.saturating_mul(2) } else { name_count };
        node.take(count)?.iter().for_each(&mut push);
        let _element_count = node.integer()?;
        if flags & DELETED == 0 {
            let words = words.argv();
            let word = |at: usize| words.get(at).unwrap_or_default();
            let len = if has_own_names { words.len() / 2 } else { names.len() };
            let pairs = (0..len).map(|at| match has_own_names {
                true => (word(2 * at), word(2 * at + 1)),
                false => (&names[at][..], word(at)),
            });
            let is_in_order = match is_kept_whole {
                true => stream.append_as_saved(id, pairs, has_own_names, opens.take()),
                false => stream.append(id, pairs, packing),
            };
            ensure(is_in_order, "a stream's entries are out of order")?;
        }
    }
    Ok(())
}

/// The group lists its pending entries with their details, then each consumer names its own.
fn read_consumers(
    input: &mut Input<impl BufRead>,
    value_type: u8,
    group: &mut Group,
) -> Parsed<()> {
    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        let (id, details) = (input.array()?, (input.time_ms()?.max(0) as u64, input.length()?));
        ensure(unowned.insert(id, details).is_none(), BAD_PENDING)?;
    }
    for _ in 0..input.length()? {
        let (name, seen_at_ms) = (input.string()?, input.time_ms()?.max(0));
        let active_at_ms = match value_type {
            STREAM_3 => input.time_ms()?,
            _ => seen_at_ms,
        };
        ensure(group.add_consumer(&name, seen_at_ms as u64), "a group has a consumer twice")?;
        if let Some(consumer) = group.consumer_mut(&name) {
            consumer.active_at_ms = active_at_ms.try_into().ok();
        }
        for _ in 0..input.length()? {
            let id = input.array()?;
            let (at_ms, deliveries) = unowned.remove(&id).ok_or(Cause::Damaged(BAD_PENDING))?;
            group.assign(StreamId::from_be_bytes(id), &name, at_ms, deliveries);
        }
    }
    ensure(unowned.is_empty(), BAD_PENDING)
}
