//! The `CLIENT` subcommands that act on other clients: `KILL`, `UNBLOCK` and `PAUSE`.

use slotmesh_commands::{Args, CommandResult, Error};

use super::client_list::{Class, address, connections, find_client};
use crate::access;
use crate::clients::{self, Client, ClientId, Interruption};
use crate::dispatch::{Call, Caller};
use crate::node::Node;
use crate::pause::{self, Extent, Purpose};

/// Which clients `CLIENT KILL` is for: those that match all that is given.
#[derive(Default)]
struct Filter<'a> {
    number: Option<i64>,
    class: Option<Class>,
    user: Option<&'a [u8]>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    spared: Option<ClientId>,
}

impl<'a> Filter<'a> {
    fn parse(node: &Node, caller: ClientId, args: &mut Args<'a>) -> CommandResult<Self> {
        const BAD_ID: Error = Error::new("ERR client-id should be greater than 0");
        let mut filter = Filter { spared: Some(caller), ..Filter::default() };
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"ID" => filter.number = Some(args.integer_or(1..=i64::MAX, BAD_ID)?),
                b"TYPE" => filter.class = Some(Class::parse(args.bytes()?)?),
                b"ADDR" => filter.peer = Some(args.bytes()?),
                b"LADDR" => filter.local = Some(args.bytes()?),
                b"USER" => match args.bytes()? {
                    name if access::has_user(node, name) => filter.user = Some(name),
                    name => return Err(Error::joined(&[b"ERR No such user '", name, b"'"])),
                },
                b"SKIPME" if args.accept("YES") => filter.spared = Some(caller),
                b"SKIPME" if args.accept("NO") => filter.spared = None,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, node: &Node, client: &Client) -> bool {
        self.spared != Some(client.id)
            && self.number.is_none_or(|number| number == client.id.number() as i64)
            && self.class.is_none_or(|class| class == Class::of(client))
            && self.user.is_none_or(|user| user == client.login.user_name())
            && self.peer.is_none_or(|peer| peer == address(node, client.peer).as_bytes())
            && self.local.is_none_or(|local| local == address(node, client.local).as_bytes())
    }
}

/// `CLIENT KILL ip:port`, or `CLIENT KILL filter value [filter value]...`
pub(super) fn kill(node: &mut Node, call: &mut Call) -> CommandResult {
    let is_old_form = call.args.len() == 1;
    let filter = match is_old_form {
        true => Filter { peer: call.args.optional(), ..Filter::default() },
        false => Filter::parse(node, call.caller.client, &mut call.args)?,
    };
    let ids =
        Vec::from_iter(connections(node).filter(|it| filter.matches(node, it)).map(|it| it.id));
    match (is_old_form, ids.len()) {
        (true, 0) => return Err(Error::new("ERR No such client")),
        (true, _) => call.reply.ok(),
        (false, count) => call.reply.count(count),
    }
    ids.into_iter().for_each(|id| disconnect(node, call.caller, id));
    Ok(())
}

/// Closes a client at another's command. If it is the caller itself, it is answered first.
pub(crate) fn disconnect(node: &mut Node, caller: &Caller, id: ClientId) {
    if id == caller.client {
        clients::close_after_reply(node, id)
    } else {
        clients::close(node, id)
    }
}

/// `CLIENT UNBLOCK id [TIMEOUT|ERROR]`
pub(super) fn unblock(node: &mut Node, call: &mut Call) -> CommandResult {
    let args = &mut call.args;
    let number = args.integer();
    let how = match args.len() {
        2.. => return Err(args.subcommand_error()),
        _ if args.is_empty() || args.accept("TIMEOUT") => Interruption::Timeout,
        _ if args.accept("ERROR") => Interruption::Unblocked,
        _ => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let id = find_client(node, number?).map(|client| client.id);
    call.reply.integer(id.is_some_and(|id| clients::interrupt(node, id, how)).into());
    Ok(())
}

/// `CLIENT PAUSE milliseconds [WRITE|ALL]`
pub(super) fn pause(node: &mut Node, call: &mut Call) -> CommandResult {
    let args = &mut call.args;
    let timeout_ms = args.timeout_ms(node.clock.unix_ms());
    let extent = match args.len() {
        2.. => return Err(args.subcommand_error()),
        _ if args.is_empty() || args.accept("ALL") => Extent::All,
        _ if args.accept("WRITE") => Extent::Writes,
        _ => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let end = node.clock.after_ms(timeout_ms?.unwrap_or(0));
    pause::begin(node, Purpose::Operator, extent, end);
    call.reply.ok();
    Ok(())
}

pub(super) fn unpause(node: &mut Node, call: &mut Call) -> CommandResult {
    pause::lift(node, Purpose::Operator);
    call.reply.ok();
    Ok(())
}
