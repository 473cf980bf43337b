//! The `ACL` subcommands that show and change users.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::acl::{self, BadRule, RuleError, Selector, User};
use slotmesh_protocol::command::{self, Categories, Flags};
use slotmesh_protocol::resp::Reply;

use super::checks::explain;
use super::users::{self, DEFAULT_NAME};
use crate::dispatch::{Call, Request};
use crate::node::Node;

const DEFAULT_PASSWORD_BITS: i64 = 256;
const MAX_PASSWORD_BITS: i64 = 4096;

fn write_all(reply: &mut Reply, items: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let items = Vec::from_iter(items);
    reply.array(items.len());
    items.into_iter().for_each(|item| reply.bulk(item));
}

/// `ACL SETUSER name [rule...]`, which applies all the rules or none.
pub(super) fn set_user(node: &mut Node, call: &mut Call) -> CommandResult {
    let name = call.args.bytes()?;
    if !acl::is_word(name) {
        return Err(Error::new("ERR Usernames can't contain spaces or null characters"));
    }
    let all_channels = users::grants_all_channels(&node.settings);
    let before = node.access.users.get(name).map(|account| account.user.borrow().clone());
    let user = before.unwrap_or_else(|| User::new(all_channels));
    let user = user.changed(call.args.rest(), all_channels).map_err(rule_error)?;
    users::set(node, call.caller, name, user);
    call.reply.ok();
    Ok(())
}

fn rule_error(BadRule { rule, cause }: BadRule) -> Error {
    let text = cause.to_string();
    match cause {
        RuleError::OpenSelector => {
            Error::joined(&[b"ERR ", text.as_bytes(), b" starting at '", &rule, b"'."])
        }
        _ => {
            Error::joined(&[b"ERR Error in ACL SETUSER modifier '", &rule, b"': ", text.as_bytes()])
        }
    }
}

/// `ACL DELUSER name...`
pub(super) fn delete_users(node: &mut Node, call: &mut Call) -> CommandResult {
    let names = call.args.rest();
    if names.iter().any(|name| name == DEFAULT_NAME) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let deleted = names.iter().filter(|name| users::delete(node, call.caller, name)).count();
    call.reply.count(deleted);
    Ok(())
}

/// `ACL GETUSER name`
pub(super) fn get_user(node: &mut Node, call: &mut Call) -> CommandResult {
    let reply = &mut *call.reply;
    let Some(account) = node.access.users.get(call.args.bytes()?) else {
        reply.null();
        return Ok(());
    };
    let user = account.user.borrow();
    let (flags, (own, others)) = (user.flags(), user.selectors());
    reply.map(6);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    write_all(reply, user.password_hashes());
    write_selector(reply, own);
    reply.bulk("selectors");
    reply.array(others.len());
    for selector in others {
        reply.map(3);
        write_selector(reply, selector);
    }
    Ok(())
}

fn write_selector(reply: &mut Reply, selector: &Selector) {
    for (name, rules) in [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ] {
        reply.bulk(name);
        reply.bulk(rules.join(&b' '));
    }
}

pub(super) fn list(node: &mut Node, call: &mut Call) -> CommandResult {
    write_all(call.reply, node.access.users.iter().map(|it| [b"user ", &it.line()[..]].concat()));
    Ok(())
}

pub(super) fn users(node: &mut Node, call: &mut Call) -> CommandResult {
    write_all(call.reply, node.access.users.iter().map(|account| &account.name));
    Ok(())
}

pub(super) fn who_am_i(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.bulk(node.clients[call.caller.client].login.user_name());
    Ok(())
}

/// `ACL CAT [category]`
pub(super) fn categories(_: &mut Node, call: &mut Call) -> CommandResult {
    let Some(name) = call.args.optional() else {
        write_all(call.reply, Categories::all().names());
        return Ok(());
    };
    call.args.end().map_err(|_| call.args.subcommand_error())?;
    let unknown = || Error::joined(&[b"ERR Unknown category '", name, b"'"]);
    let category = Categories::named(name).ok_or_else(unknown)?;
    let public = command::all().iter().filter(|spec| !spec.flags.contains(Flags::HIDDEN));
    write_all(call.reply, public.filter(|it| it.categories.contains(category)).map(|it| it.name));
    Ok(())
}

/// `ACL GENPASS [bits]`
pub(super) fn generate_password(_: &mut Node, call: &mut Call) -> CommandResult {
    let bits = match call.args.len() {
        0 => DEFAULT_PASSWORD_BITS,
        1 => call.args.integer()?,
        _ => return Err(call.args.subcommand_error()),
    };
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(Error::text(format!(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
             positive number up to {MAX_PASSWORD_BITS}"
        )));
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut digits).map_err(|cause| Error::text(format!("ERR {cause}")))?;
    digits.iter_mut().for_each(|it| *it = b"0123456789abcdef"[usize::from(*it & 15)]);
    call.reply.bulk(digits);
    Ok(())
}

/// `ACL DRYRUN name command [argument...]`
pub(super) fn dry_run(node: &mut Node, call: &mut Call) -> CommandResult {
    let (name, argv) = (call.args.bytes()?, call.args.rest());
    let not_found =
        |what: &[u8], name| Error::joined(&[b"ERR ", what, b" '", name, b"' not found"]);
    let account = node.access.users.get(name).ok_or_else(|| not_found(b"User", name))?;
    let request = Request::parse(argv).map_err(|error| match error {
        command::LookupError::Arity(cmd) => Error::arity(cmd.spec().name),
        _ => not_found(b"Command", &argv[0]),
    })?;
    match account.user.borrow().check(request.spec, argv) {
        Ok(()) => call.reply.ok(),
        Err(denial) => call.reply.bulk(explain(name, request, denial)),
    }
    Ok(())
}
