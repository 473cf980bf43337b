//! The users as this proxy's clients meet them: the nodes', and perhaps a default user of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotmesh_config::ProxySettings;
use slotmesh_protocol::acl::{self, DEFAULT_NAME, Table, User};

use super::roster::Roster;

pub(super) struct Account {
    pub(super) name: Vec<u8>,
    pub(super) user: User,
    /// What `MESH AS` carries to bind its scripts. `None` if the proxy's own login binds them enough.
    pub(super) mandate: Option<Vec<u8>>,
}

pub(crate) struct Directory {
    /// The default user is among them.
    accounts: BTreeMap<Vec<u8>, Arc<Account>>,
    /// `None` until the nodes have said who their users are.
    table: Option<Arc<Table>>,
    settings: Arc<ProxySettings>,
    pub(super) is_all_ours: bool,
    pub(super) corrections: u64,
}

/// The name and password that the proxy has at the nodes.
pub(super) fn backend_login(settings: &ProxySettings) -> (&[u8], Option<&[u8]>) {
    let name = settings.backend_user.as_deref().map_or(DEFAULT_NAME, str::as_bytes);
    (name, settings.backend_password.as_deref().map(str::as_bytes))
}

/// Whether the settings define the default user, in place of the nodes.
pub(super) fn has_own_default(settings: &ProxySettings) -> bool {
    settings.password.is_some() || settings.trust_clients
}

impl Directory {
    pub(super) fn new(roster: &Roster, settings: Arc<ProxySettings>) -> Directory {
        let accounts = match &roster.chosen {
            Some(table) => accounts_of(table, &settings),
            // A proxy with no password for the nodes can work only if their default user is open.
            None if settings.backend_password.is_none() => {
                accounts_of(&Table::default(), &settings)
            }
            None => accounts_of(&Table::new(0, []), &settings),
        };
        let Roster { is_all_ours, corrections, .. } = *roster;
        Directory { accounts, table: roster.chosen.clone(), settings, is_all_ours, corrections }
    }

    /// Whether it was made from just these.
    pub(super) fn reflects(&self, roster: &Roster, settings: &Arc<ProxySettings>) -> bool {
        self.table.as_ref().map(Arc::as_ptr) == roster.chosen.as_ref().map(Arc::as_ptr)
            && self.is_all_ours == roster.is_all_ours
            && Arc::ptr_eq(&self.settings, settings)
    }

    /// Whether no change can have gone unseen between `earlier` and this.
    pub(super) fn follows(&self, earlier: &Directory) -> bool {
        self.table.as_ref().zip(earlier.table.as_ref()).is_some_and(|(new, old)| new.follows(old))
    }

    pub(crate) fn is_known(&self) -> bool {
        self.table.is_some()
    }

    pub(crate) fn has(&self, name: &[u8]) -> bool {
        self.accounts.contains_key(name)
    }

    pub(crate) fn default_needs_password(&self) -> bool {
        self.default_account().user.needs_password()
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<&Arc<Account>> {
        self.accounts.get(name)
    }

    pub(super) fn default_account(&self) -> &Arc<Account> {
        &self.accounts[DEFAULT_NAME]
    }

    /// In the order of their names.
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Account>> {
        self.accounts.values()
    }
}

fn accounts_of(table: &Table, settings: &ProxySettings) -> BTreeMap<Vec<u8>, Arc<Account>> {
    let mut own_default = User::open();
    own_default.require_password(settings.password.as_deref().map(str::as_bytes));
    let account = |(name, user): (&[u8], &User)| {
        let is_own = name == DEFAULT_NAME && has_own_default(settings);
        let user = if is_own { &own_default } else { user }.clone();
        let is_bound = user.is_unrestricted() || name == backend_login(settings).0;
        let mandate = (!is_bound).then(|| acl::entry(name, user.rights()));
        (name.to_vec(), Arc::new(Account { name: name.into(), user, mandate }))
    };
    table.iter().map(account).collect()
}
