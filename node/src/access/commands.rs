//! The `ACL` subcommands that show and change users.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::random;
use slotmesh_protocol::acl::{self, DEFAULT_NAME, DEFAULT_STAYS};
use slotmesh_protocol::command::{self, Categories, Flags};
use slotmesh_protocol::resp::Reply;

use super::users;
use crate::dispatch::Call;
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
    let all_channels = users::grants_all_channels(&node.settings);
    let before = node.access.users.get(name).map(|account| account.user.borrow().clone());
    let user = acl::set_user(name, before.as_ref(), call.args.rest(), all_channels);
    users::set(node, call.caller, name, user.map_err(Error::text)?);
    call.reply.ok();
    Ok(())
}

/// `ACL DELUSER name...`
pub(super) fn delete_users(node: &mut Node, call: &mut Call) -> CommandResult {
    let names = call.args.rest();
    if names.iter().any(|name| name == DEFAULT_NAME) {
        return Err(Error::new(DEFAULT_STAYS));
    }
    let deleted = names.iter().filter(|name| users::delete(node, call.caller, name)).count();
    call.reply.count(deleted);
    Ok(())
}

/// `ACL GETUSER name`
pub(super) fn get_user(node: &mut Node, call: &mut Call) -> CommandResult {
    match node.access.users.get(call.args.bytes()?) {
        Some(account) => account.user.borrow().write(call.reply),
        None => call.reply.null(),
    }
    Ok(())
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
    random::fill(&mut digits).map_err(|cause| Error::text(format!("ERR {cause}")))?;
    digits.iter_mut().for_each(|it| *it = b"0123456789abcdef"[usize::from(*it & 15)]);
    call.reply.bulk(digits);
    Ok(())
}

/// `ACL DRYRUN name command [argument...]`
pub(super) fn dry_run(node: &mut Node, call: &mut Call) -> CommandResult {
    let (name, argv) = (call.args.bytes()?, call.args.rest());
    let user = node.access.users.get(name).map(|account| account.user.borrow());
    acl::dry_run(name, user.as_deref(), argv, call.reply).map_err(Error::text)
}
