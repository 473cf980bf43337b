//! Who may log in. A sentinel has no keys, and all of its users have every right.

use std::collections::BTreeMap;

use slotmesh_config::SentinelSettings;
use slotmesh_protocol::acl::User;

use super::Error;

pub(super) const DEFAULT_USER: &str = "default";

pub(super) struct Users(BTreeMap<String, User>);

impl Users {
    /// redis-sentinel writes a `user default` line to its file, so those lines must be read.
    pub fn new(settings: &SentinelSettings) -> Result<Self, Error> {
        let mut users = BTreeMap::new();
        for line in &settings.users {
            let fail = |problem: String| Error::User(line.origin.clone(), problem);
            let user = User::new(true).changed(line.rules.iter().map(String::as_bytes), true);
            let user = user.map_err(|bad| fail(bad.describe()))?;
            let with_keys = user.changed([b"allkeys".as_slice()], true);
            if user.is_enabled() && !with_keys.is_ok_and(|user| user.is_unrestricted()) {
                return Err(fail("a sentinel cannot limit a user's commands or channels".into()));
            }
            users.insert(line.name.clone(), user);
        }
        let default = users.entry(DEFAULT_USER.into()).or_insert_with(User::open);
        if let Some(password) = &settings.requirepass {
            default.require_password(Some(password.as_bytes()));
        }
        Ok(Self(users))
    }

    /// Whether a client is served without logging in.
    pub fn is_open(&self) -> bool {
        self.0.get(DEFAULT_USER).is_some_and(|user| user.is_enabled() && !user.needs_password())
    }

    pub fn accepts(&self, name: &str, password: &str) -> bool {
        self.0.get(name).is_some_and(|user| user.accepts(password.as_bytes()))
    }
}
