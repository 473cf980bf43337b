//! The commands on the members of one set.

use slotmesh_core::resp::Reply;
use slotmesh_store::{Set, SetRef, Typed};
use smallvec::SmallVec;

use crate::collections::sample::{Population, Sample};
use crate::collections::scan::scan;
use crate::collections::{remove_members, replicate_in_batches};
use crate::{Args, CommandResult, Context, Db, Edit, Error, Event};

const SADD: Event = Event::set("sadd");
const SREM: Event = Event::set("srem");
const SPOP: Event = Event::set("spop");

/// A copy of a member, on the stack if it is short.
type Popped = SmallVec<[u8; 48]>;

pub(super) fn sadd(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, members) = (args.key()?, args.rest());
    let added = cx.db.write(key, SADD, |set: &mut Set| {
        set.expect(members.len(), &members[0], cx.packing);
        let added = members.iter().filter(|member| set.insert(member, cx.packing)).count();
        Ok(Edit::changed_if(added > 0, added))
    })?;
    cx.db.count_changed(added);
    cx.reply.count(added);
    Ok(())
}

pub(super) fn srem(cx: &mut Context, args: &mut Args) -> CommandResult {
    remove_members(cx, args, SREM, Set::remove)
}

pub(super) fn smove(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (source, destination, member) = (args.key()?, args.key()?, args.bytes()?);
    let Some(set) = cx.db.peek::<Set>(source)? else {
        cx.reply.count(0);
        return Ok(());
    };
    cx.db.peek::<Set>(destination)?;
    let is_member = set.contains(member);
    if is_member && source != destination {
        cx.db.update(source, SREM, |set: &mut Set| Ok(Edit::Changed(set.remove(member))))?;
        let is_added = cx.db.write(destination, SADD, |set: &mut Set| {
            let is_added = set.insert(member, cx.packing);
            Ok(Edit::changed_if(is_added, is_added))
        })?;
        cx.db.count_changed(1 + usize::from(is_added));
    }
    cx.reply.count(is_member.into());
    Ok(())
}

pub(super) fn scard(cx: &mut Context, args: &mut Args) -> CommandResult {
    cx.reply.count(cx.db.read::<Set>(args.key()?)?.map_or(0, SetRef::len));
    Ok(())
}

pub(super) fn sismember(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (set, member) = (cx.db.read::<Set>(args.key()?)?, args.bytes()?);
    cx.reply.count(set.is_some_and(|set| set.contains(member)).into());
    Ok(())
}

pub(super) fn smismember(cx: &mut Context, args: &mut Args) -> CommandResult {
    let set = cx.db.read::<Set>(args.key()?)?;
    cx.reply.array(args.len());
    for member in args.rest() {
        cx.reply.count(set.is_some_and(|set| set.contains(member)).into());
    }
    Ok(())
}

pub(super) fn smembers(cx: &mut Context, args: &mut Args) -> CommandResult {
    match cx.db.read::<Set>(args.key()?)? {
        Some(set) => reply_members(cx.reply, set),
        None => cx.reply.set(0),
    }
    Ok(())
}

pub(super) fn reply_members(reply: &mut Reply, set: SetRef) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

pub(super) fn srandmember(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    if args.is_empty() {
        cx.reply.bulk_or_null(cx.db.read::<Set>(key)?.and_then(|set| set.random(cx.rng)));
        return Ok(());
    }
    if args.len() > 1 {
        return Err(Error::SYNTAX);
    }
    let (sample, set) = (Sample::parse(args, None)?, cx.db.read::<Set>(key)?);
    sample.reply(set, (cx.reply, cx.rng, cx.budget), Reply::bulk)
}

pub(super) fn spop(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    match args.len() {
        0 => pop_one(cx, key),
        1 => pop_many(cx, key, args.count()?),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_one(cx: &mut Context, key: &[u8]) -> CommandResult {
    let member = cx.db.update(key, SPOP, |set| Ok(Edit::Changed(pop_random(set, cx.rng))))?;
    if let Some(member) = &member {
        cx.db.replicate_as(&[b"SREM", key, member]);
    }
    cx.reply.bulk_or_null(member);
    Ok(())
}

fn pop_many(cx: &mut Context, key: &[u8], count: usize) -> CommandResult {
    let Some(set) = cx.db.peek::<Set>(key)?.filter(|_| count > 0) else {
        cx.reply.set(0);
        return Ok(());
    };
    let len = set.len();
    cx.db.count_changed(count.min(len));
    if count >= len {
        // Redis counts this as a read of the whole set.
        cx.db.read::<Set>(key)?.into_iter().for_each(|set| reply_members(cx.reply, set));
        cx.db.notify(key, SPOP);
        cx.db.delete(key, Event::DEL);
        cx.db.replicate_as(&[b"DEL", key]);
        return Ok(());
    }
    let pop =
        |set: &mut Set| Ok(Edit::Changed((0..count).map(|_| pop_random(set, cx.rng)).collect()));
    let members: Vec<_> = cx.db.update(key, SPOP, pop)?.unwrap_or_default();
    replicate_in_batches(&mut cx.db, b"SREM", key, &members);
    cx.reply.set(members.len());
    members.iter().for_each(|member| cx.reply.bulk(member));
    Ok(())
}

fn pop_random(set: &mut Set, rng: &mut fastrand::Rng) -> Popped {
    let index = rng.usize(..set.view().len());
    let member = Popped::from_slice(&set.view().nth(index).expect("the index is below the length"));
    set.remove_nth(index);
    member
}

pub(super) fn sscan(cx: &mut Context, args: &mut Args) -> CommandResult {
    scan::<_, ()>(cx, args, Db::read::<Set>, None, |set, step| {
        set.scan(step.cursor, step.count, |member| step.offer(member, ()))
    })
}
