//! Parts of strings.

use slotmesh_store::Text;

use crate::{Args, CommandResult, Context, Edit, Error, Event};

const TOO_LONG: Error = Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
/// A string that outgrows its room gets as much again up to this, and beyond that an eighth more.
const MAX_DOUBLED_BYTES: usize = 1 << 20;

/// Lengthens `text` to at least `len` bytes, with zeros.
pub(crate) fn pad(text: &mut Text, len: usize) -> CommandResult<&mut [u8]> {
    let bytes = text.bytes_mut();
    if len > bytes.len() {
        let no_room = |_| Error::new("OOM not enough memory for a string of that size");
        if len > bytes.capacity() {
            let spare = bytes.len().min(MAX_DOUBLED_BYTES).max(bytes.len() / 8);
            bytes.try_reserve_exact(spare.max(len - bytes.len())).map_err(no_room)?;
        }
        bytes.resize(len, 0);
    }
    Ok(bytes)
}

/// The positions from `start` to `end` among `len`, either of which may count from the end.
pub(crate) fn clamp_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    let resolve = |index: i64| (if index < 0 { index + len as i64 } else { index }).max(0) as usize;
    let end = (resolve(end) + 1).min(len);
    resolve(start).min(end)..end
}

pub(super) fn strlen(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.read::<Text>(args.key()?)?.map_or(0, <[u8]>::len));
    Ok(())
}

pub(super) fn getrange(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, start, end) = (args.key()?, args.integer()?, args.integer()?);
    let text = cx.db.read::<Text>(key)?.unwrap_or_default();
    let is_reversed = start < 0 && start > end;
    cx.reply.bulk(if is_reversed { &[] } else { &text[clamp_range(start, end, text.len())] });
    Ok(())
}

pub(super) fn append(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, tail, max_len) = (args.key()?, args.bytes()?, cx.max_string_bytes);
    let len = cx.db.write(key, Event::string("append"), |text: &mut Text| {
        overwrite(text, text.len(), tail, max_len).map(Edit::Changed)
    })?;
    cx.reply.count(len);
    Ok(())
}

pub(super) fn setrange(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, offset, part) = (args.key()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).map_err(|_| Error::new("ERR offset is out of range"))?;
    let len = cx.db.write(key, Event::string("setrange"), |text: &mut Text| match part {
        [] => Ok(Edit::Unchanged(text.len())),
        _ => overwrite(text, offset, part, cx.max_string_bytes).map(Edit::Changed),
    })?;
    cx.reply.count(len);
    Ok(())
}

/// Returns the new length.
fn overwrite(text: &mut Text, offset: usize, part: &[u8], max_len: usize) -> CommandResult<usize> {
    let end = offset.checked_add(part.len()).filter(|end| *end <= max_len).ok_or(TOO_LONG)?;
    pad(text, end)?[offset..end].copy_from_slice(part);
    Ok(text.len())
}
