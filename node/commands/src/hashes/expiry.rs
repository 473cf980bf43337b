//! The commands on the expiry of fields.
//!
//! They are replicated as `HPEXPIREAT`, `HPERSIST`, `HSET` and `HDEL`, for the fields that changed.

use slotmesh_core::resp::{Argv, Reply};
use slotmesh_store::{Hash, Member, Typed};

use super::HSET;
use super::fields::{
    Lifetime, MISCOUNTED, Options, parse_fields, parse_options_and_fields, parse_time,
};
use crate::collections::{check_repeats, replicate_in_batches};
use crate::keys::{Clock, Conditions};
use crate::{Args, CommandResult, Context, Db, Edit, Error, Event};

const HEXPIRE: Event = Event::hash("hexpire");

/// The reply for each field.
const NO_SUCH_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// What is to become of some fields.
#[derive(Clone, Copy)]
enum Fate {
    Persist,
    ExpireAt(u64),
    Delete,
}

impl Fate {
    fn at(db: &Db, at_ms: u64) -> Self {
        if db.is_past(at_ms as i64) { Fate::Delete } else { Fate::ExpireAt(at_ms) }
    }

    fn event(self) -> Event {
        match self {
            Fate::Persist => Event::hash("hpersist"),
            Fate::ExpireAt(_) => HEXPIRE,
            Fate::Delete => Event::FIELDS_EXPIRED,
        }
    }

    /// Returns whether the field changed.
    fn apply(self, hash: &mut Hash, field: &[u8]) -> bool {
        match self {
            Fate::Persist => hash.persist(field),
            Fate::ExpireAt(at_ms) => hash.set_expiry(field, at_ms),
            Fate::Delete => hash.remove(field),
        }
    }

    fn replicate(self, db: &mut Db, key: &[u8], fields: &[&[u8]]) {
        match self {
            _ if fields.is_empty() => {}
            Fate::Persist => replicate_fields(db, &[b"HPERSIST", key], fields.len(), fields),
            Fate::ExpireAt(at_ms) => {
                let command: [&[u8]; _] = [b"HPEXPIREAT", key, &Member::from(at_ms as i64)];
                replicate_fields(db, &command, fields.len(), fields);
            }
            Fate::Delete => replicate_in_batches(db, b"HDEL", key, fields),
        }
    }

    /// Calls `visit` on each field, which replies for it and says whether it changed. Returns
    /// whether there is such a key.
    fn decide(
        self,
        cx: &mut Context,
        (key, fields): (&[u8], Argv),
        visit: impl Fn(&mut Reply, &mut Hash, &[u8]) -> bool,
    ) -> CommandResult<bool> {
        cx.reply.array(fields.len());
        let changed = cx.db.update_fields(key, fields, self.event(), |hash| {
            let changed: Vec<_> =
                fields.iter().filter(|field| visit(cx.reply, hash, field)).collect();
            Ok(Edit::changed_if(!changed.is_empty(), changed))
        })?;
        cx.db.count_changed(changed.as_ref().map_or(0, Vec::len));
        Ok(changed.inspect(|changed| self.replicate(&mut cx.db, key, changed)).is_some())
    }
}

fn replicate_fields(db: &mut Db, command: &[&[u8]], count: usize, words: &[&[u8]]) {
    db.replicate_as(&[command, &[b"FIELDS", &Member::from(count as i64)], words].concat());
}

pub(super) fn hexpire(cx: &mut Context, args: &mut Args, clock: Clock) -> CommandResult {
    let (key, time) = (args.key()?, args.bytes()?);
    let (condition, fields) = parse_options_and_fields(args, 1, Conditions::parse)?;
    let at_ms = parse_time(args, clock, time, cx.now_ms)?;
    let fate = Fate::at(&cx.db, at_ms);
    let exists = fate.decide(cx, (key, fields), |reply, hash, field| {
        let outcome = match (hash.view().get(field), fate) {
            (None, _) => NO_SUCH_FIELD,
            _ if !condition.allow(hash.view().expires_at_ms(field), at_ms as i64) => REFUSED,
            (_, Fate::Delete) => DELETED,
            _ => CHANGED,
        };
        reply.integer(outcome);
        outcome >= CHANGED && fate.apply(hash, field)
    })?;
    if !exists {
        fields.iter().for_each(|_| cx.reply.integer(NO_SUCH_FIELD));
    }
    Ok(())
}

pub(super) fn hpersist(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, fields) = (args.key()?, parse_fields(args, MISCOUNTED)?);
    let exists = Fate::Persist.decide(cx, (key, fields), |reply, hash, field| {
        let outcome = match hash.view().get(field).is_some() {
            false => NO_SUCH_FIELD,
            true if hash.persist(field) => CHANGED,
            true => NO_EXPIRY,
        };
        reply.integer(outcome);
        outcome == CHANGED
    })?;
    if !exists {
        fields.iter().for_each(|_| cx.reply.integer(NO_SUCH_FIELD));
    }
    Ok(())
}

pub(super) fn httl(cx: &mut Context, args: &mut Args, clock: Clock) -> CommandResult {
    let (key, fields) = (args.key()?, parse_fields(args, Error::SYNTAX)?);
    let hash = cx.db.read_fields(key)?;
    cx.reply.array(fields.len());
    for field in fields {
        let expiry = hash.and_then(|hash| hash.get(field).map(|_| hash.expires_at_ms(field)));
        cx.reply.integer(match expiry {
            None => NO_SUCH_FIELD,
            Some(None) => NO_EXPIRY,
            Some(Some(at_ms)) => clock.reading(at_ms, cx.now_ms),
        });
    }
    Ok(())
}

pub(super) fn hgetex(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let (options, fields) =
        parse_options_and_fields(args, 1, |words| Options::parse(words, false))?;
    if let Some(hash) = cx.db.read_fields(key)? {
        check_repeats(cx.budget, fields.iter(), |field| hash.get(field).map_or(0, <[u8]>::len))?;
    }
    let fate = match options.lifetime {
        Some(Lifetime::Until(clock, time)) => {
            Fate::at(&cx.db, parse_time(args, clock, time, cx.now_ms)?)
        }
        _ => Fate::Persist,
    };
    let exists = fate.decide(cx, (key, fields), |reply, hash, field| {
        reply.bulk_or_null(hash.view().get(field));
        options.lifetime.is_some() && fate.apply(hash, field)
    })?;
    if !exists {
        fields.iter().for_each(|_| cx.reply.null());
    }
    Ok(())
}

pub(super) fn hsetex(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let (options, pairs) = parse_options_and_fields(args, 2, |words| Options::parse(words, true))?;
    let pairs: Vec<_> = pairs.iter().collect();
    let fields: Vec<_> = pairs.iter().copied().step_by(2).collect();
    let hash = cx.db.peek_fields(key)?;
    if options.key_exists.is_some_and(|wanted| wanted != hash.is_some()) {
        cx.reply.count(0);
        return Ok(());
    }
    let fate = match options.lifetime {
        Some(Lifetime::Until(clock, time)) => {
            Some(Fate::at(&cx.db, parse_time(args, clock, time, cx.now_ms)?))
        }
        _ => None,
    };
    let exists = |field| hash.is_some_and(|hash| hash.get(field).is_some());
    if options.fields_exist.is_some_and(|wanted| fields.iter().any(|field| exists(field) != wanted))
    {
        cx.reply.count(0);
        return Ok(());
    }
    let expires =
        |field| hash.is_some_and(|hash| hash.get(field).and(hash.expires_at_ms(field)).is_some());
    let keeps_expiry =
        matches!(options.lifetime, Some(Lifetime::Keep)) && fields.iter().copied().any(expires);
    set_pairs(cx, key, &pairs, keeps_expiry)?;
    if let Some(fate) = fate {
        if let Fate::Delete = fate {
            cx.db.notify(key, HEXPIRE);
        }
        cx.db.update_fields(key, fields.iter().copied(), fate.event(), |hash| {
            fields.iter().for_each(|field| _ = fate.apply(hash, field));
            Ok(Edit::Changed(()))
        })?;
        fate.replicate(&mut cx.db, key, &fields);
    }
    cx.reply.count(1);
    Ok(())
}

fn set_pairs(cx: &mut Context, key: &[u8], pairs: &[&[u8]], keeps_expiry: bool) -> CommandResult {
    let insert = if keeps_expiry { Hash::insert_keeping_expiry } else { Hash::insert };
    cx.db.write_fields(key, pairs.iter().copied().step_by(2), HSET, |hash| {
        hash.expect(pairs.len() / 2, cx.packing);
        for [field, value] in pairs.as_chunks().0 {
            insert(hash, field, value, cx.packing);
        }
        Ok(Edit::Changed(()))
    })?;
    cx.db.count_changed(pairs.len() / 2);
    if keeps_expiry {
        replicate_fields(&mut cx.db, &[b"HSETEX", key, b"KEEPTTL"], pairs.len() / 2, pairs);
    } else {
        replicate_in_batches(&mut cx.db, b"HSET", key, pairs);
    }
    Ok(())
}
