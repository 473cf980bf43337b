//! Who a client is: how it logs in, and what a change to its user means for it.

use std::sync::Arc;

use slotmesh_protocol::acl::{DEFAULT_NAME, Occasion, Reason, Refusal, WRONGPASS};
use slotmesh_protocol::command::Cmd;

use super::Directory;
use super::directory::Account;
use crate::commands::Outcome;
use crate::session::{ClientKey, Life};
use crate::worker::Worker;

const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode: the default user has no \
    password, so only this machine may connect to the proxy. Set a password or, if the network is \
    trusted, set the proxy's protected-mode to no.";

/// The default is a guest, who has yet to log in.
#[derive(Clone, Default)]
pub(crate) struct Login {
    pub(super) account: Option<Arc<Account>>,
    /// A copy of what the account says, for the path of every request.
    has_every_right: bool,
    /// Whether it gave a password that was checked.
    is_proven: bool,
}

impl Login {
    fn to(account: &Arc<Account>, is_proven: bool) -> Login {
        let has_every_right = account.user.is_unrestricted();
        Login { account: Some(account.clone()), has_every_right, is_proven }
    }

    #[inline]
    pub(crate) fn is_guest(&self) -> bool {
        self.account.is_none()
    }

    #[inline]
    pub(crate) fn has_every_right(&self) -> bool {
        self.has_every_right
    }

    /// The rules that a node must bind this login's scripts to. `None` if it has every right.
    pub(crate) fn mandate(&self) -> Option<&[u8]> {
        self.account.as_ref().filter(|_| !self.has_every_right)?.mandate.as_deref()
    }

    pub(crate) fn user_name(&self) -> &[u8] {
        self.account.as_ref().map_or(DEFAULT_NAME, |account| &account.name)
    }
}

impl Worker {
    /// Makes a client what a new one is: the default user if that is open, or else a guest.
    pub(crate) fn begin_login(&mut self, client: ClientKey) {
        let (default, session) = (self.users.default_account(), &mut self.sessions[client]);
        session.login = Login::default();
        if !default.user.is_open() {
            return;
        }
        if session.identity.is_local() || !self.settings.protected_mode {
            session.login = Login::to(default, false);
        } else {
            session.life = Life::Closing;
            self.emit(client, format!("-{PROTECTED_MODE}\r\n").as_bytes());
        }
    }

    /// The login that a name and a password give.
    pub(crate) fn login_for(&self, name: &[u8], password: &[u8]) -> Option<Login> {
        // An unknown name takes the same work as a wrong password, so that it cannot be told apart.
        let account = self.users.get(name).unwrap_or(self.users.default_account());
        (account.user.accepts(password) && account.name == name)
            .then(|| Login::to(account, account.user.needs_password()))
    }

    /// A client that fails stays who it was. `command` is as the client spelt it.
    pub(crate) fn log_in(
        &mut self,
        client: ClientKey,
        command: &[u8],
        name: &[u8],
        password: &[u8],
    ) -> Outcome {
        if let Some(login) = self.login_for(name, password) {
            self.sessions[client].login = login;
            return Ok(());
        }
        self.log_refusal(client, Refusal::new(Reason::Auth, Occasion::Arrival, command, name));
        Err(WRONGPASS.into())
    }

    pub(super) fn adopt_users(&mut self, users: Arc<Directory>) {
        let earlier = std::mem::replace(&mut self.users, users);
        let connected = self.sessions.iter().filter(|(_, session)| session.socket.is_some());
        for client in Vec::from_iter(connected.map(|(client, _)| client)) {
            self.review_login(client, &earlier);
            // It may have waited for the users to be known.
            if self.sessions[client].input_has_request {
                self.touch(client);
            }
        }
    }

    fn review_login(&mut self, client: ClientKey, earlier: &Directory) {
        let session = &mut self.sessions[client];
        let Some(old) = session.login.account.clone() else {
            if session.life != Life::Closing {
                self.begin_login(client);
            }
            return;
        };
        let is_proven = session.login.is_proven;
        let was_wrongly_open = self.users.corrections != earlier.corrections;
        let is_stranger_to = |new: &Account| match new.name == DEFAULT_NAME {
            true => was_wrongly_open && !is_proven && !new.user.is_open(),
            // Its user may have been deleted unseen, and another given the name.
            false => !self.users.follows(earlier) && new.user.has_new_passwords(&old.user),
        };
        let Some(new) = self.users.get(&old.name).filter(|new| !is_stranger_to(new)).cloned()
        else {
            return self.expel(client);
        };
        session.login = Login::to(&new, is_proven);
        if new.user.is_unrestricted() || new.user == old.user {
            return;
        }
        let mut channels = session.listener.iter().flat_map(|listener| listener.channels());
        let keeps_channels = channels.all(|(name, is_glob)| new.user.may_listen_to(name, is_glob));
        drop(channels);
        if keeps_channels { self.review_block(client) } else { self.expel(client) }
    }

    /// The client that is making the change still gets its reply.
    fn expel(&mut self, client: ClientKey) {
        let session = &mut self.sessions[client];
        session.login = Login::default();
        let is_change =
            matches!(session.last_command, Some(Cmd::AclSetuser | Cmd::AclDeluser | Cmd::AclLoad));
        if is_change && session.task.is_some() {
            session.life = Life::Closing;
        } else {
            session.recovery.is_revoked = true;
            self.disconnect(client);
        }
    }
}
