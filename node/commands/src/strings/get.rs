//! Reading whole strings.

use slotmesh_store::Text;

use super::set::Lifetime;
use crate::context::add_within;
use crate::keys::expire_at;
use crate::{Args, CommandResult, Context, Error, Event};

pub(super) fn get(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.bulk_or_null(cx.db.read::<Text>(args.key()?)?);
    Ok(())
}

pub(super) fn mget(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.array(args.len());
    let mut outcome = Ok(());
    cx.db.each_entry(args.rest(), |entry| {
        outcome = add_within(&mut cx.budget, cx.reply, entry.and_then(|it| it.get::<Text>()));
    });
    outcome
}

pub(super) fn getdel(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    cx.reply.bulk_or_null(cx.db.read::<Text>(key)?);
    if cx.db.delete(key, Event::DEL) {
        cx.db.replicate_as(&[b"DEL", key]);
    }
    Ok(())
}

pub(super) fn getex(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let (mut lifetime, mut persists) = (None, false);
    while let Some(word) = args.keyword() {
        match word.upper() {
            b"PERSIST" => persists = true,
            word => Lifetime::parse_into(&mut lifetime, word, args)?,
        }
    }
    if persists && lifetime.is_some() {
        return Err(Error::SYNTAX);
    }
    let Some(entry) = cx.db.glance(key) else {
        cx.reply.null();
        return Ok(());
    };
    cx.reply.bulk(entry.get::<Text>().ok_or(Error::WRONG_TYPE)?);
    if let Some(lifetime) = lifetime {
        expire_at(cx, key, lifetime.end_ms(cx.now_ms, args)?);
    } else if persists && entry.expires_at_ms().is_some() {
        cx.db.set_expiry(key, None, Event::PERSIST);
        cx.db.replicate_as(&[b"PERSIST", key]);
    }
    Ok(())
}
