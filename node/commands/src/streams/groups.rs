//! `XGROUP`, and the way to a group for the other commands.

use slotmesh_store::stream::{Group, StreamId, StreamRef};
use slotmesh_store::{Stream, Typed};

use super::ids;
use crate::{Args, CommandResult, Context, Db, Edit, Error, Event};

pub(super) const CREATE_CONSUMER: Event = Event::stream("xgroup-createconsumer").unwatched();
const NO_STREAM: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

/// Names a group of a stream.
#[derive(Clone, Copy)]
pub(super) struct GroupName<'a> {
    pub(super) key: &'a [u8],
    pub(super) name: &'a [u8],
}

impl<'a> GroupName<'a> {
    pub(super) fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        Ok(GroupName { key: args.key()?, name: args.bytes()? })
    }

    /// The group, in a stream that may not exist.
    pub(super) fn find<'s>(self, stream: Option<StreamRef<'s>>) -> CommandResult<&'s Group> {
        stream.and_then(|stream| stream.group(self.name)).ok_or_else(|| self.missing(""))
    }

    pub(super) fn missing(self, context: &str) -> Error {
        let (key, name, context) = (self.key, self.name, context.as_bytes());
        Error::joined(&[
            b"NOGROUP No such key '",
            key,
            b"' or consumer group '",
            name,
            b"'",
            context,
        ])
    }

    /// The group, in a stream that exists.
    pub(super) fn find_in<'s>(self, stream: StreamRef<'s>) -> CommandResult<&'s Group> {
        let start = b"NOGROUP No such consumer group '";
        let missing = || Error::joined(&[start, self.name, b"' for key name '", self.key, b"'"]);
        stream.group(self.name).ok_or_else(missing)
    }

    pub(super) fn edit<R>(
        self,
        db: &mut Db,
        event: Event,
        edit: impl FnOnce(&mut Group, StreamRef) -> Edit<R>,
    ) -> CommandResult<R> {
        let result = db.update(self.key, event, |stream: &mut Stream| {
            stream.edit_group(self.name, edit).ok_or_else(|| self.missing(""))
        })?;
        result.ok_or_else(|| self.missing(""))
    }

    /// Checks that the group exists, with the errors of `XGROUP`.
    fn check(self, db: &Db) -> CommandResult {
        self.find_in(db.peek::<Stream>(self.key)?.ok_or(NO_STREAM)?).map(drop)
    }
}

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(args: &mut Args, is_create: bool) -> CommandResult<Options> {
        let mut options = Options::default();
        while !args.is_empty() {
            if is_create && args.accept("MKSTREAM") {
                options.makes_stream = true;
            } else if args.len() >= 2 && args.accept("ENTRIESREAD") {
                options.entries_read = match args.integer()? {
                    ..-1 => {
                        return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"));
                    }
                    count => u64::try_from(count).ok(),
                };
            } else {
                return Err(args.subcommand_error());
            }
        }
        Ok(options)
    }
}

pub(super) fn create(cx: &mut Context, args: &mut Args) -> CommandResult {
    const MAX_ARGUMENTS: usize = 8;
    let (group, position) = (GroupName::parse(args)?, args.bytes()?);
    let options = Options::parse(args, true)?;
    let exists = cx.db.peek::<Stream>(group.key)?.is_some();
    if !exists && !options.makes_stream {
        return Err(NO_STREAM);
    } else if args.argv().len() > MAX_ARGUMENTS {
        return Err(args.subcommand_error());
    }
    let event = Event { modifies: !exists, ..Event::stream("xgroup-create") };
    cx.db.write(group.key, event, |stream: &mut Stream| {
        let last_id = stream.view().history().last_id;
        let id = if position == b"$" { last_id } else { ids::exact(position)? };
        match stream.add_group(group.name, Group::new(id, options.entries_read)) {
            true => Ok(Edit::Changed(())),
            false => Err(Error::new("BUSYGROUP Consumer Group name already exists")),
        }
    })?;
    cx.reply.ok();
    Ok(())
}

pub(super) fn set_id(cx: &mut Context, args: &mut Args) -> CommandResult {
    const MAX_ARGUMENTS: usize = 7;
    let (group, position) = (GroupName::parse(args)?, args.bytes()?);
    let options = Options::parse(args, false)?;
    group.check(&cx.db)?;
    if args.argv().len() > MAX_ARGUMENTS {
        return Err(args.subcommand_error());
    }
    let id: Option<StreamId> = (position != b"$").then(|| ids::bound(position, 0)).transpose()?;
    group.edit(&mut cx.db, Event::stream("xgroup-setid").unwatched(), |group, stream| {
        group.last_delivered = id.unwrap_or(stream.history().last_id);
        group.entries_read = options.entries_read;
        Edit::Changed(())
    })?;
    cx.reply.ok();
    Ok(())
}

pub(super) fn destroy(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (group, event) = (GroupName::parse(args)?, Event::stream("xgroup-destroy").unwatched());
    let removed = cx.db.update(group.key, event, |stream: &mut Stream| {
        let removed = stream.remove_group(group.name);
        Ok(Edit::changed_if(removed, removed))
    })?;
    cx.reply.integer(removed.ok_or(NO_STREAM)?.into());
    Ok(())
}

pub(super) fn create_consumer(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (group, consumer) = (GroupName::parse(args)?, args.bytes()?);
    group.check(&cx.db)?;
    let added = group.edit(&mut cx.db, CREATE_CONSUMER, |group, _| {
        let added = group.add_consumer(consumer, cx.now_ms);
        Edit::changed_if(added, added)
    })?;
    cx.reply.integer(added.into());
    Ok(())
}

pub(super) fn delete_consumer(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (group, consumer) = (GroupName::parse(args)?, args.bytes()?);
    group.check(&cx.db)?;
    let event = Event::stream("xgroup-delconsumer").unwatched();
    let pending = group.edit(&mut cx.db, event, |group, _| {
        let pending = group.remove_consumer(consumer);
        Edit::changed_if(pending.is_some(), pending.unwrap_or(0))
    })?;
    cx.reply.count(pending);
    Ok(())
}
