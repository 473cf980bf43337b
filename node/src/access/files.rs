//! Users that are written down: in `aclfile`, or as `user` lines of the settings.

use std::collections::BTreeMap;
use std::path::Path;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::{NodeSettings, UserLine};
use slotmesh_protocol::acl::{self, DEFAULT_NAME, Table, User};

use super::users::{self, Account};
use crate::dispatch::Call;
use crate::node::Node;

const NO_FILE: Error = Error::new(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users \
     via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
     configuration file set) in order to store users in the Redis configuration.",
);

pub(crate) fn start(node: &mut Node) -> Result<(), crate::Error> {
    let users = read(&node.settings).map_err(crate::Error::Settings)?;
    if let Some(password) = &node.settings.requirepass
        && users[DEFAULT_NAME].is_enabled()
        && !users[DEFAULT_NAME].accepts(password.as_bytes())
    {
        tracing::warn!(
            "requirepass has no effect: the saved default user has other passwords, which apply. \
             Change them with ACL SETUSER, or remove its line"
        );
    }
    for (name, user) in users {
        node.access.users.put(&name, user);
    }
    Ok(())
}

pub(crate) fn check_files(settings: &NodeSettings) -> Result<(), crate::Error> {
    read(settings).map(drop).map_err(crate::Error::Settings)
}

/// The users that the settings ask for, the default one included. An error names file and line.
fn read(settings: &NodeSettings) -> Result<BTreeMap<Vec<u8>, User>, String> {
    let lines = match &settings.aclfile {
        Some(path) => &UserLine::read_file(path).map_err(|error| error.to_string())?,
        None => &settings.users,
    };
    let mut users = BTreeMap::new();
    for line in lines {
        let fail = |problem| format!("{}: {problem}", line.origin);
        let user = parse(line, users::grants_all_channels(settings)).map_err(fail)?;
        if users.insert(line.name.clone().into_bytes(), user).is_some() {
            return Err(fail(format!("Duplicate user '{}' found", line.name)));
        }
    }
    // Redis lets a user line, or the mere presence of an ACL file, cancel `requirepass`.
    let default = users.entry(DEFAULT_NAME.into()).or_insert_with(User::open);
    if !default.needs_password() {
        default.require_password(settings.requirepass.as_deref().map(str::as_bytes));
    }
    Ok(users)
}

fn parse(line: &UserLine, all_channels: bool) -> Result<User, String> {
    if !acl::is_word(line.name.as_bytes()) {
        return Err("Usernames can't contain spaces or null characters".into());
    }
    let rules = line.rules.iter().map(String::as_bytes);
    User::new(all_channels).changed(rules, all_channels).map_err(|bad| bad.describe())
}

fn acl_file(node: &Node) -> CommandResult<&Path> {
    node.settings.aclfile.as_deref().ok_or(NO_FILE)
}

/// The users that the ACL file has now.
pub(super) fn read_acl_file(node: &Node) -> CommandResult<Table> {
    acl_file(node)?;
    let users = read(&node.settings).map_err(|problem| {
        Error::text(format!(
            "ERR {problem}. WARNING: ACL errors detected, no change to the previously active ACL \
             rules was performed"
        ))
    })?;
    Ok(Table::new(0, users))
}

/// `ACL LOAD`, which changes all or nothing. Clients of users other than the default are closed.
pub(super) fn load(node: &mut Node, call: &mut Call) -> CommandResult {
    let loaded = read_acl_file(node)?;
    let names = Vec::from_iter(node.access.users.iter().map(|account| account.name.clone()));
    for name in names.iter().filter(|name| ***name != *DEFAULT_NAME) {
        users::delete(node, call.caller, name);
    }
    loaded.iter().for_each(|(name, user)| users::set(node, call.caller, name, user.clone()));
    call.reply.ok();
    Ok(())
}

/// `ACL SAVE`
pub(super) fn save(node: &mut Node, call: &mut Call) -> CommandResult {
    let path = acl_file(node)?;
    let lines = node.access.users.iter().map(|account| line_of(account));
    UserLine::write_file(path, &lines.collect::<CommandResult<Vec<_>>>()?).map_err(|cause| {
        Error::text(format!("ERR There was an error trying to save the ACLs: {cause}"))
    })?;
    call.reply.ok();
    Ok(())
}

/// Has `CONFIG REWRITE` write the users, unless they have a file of their own. The default user
/// gets no line while `requirepass` says all that there is to say of it.
pub(crate) fn copy_users_to_settings(node: &mut Node) -> CommandResult {
    if node.settings.aclfile.is_none() {
        let mut implied = User::open();
        implied.require_password(node.settings.requirepass.as_deref().map(str::as_bytes));
        let is_implied = |it: &Account| *it.name == *DEFAULT_NAME && *it.user.borrow() == implied;
        let accounts = node.access.users.iter().filter(|account| !is_implied(account));
        node.settings.users = accounts.map(|it| line_of(it)).collect::<CommandResult<_>>()?;
    }
    Ok(())
}

fn line_of(account: &Account) -> CommandResult<UserLine> {
    let line = String::from_utf8(account.line()).ok().filter(|_| !account.name.is_empty());
    line.and_then(|line| UserLine::of_text(&line)).ok_or_else(|| {
        let cause = b"' cannot be written to a file: its name or a pattern is not text";
        Error::joined(&[b"ERR User '", &account.name, cause])
    })
}
