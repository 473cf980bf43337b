//! Single bits, and runs of them.

use std::ops::Range;

use slotmesh_core::number::parse_i64;
use slotmesh_store::Text;

use crate::strings::{clamp_range, pad};
use crate::{Args, CommandResult, Context, Edit, Error, Event, Expiry};

pub(super) const SETBIT: Event = Event::string("setbit");

/// A bit's position, given as a count of `unit` bits.
pub(super) fn parse_offset(text: &[u8], unit: usize, max_bytes: usize) -> CommandResult<usize> {
    let offset = parse_i64(text).and_then(|count| usize::try_from(count).ok()?.checked_mul(unit));
    let error = Error::new("ERR bit offset is not an integer or out of range");
    offset.filter(|offset| offset / 8 < max_bytes).ok_or(error)
}

fn bit_at(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
}

pub(super) fn getbit(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, offset) = (args.key()?, parse_offset(args.bytes()?, 1, cx.max_string_bytes)?);
    cx.reply.integer(bit_at(cx.db.read::<Text>(key)?.unwrap_or_default(), offset).into());
    Ok(())
}

pub(super) fn setbit(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, offset) = (args.key()?, parse_offset(args.bytes()?, 1, cx.max_string_bytes)?);
    let bit = args.integer_or(0..=1, Error::new("ERR bit is not an integer or out of range"))? == 1;
    let old = cx.db.write(key, SETBIT, |text: &mut Text| {
        let old = bit_at(text, offset);
        if old == bit && offset / 8 < text.len() {
            return Ok(Edit::Unchanged(old));
        }
        pad(text, offset / 8 + 1)?[offset / 8] ^= u8::from(old != bit) << (7 - offset % 8);
        Ok(Edit::Changed(old))
    })?;
    cx.reply.integer(old.into());
    Ok(())
}

/// How many bits make one step of a range: `BYTE`, which is the default, or `BIT`.
fn parse_unit(args: &mut Args) -> CommandResult<usize> {
    match args.keyword().as_ref().map(|word| word.upper()) {
        None | Some(b"BYTE") => Ok(8),
        Some(b"BIT") => Ok(1),
        Some(_) => Err(Error::SYNTAX),
    }
}

fn bit_range(bytes: &[u8], start: i64, end: i64, unit: usize) -> Range<usize> {
    let steps = clamp_range(start, end, bytes.len() * 8 / unit);
    steps.start * unit..steps.end * unit
}

/// Splits `bits` into those before its whole 64-bit words, the words, and the bits after them.
fn split_words(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let words = bytes[start / 8..bits.end / 8].as_chunks().0;
    (bits.start..start, words, start + 64 * words.len()..bits.end)
}

fn count_ones(bytes: &[u8], bits: Range<usize>) -> usize {
    let (head, words, tail) = split_words(bytes, bits);
    let in_words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    in_words.sum::<usize>() + head.chain(tail).filter(|offset| bit_at(bytes, *offset)).count()
}

fn find_bit(bytes: &[u8], bits: Range<usize>, bit: bool) -> Option<usize> {
    let (head, words, _) = split_words(bytes, bits.clone());
    let without = if bit { [0; 8] } else { [0xff; 8] };
    let resume = head.end + 64 * words.iter().take_while(|word| **word == without).count();
    head.chain(resume..bits.end).find(|offset| bit_at(bytes, *offset) == bit)
}

pub(super) fn bitcount(cx: &mut Context, args: &mut Args) -> CommandResult {
    let Some(bytes) = cx.db.read::<Text>(args.key()?)? else {
        cx.reply.count(0);
        return Ok(());
    };
    let bits = match args.len() {
        0 => 0..bytes.len() * 8,
        2 | 3 => match (args.integer()?, args.integer()?) {
            (start @ ..0, end) if start > end => 0..0,
            (start, end) => bit_range(bytes, start, end, parse_unit(args)?),
        },
        _ => return Err(Error::SYNTAX),
    };
    cx.reply.count(count_ones(bytes, bits));
    Ok(())
}

pub(super) fn bitpos(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, bit) = match (args.key()?, args.integer()?) {
        (key, bit @ (0 | 1)) => (key, bit == 1),
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    let Some(bytes) = cx.db.read::<Text>(key)? else {
        cx.reply.integer(if bit { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let start = if args.is_empty() { 0 } else { args.integer()? };
    let (end, unit) = ((!args.is_empty()).then(|| args.integer()), parse_unit(args)?);
    let end = end.transpose()?;
    let bits = bit_range(bytes, start, end.unwrap_or(-1), unit);
    // Unless an end is given, zeros follow the string.
    let past_end = (!bit && end.is_none() && !bits.is_empty()).then_some(bits.end);
    cx.reply.integer(find_bit(bytes, bits, bit).or(past_end).map_or(-1, |offset| offset as i64));
    Ok(())
}

pub(super) fn bitop(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (operator, destination) = (args.keyword().ok_or(Error::SYNTAX)?, args.key()?);
    let operate: fn(&[&[u8]]) -> Vec<u8> = match operator.upper() {
        b"AND" => |sources| combine(sources, |left, right| left & right),
        b"OR" => |sources| combine(sources, |left, right| left | right),
        b"XOR" => |sources| combine(sources, |left, right| left ^ right),
        b"NOT" if args.len() == 1 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        b"NOT" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let read = |key| Ok(cx.db.read::<Text>(key)?.unwrap_or_default());
    let result = operate(&args.rest().iter().map(read).collect::<CommandResult<Vec<_>>>()?);
    cx.reply.count(result.len());
    if result.is_empty() {
        cx.db.delete(destination, Event::DEL);
    } else {
        cx.db.put_value(
            destination,
            Text::from(result).into(),
            Expiry::Never,
            Event::string("set"),
        );
    }
    Ok(())
}

/// Shorter sources count as padded with zeros.
fn combine(sources: &[&[u8]], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    result[..sources[0].len()].copy_from_slice(sources[0]);
    for source in &sources[1..] {
        let (covered, rest) = result.split_at_mut(source.len());
        covered.iter_mut().zip(*source).for_each(|(byte, other)| *byte = operator(*byte, *other));
        if operator(0xff, 0) == 0 {
            rest.fill(0);
        }
    }
    result
}
