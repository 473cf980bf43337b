//! Ziplists, which came before listpacks, and intsets.

use crate::error::{Cause, Parsed, ensure};
use crate::listpack::{Element, signed};

const ZIPLIST_HEADER_BYTES: usize = 10;
const ZIPLIST_END: u8 = 0xff;
/// As the previous element's size: four bytes of size follow.
const LONG_PREVIOUS: u8 = 0xfe;

pub(super) fn ziplist(ziplist: &[u8]) -> Parsed<Vec<Element<'_>>> {
    const BAD: &str = "a ziplist is damaged";
    let Some((header, [body @ .., ZIPLIST_END])) = ziplist.split_at_checked(ZIPLIST_HEADER_BYTES)
    else {
        return Err(Cause::Damaged(BAD));
    };
    ensure(signed(&header[..4]) as u32 as usize == ziplist.len(), BAD)?;
    let (mut body, mut elements) = (body, Vec::new());
    while !body.is_empty() {
        elements.push(ziplist_element(&mut body).ok_or(Cause::Damaged(BAD))?);
    }
    let count = signed(&header[8..]) as u16;
    ensure(count == u16::MAX || usize::from(count) == elements.len(), BAD)?;
    Ok(elements)
}

fn ziplist_element<'a>(body: &mut &'a [u8]) -> Option<Element<'a>> {
    let mut take = |count: usize| body.split_off(..count);
    if take(1)?[0] == LONG_PREVIOUS {
        take(4)?;
    }
    let first = take(1)?[0];
    let len = match first {
        0x00..=0x3f => first.into(),
        0x40..=0x7f => u16::from_be_bytes([first & 0x3f, take(1)?[0]]).into(),
        0x80 => u32::from_be_bytes(take(4)?.try_into().ok()?) as usize,
        0xf1..=0xfd => return Some(Element::Integer((first - 0xf1).into())),
        _ => {
            let widths = [(0xfe, 1), (0xc0, 2), (0xf0, 3), (0xd0, 4), (0xe0, 8)];
            let (_, width) = widths.into_iter().find(|(code, _)| *code == first)?;
            return Some(Element::Integer(signed(take(width)?)));
        }
    };
    take(len).map(Element::Bytes)
}

pub(super) fn intset(intset: &[u8]) -> Parsed<Vec<Element<'_>>> {
    const BAD: &str = "an intset is damaged";
    let (header, body) = intset.split_at_checked(8).ok_or(Cause::Damaged(BAD))?;
    let (width, count) = (signed(&header[..4]), signed(&header[4..]));
    ensure(matches!(width, 2 | 4 | 8) && width * count == body.len() as i64, BAD)?;
    Ok(body.chunks(width as usize).map(|bytes| Element::Integer(signed(bytes))).collect())
}
