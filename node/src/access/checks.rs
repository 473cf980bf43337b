//! Decides whether a client may run a request, and words the refusal.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::acl::{Denial, NOAUTH, Occasion};
use slotmesh_protocol::command::Flags;

use super::users::Account;
use super::{Identity, log};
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
        // The proxy has checked all but what scripts call.
        Identity::Deputy(_) => caller.nesting != Nesting::Script,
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
        let refusal = Error::new(NOAUTH);
        return if request.has(Flags::NO_AUTH) { Ok(()) } else { Err(refusal) };
    };
    let verdict = account.user.borrow().check(request.spec, request.argv);
    match verdict {
        // As in Redis, SORT's patterns are an error of the command, and do not doom a transaction.
        Ok(()) if log::occasion(node, caller) == Occasion::Queueing => Ok(()),
        Ok(()) => account.user.borrow().check_sort(request.spec, request.argv).map_err(Error::text),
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
        Identity::Deputy(deputy) => Some(&deputy.mandate.account),
        _ => node.access.users.open_default().map(|account| &**account),
    }
}

/// Whether the caller's rules allow a request. Nothing is logged.
pub(crate) fn permits(node: &Node, caller: &Caller, request: Request) -> bool {
    let allows = |it: &Account| it.user.borrow().check(request.spec, request.argv).is_ok();
    matches!(node.clients[caller.client].login.0, Identity::Internal)
        || account_of(node, caller).is_some_and(allows)
}

#[cold]
fn refuse(node: &mut Node, caller: &Caller, user: &[u8], request: Request, why: Denial) -> Error {
    let (reason, object) = why.subject(request.spec, request.argv);
    log::record(node, caller, reason, object, user);
    Error::text(why.error(user, request.spec, request.argv, log::occasion(node, caller)))
}
