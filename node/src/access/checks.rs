//! Decides whether a client may run a request, and words the refusal.

use slotmesh_commands::{CommandResult, Error, Keyword};
use slotmesh_protocol::acl::Denial;
use slotmesh_protocol::command::{Cmd, Flags};

use super::Identity;
use super::log::{self, Reason};
use super::users::Account;
use crate::dispatch::{Caller, Nesting, Request};
use crate::node::Node;

const DEBUG_IS_OFF: Error = Error::new(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you \
     can run it from a local connection, otherwise you need to set this option in the \
     configuration file, and then restart the server.",
);

/// Refuses protected commands, and with `NOAUTH` or `NOPERM`. Also called inside transactions and
/// scripts, where the error is worded for them.
#[inline]
pub(crate) fn check(node: &mut Node, caller: &Caller, request: Request) -> CommandResult {
    let is_unrestricted = match &node.clients[caller.client].login.0 {
        Identity::Internal => return Ok(()),
        Identity::User(account) => account.user.borrow().is_unrestricted(),
        Identity::Guest => false,
    };
    if is_unrestricted && !request.has(Flags::PROTECTED) {
        return Ok(());
    }
    check_in_full(node, caller, request)
}

fn check_in_full(node: &mut Node, caller: &Caller, request: Request) -> CommandResult {
    if request.has(Flags::PROTECTED) {
        check_debug_is_on(node, caller)?;
    }
    let Some(account) = account_of(node, caller) else {
        let refusal = Error::new("NOAUTH Authentication required.");
        return if request.has(Flags::NO_AUTH) { Ok(()) } else { Err(refusal) };
    };
    let verdict = account.user.borrow().check(request.spec, request.argv);
    match verdict {
        Ok(()) => check_sort(account, request),
        Err(denial) => {
            let name = account.name.clone();
            Err(refuse(node, caller, &name, request, denial))
        }
    }
}

/// `enable-debug-command`, which binds even a user with every right.
pub(crate) fn check_debug_is_on(node: &Node, caller: &Caller) -> CommandResult {
    let is_local = node.clients[caller.client].is_local();
    if node.settings.enable_debug_command.allows(is_local) { Ok(()) } else { Err(DEBUG_IS_OFF) }
}

fn account_of<'a>(node: &'a Node, caller: &Caller) -> Option<&'a Account> {
    match &node.clients[caller.client].login.0 {
        Identity::User(account) => Some(account),
        _ => node.access.users.open_default().map(|account| &**account),
    }
}

/// Whether the caller's rules allow a request. Nothing is logged.
pub(crate) fn permits(node: &Node, caller: &Caller, request: Request) -> bool {
    let allows = |it: &Account| it.user.borrow().check(request.spec, request.argv).is_ok();
    matches!(node.clients[caller.client].login.0, Identity::Internal)
        || account_of(node, caller).is_some_and(allows)
}

/// The patterns of `SORT` can reach any key, so they are for those who may read all keys.
fn check_sort(account: &Account, Request { spec, argv, .. }: Request) -> CommandResult {
    let is_sort = matches!(spec.id, Cmd::Sort | Cmd::SortRo);
    if !is_sort || account.user.borrow().may_read_any_key(spec, argv) {
        return Ok(());
    }
    let mut words = argv.iter().skip(2);
    while let Some(word) = words.next() {
        let option = match Keyword::new(word).upper() {
            b"BY" => words.next().filter(|pattern| pattern.contains(&b'*')).map(|_| "BY"),
            b"GET" => words.next().map(|_| "GET"),
            b"STORE" => words.next().and(None),
            _ => None,
        };
        if let Some(option) = option {
            let cause = "denied due to insufficient ACL permissions.";
            return Err(Error::text(format!("ERR {option} option of SORT {cause}")));
        }
    }
    Ok(())
}

#[cold]
fn refuse(node: &mut Node, caller: &Caller, user: &[u8], request: Request, why: Denial) -> Error {
    let (reason, object) = subject(request, why);
    log::record(node, caller, reason, object, user);
    let brief = match why {
        Denial::Command => explain(user, request, why),
        _ => format!("No permissions to access a {}", reason.name()).into_bytes(),
    };
    match caller.nesting {
        Nesting::None => Error::joined(&[b"NOPERM ", &brief]),
        Nesting::Script => Error::joined(&[b"ERR ACL failure in script: ", &brief]),
        Nesting::Transaction => Error::text(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {}",
            match why {
                Denial::Command => "execute the command or subcommand",
                Denial::Key(_) => "touch the specified keys",
                Denial::Channel(_) => "access one of the channels used as arguments",
            }
        )),
    }
}

/// What kind of thing was refused, and its name.
fn subject(request: Request<'_>, denial: Denial) -> (Reason, &[u8]) {
    match denial {
        Denial::Command => (Reason::Command, request.spec.name.as_bytes()),
        Denial::Key(at) => (Reason::Key, request.argv.get(at).unwrap_or_default()),
        Denial::Channel(at) => (Reason::Channel, request.argv.get(at).unwrap_or_default()),
    }
}

/// A denial in full, as `ACL DRYRUN` gives it.
pub(super) fn explain(user: &[u8], request: Request, denial: Denial) -> Vec<u8> {
    let (reason, object) = subject(request, denial);
    let verb = if denial == Denial::Command { "run" } else { "access" };
    let middle = format!(" has no permissions to {verb} the '");
    [b"User ", user, middle.as_bytes(), object, b"' ", reason.name().as_bytes()].concat()
}
