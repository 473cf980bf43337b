//! Setting, changing and deleting fields.

use slotmesh_protocol::number::parse_i64;
use slotmesh_store::{Hash, Typed};

use super::fields::{MISCOUNTED, parse_fields};
use super::{HDEL, HSET};
use crate::collections::{remove_members, replicate_in_batches};
use crate::long_double::LongDouble;
use crate::{Args, CommandResult, Context, Edit, Error, Event};

pub(super) fn hset(cx: &mut Context, args: &mut Args) -> CommandResult {
    let added = set_fields(cx, args)?;
    cx.reply.count(added);
    Ok(())
}

pub(super) fn hmset(cx: &mut Context, args: &mut Args) -> CommandResult {
    set_fields(cx, args)?;
    cx.reply.ok();
    Ok(())
}

/// Returns how many fields are new.
fn set_fields(cx: &mut Context, args: &mut Args) -> CommandResult<usize> {
    let (key, pairs) = (args.key()?, args.pairs()?);
    cx.db.write(key, HSET, |hash: &mut Hash| {
        hash.expect(pairs.len(), cx.packing);
        Ok(Edit::Changed(
            pairs.filter(|(field, value)| hash.insert(field, value, cx.packing)).count(),
        ))
    })
}

pub(super) fn hsetnx(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, value) = (args.key()?, args.bytes()?, args.bytes()?);
    let added = cx.db.write(key, HSET, |hash: &mut Hash| {
        let added = hash.view().get(field).is_none() && hash.insert(field, value, cx.packing);
        Ok(Edit::changed_if(added, added))
    })?;
    cx.reply.count(added.into());
    Ok(())
}

pub(super) fn hincrby(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, step) = (args.key()?, args.bytes()?, args.integer()?);
    let total = cx.db.write(key, Event::hash("hincrby"), |hash: &mut Hash| {
        let old = hash.view().get(field).map_or(Some(0), parse_i64);
        let old = old.ok_or(Error::new("ERR hash value is not an integer"))?;
        let total = old.checked_add(step).ok_or(Error::OVERFLOW)?;
        hash.insert_keeping_expiry(field, itoa::Buffer::new().format(total).as_bytes(), cx.packing);
        Ok(Edit::Changed(total))
    })?;
    cx.reply.integer(total);
    Ok(())
}

pub(super) fn hincrbyfloat(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field) = (args.key()?, args.bytes()?);
    let step = LongDouble::parse(args.bytes()?).ok_or(Error::NOT_FLOAT)?;
    if step.is_infinite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let (total, expires) = cx.db.write(key, Event::hash("hincrbyfloat"), |hash: &mut Hash| {
        let old = hash.view().get(field).map_or(Some(LongDouble::ZERO), LongDouble::parse);
        let total = old.ok_or(Error::new("ERR hash value is not a float"))?.checked_add(step);
        let total =
            total.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_text();
        hash.insert_keeping_expiry(field, &total, cx.packing);
        Ok(Edit::Changed((total, hash.view().expires_at_ms(field).is_some())))
    })?;
    if expires {
        cx.db.replicate_as(&[b"HSETEX", key, b"KEEPTTL", b"FIELDS", b"1", field, &total]);
    } else {
        cx.db.replicate_as(&[b"HSET", key, field, &total]);
    }
    cx.reply.bulk(total);
    Ok(())
}

pub(super) fn hdel(cx: &mut Context, args: &mut Args) -> CommandResult {
    remove_members(cx, args, HDEL, Hash::remove)
}

pub(super) fn hgetdel(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, fields) = (args.key()?, parse_fields(args, MISCOUNTED)?);
    cx.reply.array(fields.len());
    let removed = cx.db.update(key, HDEL, |hash: &mut Hash| {
        let take = |field: &&[u8]| {
            cx.reply.bulk_or_null(hash.view().get(field));
            hash.remove(field)
        };
        let removed: Vec<_> = fields.iter().filter(take).collect();
        Ok(Edit::changed_if(!removed.is_empty(), removed))
    })?;
    match removed {
        Some(removed) => replicate_in_batches(&mut cx.db, b"HDEL", key, &removed),
        None => fields.iter().for_each(|_| cx.reply.null()),
    }
    Ok(())
}
