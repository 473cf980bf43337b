//! The blocking part of `MIGRATE`: it dumps keys and has another server restore them.

use std::io::{self, ErrorKind};
use std::time::Duration;

use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::resp::{Value, encode_command};
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::{NodeId, Unconfirmed, WHO_ARE_YOU};
use slotmesh_store::Entry;

/// The requests that are written at once, unless one key is larger.
const WRITE_BYTES: usize = 64 * 1024;
const TARGET_ERROR: &str = "ERR Target instance replied with error: ";

pub(super) struct Cargo {
    /// The key's database here, and on the target.
    pub(super) from_db: usize,
    pub(super) to_db: i64,
    pub(super) entry: Entry,
    /// 0 for none.
    pub(super) ttl_ms: u64,
}

pub(super) struct Order {
    pub(super) address: (String, u16),
    /// The node that must answer there, if the keys' slot is migrating to one at that address.
    pub(super) node: Option<NodeId>,
    pub(super) tls: Option<Tls>,
    pub(super) timeout: Duration,
    /// The arguments of `AUTH`, if any.
    pub(super) login: Vec<Vec<u8>>,
    pub(super) replaces: bool,
    pub(super) is_asking: bool,
    /// Those of one database are together.
    pub(super) cargo: Vec<Cargo>,
}

#[derive(Default)]
pub(super) struct Receipt {
    /// The keys that the target now holds, with their databases here.
    pub(super) delivered: Vec<(usize, Vec<u8>)>,
    /// The reply, if it is not `OK`.
    pub(super) error: Option<String>,
    /// The connection, if it can be used again.
    pub(super) connection: Option<BlockingConnection>,
}

/// What was being done, in the words of Redis's error, and what went wrong.
type Trouble = (&'static str, io::Error);

impl Order {
    pub(super) fn deliver(&self, kept: Option<BlockingConnection>) -> Receipt {
        let (mut receipt, was_kept) = (Receipt::default(), kept.is_some());
        let peer = (self.address.0.as_str(), self.address.1);
        let connect = || BlockingConnection::open(peer, self.tls.as_ref(), self.timeout).ok();
        let Some(mut connection) = kept.or_else(connect) else {
            receipt.error = Some("IOERR error or timeout connecting to the client".into());
            return receipt;
        };
        connection.set_timeout(self.timeout);
        match self.converse(&mut connection, &mut receipt) {
            Ok(()) => receipt.connection = Some(connection),
            // The target may have closed a connection that was idle.
            Err((_, cause))
                if was_kept
                    && receipt.delivered.is_empty()
                    && cause.kind() != ErrorKind::TimedOut =>
            {
                return self.deliver(None);
            }
            Err((doing, _)) => {
                receipt
                    .error
                    .get_or_insert(format!("IOERR error or timeout {doing} to target instance"));
            }
        }
        receipt
    }

    /// `SELECT` is answered before any key is sent, so that none lands in the wrong database.
    fn converse(
        &self,
        link: &mut BlockingConnection,
        receipt: &mut Receipt,
    ) -> Result<(), Trouble> {
        let login = self.login.iter().map(Vec::as_slice);
        let login = Vec::from_iter([&b"AUTH"[..]].into_iter().chain(login));
        if !self.login.is_empty() && !ask(link, &login, receipt)? {
            return Ok(());
        }
        if let Some(node) = self.node {
            link.send(&WHO_ARE_YOU).map_err(|cause| ("writing", cause))?;
            let confirmation = node.confirm(&link.receive().map_err(|cause| ("reading", cause))?);
            // A login that may only restore keys has to do, as it does for Redis.
            if let Some(cause) = confirmation.err().filter(|cause| !cause.has_code("NOPERM")) {
                receipt.error = Some(match cause {
                    Unconfirmed::Refused(error) => format!("{TARGET_ERROR}{error}"),
                    cause => format!("ERR The target is not node {node}: {cause}"),
                });
                return Ok(());
            }
        }
        for cargo in self.cargo.chunk_by(|a, b| a.to_db == b.to_db) {
            if !ask(link, &[b"SELECT", cargo[0].to_db.to_string().as_bytes()], receipt)? {
                return Ok(());
            }
            self.send(link, cargo).map_err(|cause| ("writing", cause))?;
            for Cargo { from_db, entry, .. } in cargo {
                if hear(link, receipt)? {
                    receipt.delivered.push((*from_db, entry.key().to_vec()));
                }
            }
        }
        Ok(())
    }

    fn send(&self, link: &mut BlockingConnection, cargo: &[Cargo]) -> io::Result<()> {
        let name: &[u8] = if self.is_asking { b"RESTORE-ASKING" } else { b"RESTORE" };
        let mut output = Vec::new();
        for Cargo { entry, ttl_ms, .. } in cargo {
            let (ttl, payload) = (ttl_ms.to_string(), slotmesh_rdb::dump(entry.value()));
            let words = [name, entry.key(), ttl.as_bytes(), &payload, b"REPLACE"];
            encode_command(&mut output, &words[..4 + usize::from(self.replaces)]);
            if output.len() >= WRITE_BYTES {
                link.send_bytes(&std::mem::take(&mut output))?;
            }
        }
        link.send_bytes(&output)
    }
}

fn ask(
    link: &mut BlockingConnection,
    words: &[&[u8]],
    receipt: &mut Receipt,
) -> Result<bool, Trouble> {
    link.send(words).map_err(|cause| ("writing", cause))?;
    hear(link, receipt)
}

/// Reads a reply, and says whether it is a success. The first error goes on the receipt.
fn hear(link: &mut BlockingConnection, receipt: &mut Receipt) -> Result<bool, Trouble> {
    let Value::Error(error) = link.receive().map_err(|cause| ("reading", cause))? else {
        return Ok(true);
    };
    receipt.error.get_or_insert(format!("{TARGET_ERROR}{error}"));
    Ok(false)
}
