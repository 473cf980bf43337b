//! What a client says about itself, and the `CLIENT` subcommands with which it does.

use slotmesh_commands::{Args, CommandResult, Error};

use super::own_connection;
use crate::clients::ReplyMode;
use crate::dispatch::Call;
use crate::node::Node;

/// The labels are printable ASCII without spaces, so they cannot break a line of `CLIENT LIST`.
#[derive(Default)]
pub(crate) struct Profile {
    pub(super) name: Box<str>,
    pub(super) library: Box<str>,
    pub(super) library_version: Box<str>,
    pub(super) escapes_eviction: bool,
    is_monitor: bool,
}

impl Profile {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(crate) fn is_monitor(&self) -> bool {
        self.is_monitor
    }

    pub(crate) fn set_monitor(&mut self, is_monitor: bool) {
        self.is_monitor = is_monitor;
    }
}

fn label(text: &[u8], what: &[u8]) -> CommandResult<Box<str>> {
    let problem = b" cannot contain spaces, newlines or special characters.";
    let text = str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_graphic));
    text.map(Box::from).ok_or_else(|| Error::joined(&[b"ERR ", what, problem]))
}

pub(super) fn parse_name(text: &[u8]) -> CommandResult<Box<str>> {
    label(text, b"Client names")
}

fn on_or_off(args: &mut Args) -> CommandResult<bool> {
    match args.keyword().ok_or(Error::SYNTAX)?.upper() {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

pub(super) fn id(_: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.integer(call.caller.client.number() as i64);
    Ok(())
}

pub(super) fn get_name(node: &mut Node, call: &mut Call) -> CommandResult {
    let name = node.clients[call.caller.client].profile.name();
    call.reply.bulk_or_null(Some(name).filter(|name| !name.is_empty()));
    Ok(())
}

pub(super) fn set_name(node: &mut Node, call: &mut Call) -> CommandResult {
    node.clients[call.caller.client].profile.name = parse_name(call.args.bytes()?)?;
    call.reply.ok();
    Ok(())
}

/// `CLIENT SETINFO LIB-NAME|LIB-VER value`
pub(super) fn set_info(node: &mut Node, call: &mut Call) -> CommandResult {
    let profile = &mut node.clients[call.caller.client].profile;
    let word = call.args.keyword().ok_or(Error::SYNTAX)?;
    let field = match word.upper() {
        b"LIB-NAME" => &mut profile.library,
        b"LIB-VER" => &mut profile.library_version,
        _ => return Err(Error::joined(&[b"ERR Unrecognized option '", word.original(), b"'"])),
    };
    *field = label(call.args.bytes()?, word.original())?;
    call.reply.ok();
    Ok(())
}

pub(super) fn no_evict(node: &mut Node, call: &mut Call) -> CommandResult {
    node.clients[call.caller.client].profile.escapes_eviction = on_or_off(&mut call.args)?;
    call.reply.ok();
    Ok(())
}

pub(super) fn no_touch(node: &mut Node, call: &mut Call) -> CommandResult {
    call.caller.touches_keys = !on_or_off(&mut call.args)?;
    node.clients[call.caller.client].touches_keys = call.caller.touches_keys;
    call.reply.ok();
    Ok(())
}

/// `CLIENT REPLY ON|OFF|SKIP`
pub(super) fn reply(node: &mut Node, call: &mut Call) -> CommandResult {
    let client = own_connection(node, call)?;
    client.reply_mode = match call.args.keyword().ok_or(Error::SYNTAX)?.upper() {
        b"ON" => ReplyMode::On,
        b"SKIP" if client.reply_mode != ReplyMode::Off => ReplyMode::SkipNext,
        b"SKIP" | b"OFF" => ReplyMode::Off,
        _ => return Err(Error::SYNTAX),
    };
    call.reply.ok();
    Ok(())
}
