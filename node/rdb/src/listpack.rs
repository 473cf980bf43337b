//! Listpacks, in which Redis packs small collections and the nodes of streams.
//!
//! Six bytes of header (total size, count), the elements, and an end byte. Each element is a
//! string or an integer, followed by its own size for walking backwards.

use slotmesh_core::number::parse_i64;

use crate::error::{Cause, Parsed, ensure};

const HEADER_BYTES: usize = 6;
const END: u8 = 0xff;
const BAD: &str = "a listpack is damaged";

/// An element of a listpack, ziplist or intset.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    pub(crate) fn bytes<'b>(self, digits: &'b mut itoa::Buffer) -> &'b [u8]
    where
        'a: 'b,
    {
        match self {
            Element::Bytes(bytes) => bytes,
            Element::Integer(number) => digits.format(number).as_bytes(),
        }
    }

    pub(crate) fn integer(self) -> Parsed<i64> {
        match self {
            Element::Bytes(bytes) => parse_i64(bytes).ok_or(Cause::Damaged("a number is not one")),
            Element::Integer(number) => Ok(number),
        }
    }
}

/// A little-endian signed integer of one to eight bytes.
pub(crate) fn signed(bytes: &[u8]) -> i64 {
    let mut word = [0; 8];
    word[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(word) >> (64 - 8 * bytes.len())
}

/// How many bytes spell an element's size backwards.
fn back_len(size: usize) -> usize {
    match size {
        0..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

pub(crate) fn parse(listpack: &[u8]) -> Parsed<Vec<Element<'_>>> {
    let Some((header, [body @ .., END])) = listpack.split_first_chunk::<HEADER_BYTES>() else {
        return Err(Cause::Damaged(BAD));
    };
    let [a, b, c, d, count @ ..] = *header;
    ensure(u32::from_le_bytes([a, b, c, d]) as usize == listpack.len(), BAD)?;
    let (mut body, mut elements) = (body, Vec::new());
    while !body.is_empty() {
        elements.push(element(&mut body).ok_or(Cause::Damaged(BAD))?);
    }
    let count = u16::from_le_bytes(count);
    ensure(count == u16::MAX || usize::from(count) == elements.len(), BAD)?;
    Ok(elements)
}

fn element<'a>(body: &mut &'a [u8]) -> Option<Element<'a>> {
    let before = body.len();
    let mut take = |count: usize| body.split_off(..count);
    let first = take(1)?[0];
    let element = match first {
        0x00..=0x7f => Element::Integer(first.into()),
        0x80..=0xbf => Element::Bytes(take(usize::from(first & 0x3f))?),
        0xc0..=0xdf => {
            Element::Integer((i16::from_be_bytes([first, take(1)?[0]]) << 3 >> 3).into())
        }
        0xe0..=0xef => {
            let len = u16::from_be_bytes([first & 0x0f, take(1)?[0]]);
            Element::Bytes(take(len.into())?)
        }
        0xf0 => {
            let len = signed(take(4)?) as u32;
            Element::Bytes(take(len as usize)?)
        }
        0xf1..=0xf3 => Element::Integer(signed(take(usize::from(first - 0xef))?)),
        0xf4 => Element::Integer(signed(take(8)?)),
        _ => return None,
    };
    body.split_off(..back_len(before - body.len()))?;
    Some(element)
}

pub(crate) struct Builder {
    bytes: Vec<u8>,
    count: usize,
}

impl Builder {
    pub(crate) fn new() -> Builder {
        Builder { bytes: vec![0; HEADER_BYTES], count: 0 }
    }

    pub(crate) fn integer(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match number {
            0..=127 => self.push(&bytes[..1], &[]),
            -4096..=4095 => self.push(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            -0x8000..=0x7fff => self.push(&[0xf1], &bytes[..2]),
            -0x80_0000..=0x7f_ffff => self.push(&[0xf2], &bytes[..3]),
            -0x8000_0000..=0x7fff_ffff => self.push(&[0xf3], &bytes[..4]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub(crate) fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match (parse_i64(string), string.len()) {
            (Some(number), _) => self.integer(number),
            (None, 0..64) => self.push(&[0x80 | a], string),
            (None, 64..4096) => self.push(&[0xe0 | b, a], string),
            (None, _) => self.push(&[0xf0, a, b, c, d], string),
        }
    }

    fn push(&mut self, head: &[u8], rest: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(rest);
        let size = head.len() + rest.len();
        let groups = back_len(size);
        let group = |at: usize| (size >> (7 * at)) as u8 & 0x7f | u8::from(at + 1 < groups) << 7;
        self.bytes.extend((0..groups).rev().map(group));
        self.count += 1;
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let (size, count) = (self.bytes.len() as u32, self.count.try_into().unwrap_or(u16::MAX));
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_of_element_comes_back() {
        let edges =
            (0..63).flat_map(|bit| [(1 << bit) - 1, 1 << bit, -(1 << bit), -(1 << bit) - 1]);
        let text = [b'x'; 20_000];
        let strings = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378].map(|len| &text[..len]);
        let mut builder = Builder::new();
        edges.clone().for_each(|number| builder.integer(number));
        strings.iter().for_each(|string| builder.string(string));
        let expected = edges.map(Element::Integer).chain(strings.map(Element::Bytes));
        assert!(parse(&builder.finish()).unwrap().into_iter().eq(expected));
    }
}
