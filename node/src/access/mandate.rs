//! `MESH AS user command...`: runs a script, or a transaction with scripts, for a proxy's client.
//!
//! The proxy has checked the request itself, but only the node sees what a script calls. The rules
//! come with the request, so they bind it whichever users this node has, and wherever it is sent
//! again.

use std::rc::Rc;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::HashMap;
use slotmesh_protocol::acl;
use slotmesh_protocol::command::{Cmd, Group};
use slotmesh_protocol::resp::{Argv, OwnedArgv};

use super::users::Account;
use super::{Identity, Login, permits};
use crate::clients::ClientId;
use crate::dispatch::{self, Call, Caller, Request};
use crate::node::Node;

/// The parsed rules are all dropped when they come to this many, or their texts to this size.
const MAX_CACHED: usize = 1024;
const MAX_CACHED_BYTES: usize = 4 << 20;

pub(super) struct Mandate {
    /// As it came: an [entry](acl::entry).
    text: Box<[u8]>,
    pub(super) account: Account,
}

/// A client while it runs one request under a mandate.
pub(super) struct Deputy {
    own: Login,
    pub(super) mandate: Rc<Mandate>,
}

#[derive(Default)]
pub(super) struct Mandates {
    by_text: HashMap<Box<[u8]>, Rc<Mandate>>,
    bytes: usize,
}

impl Mandates {
    fn read(&mut self, text: &[u8]) -> Option<Rc<Mandate>> {
        if let Some(known) = self.by_text.get(text) {
            return Some(Rc::clone(known));
        }
        let (name, user) = acl::read_entry(text)?;
        let account = Account { name: name.into(), user: user.into() };
        let mandate = Rc::new(Mandate { text: text.into(), account });
        if self.by_text.len() >= MAX_CACHED || self.bytes >= MAX_CACHED_BYTES {
            *self = Mandates::default();
        }
        self.bytes += text.len();
        self.by_text.insert(text.into(), Rc::clone(&mandate));
        Some(mandate)
    }
}

/// Processes the request inside a `MESH AS`, and says whether it did. If not, the request is to
/// take the usual way, which ends in an error.
#[inline(never)]
pub(crate) fn process_under_mandate(node: &mut Node, id: ClientId, request: Request) -> bool {
    let client = &node.clients[id];
    let Ok(inner) = Request::parse(request.argv.skip(3)) else { return false };
    let may_hold_script = inner.spec.group == Group::Scripting || inner.spec.id == Cmd::MeshExec;
    if !may_hold_script
        || client.transaction.is_some()
        || !permits(node, &Caller::of(client), request)
    {
        return false;
    }
    let Some(mandate) = node.access.mandates.read(&request.argv[2]) else { return false };
    let login = &mut node.clients[id].login;
    let own = login.clone();
    *login = Login(Identity::Deputy(Rc::new(Deputy { own: own.clone(), mandate })));
    dispatch::process(node, id, inner.argv, Ok(inner));
    node.clients[id].login = own;
    true
}

pub(super) fn refuse(_: &mut Node, _: &mut Call) -> CommandResult {
    Err(Error::new("ERR MESH AS takes a user's rules, and a script or MESH EXEC"))
}

impl Login {
    /// What outlasts the running request.
    pub(crate) fn lasting(&self) -> Login {
        match &self.0 {
            Identity::Deputy(deputy) => deputy.own.clone(),
            _ => self.clone(),
        }
    }

    /// The running request in the form in which it is to be run again.
    pub(crate) fn to_run_again(&self, argv: Argv) -> OwnedArgv {
        let Identity::Deputy(deputy) = &self.0 else { return argv.to_owned() };
        [&b"MESH"[..], b"AS", &deputy.mandate.text].into_iter().chain(argv).collect()
    }
}
