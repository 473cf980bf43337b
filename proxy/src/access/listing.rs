//! The users of a stock node, from its answer to `ACL LIST`.

use slotmesh_config::ProxySettings;
use slotmesh_protocol::acl::{self, Table, User};
use slotmesh_protocol::resp::Value;

use super::directory::backend_login;

/// `None` if the node cannot say just now.
///
/// One that will never say is taken to have no user but the proxy's. That one needs no checks here,
/// since the node makes them.
pub(crate) fn read_listing(reply: &Value, settings: &ProxySettings) -> Option<Table> {
    let (own_name, own_password) = backend_login(settings);
    let mut own = User::open();
    own.require_password(own_password);
    let lines = match reply {
        Value::Error(text) if text.starts_with("NOPERM") || text.starts_with("ERR unknown") => {
            return Some(Table::new(0, [(own_name.to_vec(), own)]));
        }
        _ => reply.as_array()?,
    };
    let read = |line: &Value| {
        let (name, user) = acl::read_listed(line.as_bytes()?)?;
        let user = user.or_else(|| (name == own_name).then(|| own.clone())).unwrap_or_else(|| {
            let name = name.escape_ascii();
            tracing::warn!(
                "user '{name}' has a rule that the proxy does not know, and is shut out"
            );
            User::new(false)
        });
        Some((name, user))
    };
    Some(Table::new(0, lines.iter().map(read).collect::<Option<Vec<_>>>()?))
}
