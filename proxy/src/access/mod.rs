//! Who a client is, and what it may run.
//!
//! The nodes hold the users. The control thread reads them from each node into the [`roster`],
//! which chooses one table; workers get that as a [`Directory`], and [`guard`] checks each request
//! by it. A [`change`] goes to the nodes first.

mod change;
mod commands;
mod directory;
mod guard;
mod listing;
mod log;
mod login;
mod roster;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use change::{change, put, save};
pub(crate) use commands::handler;
pub(crate) use directory::Directory;
pub(crate) use listing::read_listing;
pub(crate) use log::show as show_log;
pub(crate) use login::Login;
use roster::Roster;
pub(crate) use roster::Source;
use slotmesh_config::ProxySettings;
use slotmesh_protocol::acl::{Log, Table};
use slotmesh_protocol::topology::Address;

use crate::routes::{Occupant, Role, Routes};
use crate::shared::Shared;

/// What the threads have in common. A request that is let through touches none of it.
pub(crate) struct Access {
    state: Mutex<State>,
    log: Mutex<Log>,
}

struct State {
    roster: Roster,
    directory: Arc<Directory>,
}

impl Access {
    pub(crate) fn new(settings: Arc<ProxySettings>) -> Access {
        let directory = Arc::new(Directory::new(&Roster::default(), settings));
        let state = State { roster: Roster::default(), directory };
        Access { state: Mutex::new(state), log: Mutex::default() }
    }

    pub(crate) fn directory(&self) -> Arc<Directory> {
        self.lock().directory.clone()
    }

    /// The nodes' users, once they are known.
    pub(crate) fn table(&self) -> Option<Arc<Table>> {
        self.lock().roster.chosen.clone()
    }

    /// Changes whenever a reading that was begun earlier may be out of date.
    pub(crate) fn round(&self) -> u64 {
        self.lock().roster.round
    }

    pub(crate) fn is_ours(&self, node: &Address) -> bool {
        self.lock().roster.source_of(node) == Some(Source::Ours)
    }

    pub(crate) fn forget(&self, node: &Address) {
        self.lock().roster.forget(node);
    }

    pub(crate) fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shared {
    /// Takes what a node said when it was asked in `round`, unless that is past. Says whether it did.
    pub(crate) fn note_users(
        &self,
        node: &Address,
        source: Source,
        table: Table,
        round: u64,
    ) -> bool {
        self.revise_users(&self.routes.load(), |roster| {
            let is_current = roster.round == round;
            if is_current {
                roster.note(node, source, table);
            }
            is_current
        })
    }

    /// Takes a table that the hub has just accepted.
    pub(crate) fn announce_users(&self, table: Table) {
        self.revise_users(&self.routes.load(), |roster| roster.announce(table));
    }

    /// Chooses anew among the members of `routes`, and applies the settings as they are now.
    pub(crate) fn review_users(&self, routes: &Routes) {
        self.revise_users(routes, |_| {});
    }

    fn revise_users<T>(&self, routes: &Routes, edit: impl FnOnce(&mut Roster) -> T) -> T {
        let mut state = self.access.lock();
        let (result, settings) = (edit(&mut state.roster), self.settings());
        // A node that has lost its files is alone and open, and must not be the first word.
        let has_slots = routes.members().any(|it| matches!(it.role, Role::Owner(_)));
        if has_slots || settings.backend_password.is_none() {
            let voters = routes.members().filter(|member| member.occupant == Occupant::Itself);
            state.roster.choose(voters.map(|member| &member.address));
        }
        if !state.directory.reflects(&state.roster, &settings) {
            state.directory = Arc::new(Directory::new(&state.roster, settings));
            // Posted under the lock, so that each worker sees every directory, in order.
            for mailbox in &self.mailboxes {
                let directory = state.directory.clone();
                mailbox.post(move |worker| worker.adopt_users(directory));
            }
        }
        result
    }
}
