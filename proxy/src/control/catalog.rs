//! Gives a node that joins, returns or is promoted the scripts and functions of the others.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;

use super::connect_to_node;
use crate::routes::{Backend, BackendId, Dialect, Role, Routes};
use crate::shared::Shared;

const MAX_CATALOG_BYTES: usize = 16 << 20;
/// What a script is reckoned to take up on a node besides its text.
const ENTRY_BYTES: usize = 1 << 10;
/// How many masters are asked for what a node lacks.
const MAX_DONORS: usize = 2;

/// The scripts that have passed through this proxy. Stock nodes cannot list theirs.
#[derive(Default)]
pub(crate) struct Catalog(Mutex<Scripts>);

#[derive(Default)]
struct Scripts {
    bodies: HashSet<Vec<u8>>,
    bytes: usize,
}

impl Catalog {
    /// Adds a script if there is room, and says whether the catalog has it.
    pub(crate) fn add(&self, body: &[u8]) -> bool {
        let mut scripts = self.lock();
        let bytes = scripts.bytes + body.len() + ENTRY_BYTES;
        if bytes <= MAX_CATALOG_BYTES && scripts.bodies.insert(body.to_vec()) {
            scripts.bytes = bytes;
        }
        scripts.bodies.contains(body)
    }

    pub(crate) fn clear(&self) {
        *self.lock() = Scripts::default();
    }

    fn lock(&self) -> MutexGuard<'_, Scripts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) async fn equip(node: BackendId, routes: Routes, shared: Arc<Shared>) {
    let node = routes.backend(node);
    if let Err(error) = copy_to(node, &routes, &shared).await {
        tracing::warn!("cannot give node {} the scripts and functions: {error}", node.address);
    }
}

async fn copy_to(node: &Backend, routes: &Routes, shared: &Shared) -> io::Result<()> {
    let mut receiver = connect_to_node(node, shared).await?;
    let donors = routes
        .masters()
        .filter(|donor| donor.id != node.id && donor.healthy && donor.role != Role::Spare);
    for donor in donors.take(MAX_DONORS) {
        let mut donor = connect_to_node(donor, shared).await?;
        if node.is_master() {
            copy_functions(&mut donor, &mut receiver).await?;
        }
        if routes.dialect == Dialect::Mesh {
            copy_scripts(&mut donor, &mut receiver).await?;
        }
    }
    if routes.dialect != Dialect::Mesh {
        let bodies = shared.catalog.lock().bodies.clone();
        for body in bodies {
            // One that does not compile was refused to its client too.
            receiver.call(&[&b"SCRIPT"[..], b"LOAD", &body]).await?;
        }
    }
    Ok(())
}

/// Copies the scripts that one of our nodes lacks, or could evict although the donor could not.
async fn copy_scripts(donor: &mut Connection, receiver: &mut Connection) -> io::Result<()> {
    let present = cached_scripts(receiver).await?;
    for (sha, is_pinned) in cached_scripts(donor).await? {
        if present.get(&sha).copied() < Some(is_pinned)
            && let Value::Bulk(body) = donor.query(&[&b"MESH"[..], b"SCRIPTS", &sha]).await?
        {
            let [command, subcommand] =
                if is_pinned { ["SCRIPT", "LOAD"] } else { ["MESH", "CACHE"] };
            receiver.call(&[command.as_bytes(), subcommand.as_bytes(), &body]).await?;
        }
    }
    Ok(())
}

/// The SHA-1 of each, and whether it is never evicted.
async fn cached_scripts(node: &mut Connection) -> io::Result<HashMap<Vec<u8>, bool>> {
    let listing = node.query(&["MESH", "SCRIPTS", "INDEX"]).await?;
    let pairs = listing.as_array().unwrap_or_default().as_chunks().0.iter();
    let read = |[sha, pin]: &[Value; 2]| Some((sha.as_bytes()?.to_vec(), pin.as_integer()? == 1));
    Ok(pairs.filter_map(read).collect())
}

/// Copies the libraries to a master that has none. One that has any is left as it is.
async fn copy_functions(donor: &mut Connection, receiver: &mut Connection) -> io::Result<()> {
    if library_count(receiver).await? == Some(0) && library_count(donor).await? > Some(0) {
        let dump = donor.query(&["FUNCTION", "DUMP"]).await?;
        let dump = dump.as_bytes().unwrap_or_default();
        receiver.query(&[b"FUNCTION", &b"RESTORE"[..], dump, b"REPLACE"]).await?;
    }
    Ok(())
}

/// `None` from a server that has no functions, or cannot say now.
async fn library_count(node: &mut Connection) -> io::Result<Option<usize>> {
    Ok(node.call(&["FUNCTION", "LIST"]).await?.as_array().map(<[Value]>::len))
}
