//! Setting, changing and deleting fields.

use slotmesh_core::number::parse_i64;
use slotmesh_store::Typed;

use super::fields::{MISCOUNTED, parse_fields};
use super::{HDEL, HSET};
use crate::collections::replicate_in_batches;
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
    let (count, fields) = (pairs.len(), pairs.clone().map(|(field, _)| field));
    let added = cx.db.write_fields(key, fields, HSET, |hash| {
        hash.expect(count, cx.packing);
        Ok(Edit::Changed(
            pairs.filter(|(field, value)| hash.insert(field, value, cx.packing)).count(),
        ))
    })?;
    cx.db.count_changed(count);
    Ok(added)
}

pub(super) fn hsetnx(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, value) = (args.key()?, args.bytes()?, args.bytes()?);
    let added = cx.db.write_fields(key, [field], HSET, |hash| {
        let added = hash.view().get(field).is_none() && hash.insert(field, value, cx.packing);
        Ok(Edit::changed_if(added, added))
    })?;
    cx.reply.count(added.into());
    Ok(())
}

pub(super) fn hincrby(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, field, step) = (args.key()?, args.bytes()?, args.integer()?);
    let total = cx.db.write_fields(key, [field], Event::hash("hincrby"), |hash| {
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
    let event = Event::hash("hincrbyfloat");
    let (total, expires) = cx.db.write_fields(key, [field], event, |hash| {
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
    let (key, fields) = (args.key()?, args.rest());
    let removed = cx.db.update_fields(key, fields, HDEL, |hash| {
        let removed = fields.iter().filter(|field| hash.remove(field)).count();
        Ok(Edit::changed_if(removed > 0, removed))
    })?;
    cx.db.count_changed(removed.unwrap_or(0));
    cx.reply.count(removed.unwrap_or(0));
    Ok(())
}

pub(super) fn hgetdel(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, fields) = (args.key()?, parse_fields(args, MISCOUNTED)?);
    cx.reply.array(fields.len());
    let removed = cx.db.update_fields(key, fields, HDEL, |hash| {
        let take = |field: &&[u8]| {
            cx.reply.bulk_or_null(hash.view().get(field));
            hash.remove(field)
        };
        let removed: Vec<_> = fields.iter().filter(take).collect();
        Ok(Edit::changed_if(!removed.is_empty(), removed))
    })?;
    cx.db.count_changed(removed.as_ref().map_or(0, Vec::len));
    match removed {
        Some(removed) => replicate_in_batches(&mut cx.db, b"HDEL", key, &removed),
        None => fields.iter().for_each(|_| cx.reply.null()),
    }
    Ok(())
}
