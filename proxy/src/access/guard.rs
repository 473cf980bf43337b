//! Checks the requests of a client that lacks some right, before they are routed.

use slotmesh_protocol::acl::{DEFAULT_NAME, NOAUTH, Occasion, Refusal};
use slotmesh_protocol::command::{Cmd, Flags, Spec};
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, write_bulk, write_header};

use super::directory::has_own_default;
use crate::commands::{Flow, is};
use crate::routes::Dialect;
use crate::session::ClientKey;
use crate::worker::Worker;

const UNBOUND_SCRIPT: &str = "NOPERM the proxy cannot bind a script to this user's rules on stock \
    nodes, so only a user with every right may run one";

impl Worker {
    /// `None` lets the request go on.
    #[inline(never)]
    pub(crate) fn guard(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
    ) -> Option<Flow> {
        if self.awaits_users(client, spec, argv) {
            return Some(self.await_routes(client, spec));
        }
        let is_queueing = self.sessions[client].transaction.is_some();
        let occasion = if is_queueing { Occasion::Queueing } else { Occasion::Arrival };
        let error = self.check_rights(client, spec, argv, occasion).err()?;
        if spec.id == Cmd::Exec {
            self.abort_transaction(client, &error);
        } else {
            self.fail_transaction(client);
            self.refuse(client, Some(spec.id), error);
        }
        Some(Flow::Taken)
    }

    /// Whether a request cannot be judged until the nodes have said who their users are.
    pub(crate) fn awaits_users(&self, client: ClientKey, spec: &Spec, argv: Argv<'_>) -> bool {
        if self.users.is_known() || spec.id == Cmd::Quit {
            return false;
        }
        let name = match spec.id {
            Cmd::Auth => Some(if argv.len() > 2 { &argv[1] } else { DEFAULT_NAME }),
            Cmd::Hello => argv.iter().skip(2).skip_while(|word| !is(word, "auth")).nth(1),
            _ => None,
        };
        let is_guest = self.sessions[client].login.is_guest();
        name.is_some_and(|name| name != DEFAULT_NAME)
            || (is_guest && !has_own_default(&self.settings))
    }

    /// An error is the reply, and has been logged.
    pub(crate) fn check_rights(
        &self,
        client: ClientKey,
        spec: &Spec,
        argv: Argv<'_>,
        occasion: Occasion,
    ) -> Result<(), Vec<u8>> {
        let Some(account) = &self.sessions[client].login.account else {
            return if spec.flags.contains(Flags::NO_AUTH) { Ok(()) } else { Err(NOAUTH.into()) };
        };
        if let Err(denial) = account.user.check(spec, argv) {
            let (reason, object) = denial.subject(spec, argv);
            self.log_refusal(client, Refusal::new(reason, occasion, object, &account.name));
            return Err(denial.error(&account.name, spec, argv, occasion));
        }
        if account.mandate.is_some() && spec.runs_script() && !self.nodes_take_mandates() {
            return Err(UNBOUND_SCRIPT.into());
        }
        match occasion {
            // As in Redis, this is an error of the command, and does not doom a transaction.
            Occasion::Queueing => Ok(()),
            _ => account.user.check_sort(spec, argv).map_err(String::into_bytes),
        }
    }

    /// A wrong yes does no harm: a node that does not know `MESH AS` runs nothing of it.
    fn nodes_take_mandates(&self) -> bool {
        match self.routes.dialect {
            Dialect::Mesh => true,
            Dialect::Standalone => self.users.is_all_ours,
            Dialect::Cluster => !self.routes.is_known(),
        }
    }

    /// The rules that the client's scripts must be sent [with](Self::with_mandate), if any.
    #[inline]
    pub(crate) fn mandate_of(&self, client: ClientKey) -> Option<&[u8]> {
        self.sessions[client].login.mandate()
    }

    /// `request`, which is one command, inside a `MESH AS`.
    pub(crate) fn with_mandate(mandate: &[u8], request: &[u8]) -> Vec<u8> {
        let header_len = memchr::memchr(b'\n', request).map_or(0, |end| end + 1);
        let (header, arguments) = request.split_at(header_len);
        let count = header.get(1..).and_then(|count| parse_i64(count.trim_ascii_end()));
        let count = count.expect("a request that was parsed or encoded begins with its length");
        let mut out = Vec::with_capacity(request.len() + mandate.len() + 64);
        write_header(&mut out, b'*', count as usize + 3);
        [&b"MESH"[..], b"AS", mandate].iter().for_each(|word| write_bulk(&mut out, word));
        out.extend_from_slice(arguments);
        out
    }
}
