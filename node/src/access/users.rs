//! The node's users, and what a change to one means for its connections.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use slotmesh_config::{NodeSettings, PubsubDefault};
use slotmesh_protocol::acl::{DEFAULT_NAME, User};

use super::Identity;
use crate::admin;
use crate::clients::Client;
use crate::dispatch::Caller;
use crate::node::Node;
use crate::pubsub::Kind;

/// Shared with the clients that are logged in to it, so that a change binds them at once.
pub(super) struct Account {
    pub(super) name: Box<[u8]>,
    pub(super) user: RefCell<User>,
}

pub(super) struct Users {
    /// The default user is among them.
    by_name: BTreeMap<Box<[u8]>, Rc<Account>>,
    default: Rc<Account>,
    /// Rises with every change.
    pub(super) edits: i64,
}

impl Default for Users {
    fn default() -> Self {
        let default = Rc::new(Account { name: DEFAULT_NAME.into(), user: User::open().into() });
        Users { by_name: [(DEFAULT_NAME.into(), Rc::clone(&default))].into(), default, edits: 0 }
    }
}

impl Users {
    pub(super) fn get(&self, name: &[u8]) -> Option<&Rc<Account>> {
        self.by_name.get(name)
    }

    /// In the order of their names.
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Rc<Account>> {
        self.by_name.values()
    }

    pub(super) fn default_account(&self) -> &Rc<Account> {
        &self.default
    }

    /// The default user, if a client is that without logging in.
    #[inline]
    pub(super) fn open_default(&self) -> Option<&Rc<Account>> {
        self.default.user.borrow().is_open().then_some(&self.default)
    }

    pub(super) fn put(&mut self, name: &[u8], user: User) {
        self.edits += 1;
        match self.by_name.get(name) {
            Some(account) => *account.user.borrow_mut() = user,
            None => {
                let account = Account { name: name.into(), user: user.into() };
                self.by_name.insert(name.into(), Rc::new(account));
            }
        }
    }
}

impl Account {
    /// Its name and rules, as they follow `user` in a file.
    pub(super) fn line(&self) -> Vec<u8> {
        [&self.name[..], &self.user.borrow().rules()].join(&b' ')
    }
}

/// `acl-pubsub-default`.
pub(super) fn grants_all_channels(settings: &NodeSettings) -> bool {
    settings.acl_pubsub_default == PubsubDefault::AllChannels
}

/// Makes or replaces a user, and closes its clients that listen to a channel it has lost.
pub(super) fn set(node: &mut Node, caller: &Caller, name: &[u8], user: User) {
    let keeps_channels = |client: &Client| {
        let keeps = |kind| {
            let mut names = client.subscriptions.names(kind);
            names.all(|channel| user.may_listen_to(channel, kind == Kind::Pattern))
        };
        Kind::ALL.into_iter().all(keeps)
    };
    disconnect_where(node, caller, name, |client| !keeps_channels(client));
    node.access.users.put(name, user);
}

/// Deletes a user other than the default one, and closes its clients.
pub(super) fn delete(node: &mut Node, caller: &Caller, name: &[u8]) -> bool {
    let Some(account) = node.access.users.by_name.remove(name) else { return false };
    node.access.users.edits += 1;
    // The rest of a transaction that is running must not keep the rights.
    account.user.replace(User::new(false));
    disconnect_where(node, caller, name, |_| true);
    true
}

fn disconnect_where(node: &mut Node, caller: &Caller, name: &[u8], test: impl Fn(&Client) -> bool) {
    let is_users = |it: &Client| {
        let login = it.login.lasting();
        !matches!(login.0, Identity::Internal) && login.user_name() == name
    };
    let clients =
        node.clients.iter().filter(|it| it.socket().is_some() && is_users(it) && test(it));
    for id in Vec::from_iter(clients.map(|client| client.id)) {
        admin::disconnect(node, caller, id);
    }
}
