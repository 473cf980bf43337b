//! Who may connect, and what they may run. The rules themselves are in [`slotmesh_protocol::acl`].

mod checks;
mod commands;
mod files;
mod log;
mod mandate;
mod sharing;
mod users;

use std::net::SocketAddr;
use std::rc::Rc;

pub(crate) use checks::{check, check_debug_is_on, permits};
pub(crate) use files::{check_files, copy_users_to_settings, start};
pub(crate) use log::PART;
pub(crate) use mandate::process_under_mandate;
pub(crate) use sharing::forget_version;
use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::acl::{DEFAULT_NAME, Log, NO_PASSWORD_IS_SET, Reason, WRONGPASS};
use slotmesh_protocol::command::Cmd;
use users::{Account, Users};

use crate::clients::ClientId;
use crate::dispatch::{Call, Family};
use crate::node::Node;

const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode: the default user has no \
    password, so only this machine may connect. Set requirepass or, if the network is trusted, \
    set protected-mode to no.";

pub(crate) const HANDLERS: Family = &[
    (Cmd::Auth, auth),
    (Cmd::AclCat, commands::categories),
    (Cmd::AclDeluser, commands::delete_users),
    (Cmd::AclDryrun, commands::dry_run),
    (Cmd::AclGenpass, commands::generate_password),
    (Cmd::AclGetuser, commands::get_user),
    (Cmd::AclList, commands::list),
    (Cmd::AclSetuser, commands::set_user),
    (Cmd::AclUsers, commands::users),
    (Cmd::AclWhoami, commands::who_am_i),
    (Cmd::AclLoad, files::load),
    (Cmd::AclSave, files::save),
    (Cmd::AclLog, log::show),
    (Cmd::MeshAs, mandate::refuse),
    (Cmd::MeshUsers, sharing::users),
];

#[derive(Default)]
pub(crate) struct Access {
    users: Users,
    log: Log,
    mandates: mandate::Mandates,
    sharing: sharing::Sharing,
}

/// Who a client is.
#[derive(Clone, Default)]
pub(crate) struct Login(Identity);

#[derive(Clone, Default)]
enum Identity {
    /// It has not logged in. It counts as the default user whenever that needs no password.
    #[default]
    Guest,
    User(Rc<Account>),
    /// It is running a request for a client of a proxy.
    Deputy(Rc<mandate::Deputy>),
    /// The node itself, its master or its AOF.
    Internal,
}

impl Login {
    pub(crate) fn internal() -> Self {
        Login(Identity::Internal)
    }

    pub(crate) fn user_name(&self) -> &[u8] {
        match &self.0 {
            Identity::Guest => DEFAULT_NAME,
            Identity::User(account) => &account.name,
            Identity::Deputy(deputy) => &deputy.mandate.account.name,
            Identity::Internal => b"(superuser)",
        }
    }
}

/// The login of a new connection.
pub(crate) fn first_login(node: &Node) -> Login {
    let account = node.access.users.open_default();
    Login(account.map_or(Identity::Guest, |account| Identity::User(Rc::clone(account))))
}

#[inline]
pub(crate) fn must_log_in(node: &Node, id: ClientId) -> bool {
    matches!(node.clients[id].login.0, Identity::Guest)
        && node.access.users.open_default().is_none()
}

pub(crate) fn has_user(node: &Node, name: &[u8]) -> bool {
    node.access.users.get(name).is_some()
}

/// Protected mode.
pub(crate) fn refusal_of_connection(node: &Node, peer: Option<SocketAddr>) -> Option<&'static str> {
    (node.settings.protected_mode && is_exposed(&node.access.users, peer)).then_some(PROTECTED_MODE)
}

/// Whether protected mode is turning other machines away.
pub(crate) fn keeps_to_this_machine(node: &Node) -> bool {
    node.settings.protected_mode && node.access.users.open_default().is_some()
}

/// Whether a client from another machine would get in without a password.
fn is_exposed(users: &Users, peer: Option<SocketAddr>) -> bool {
    let is_remote = peer.is_some_and(|peer| !peer.ip().to_canonical().is_loopback());
    is_remote && users.open_default().is_some()
}

/// Makes `requirepass` the default user's only password.
pub(crate) fn apply_requirepass(node: &mut Node) {
    let password = node.settings.requirepass.as_deref().map(str::as_bytes);
    node.access.users.default_account().user.borrow_mut().require_password(password);
    node.access.users.edits += 1;
}

/// `AUTH [username] password`
fn auth(node: &mut Node, call: &mut Call) -> CommandResult {
    let name = match call.args.len() {
        1 if node.access.users.default_account().user.borrow().needs_password() => DEFAULT_NAME,
        1 => return Err(Error::new(NO_PASSWORD_IS_SET)),
        2 => call.args.bytes()?,
        _ => return Err(Error::SYNTAX),
    };
    let password = call.args.bytes()?;
    log_in(node, call, name, password)?;
    call.reply.ok();
    Ok(())
}

/// A client that fails stays who it was.
pub(crate) fn log_in(node: &mut Node, call: &Call, name: &[u8], password: &[u8]) -> CommandResult {
    let users = &node.access.users;
    // An unknown name takes the same work as a wrong password, so that it cannot be told apart.
    let account = users.get(name).unwrap_or(users.default_account());
    if account.user.borrow().accepts(password) && *account.name == *name {
        node.clients[call.caller.client].login = Login(Identity::User(Rc::clone(account)));
        return Ok(());
    }
    log::record(node, call.caller, Reason::Auth, &call.args.argv()[0], name);
    Err(Error::new(WRONGPASS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_is_for_other_machines_while_there_is_no_password() {
        let (users, remote) = (Users::default(), "192.0.2.1:1".parse().ok());
        for local in ["127.0.0.2:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "a Unix socket"] {
            assert!(!is_exposed(&users, local.parse().ok()), "{local}");
        }
        assert!(is_exposed(&users, remote));
        users.default_account().user.borrow_mut().require_password(Some(b"x"));
        assert!(!is_exposed(&users, remote));
    }
}
