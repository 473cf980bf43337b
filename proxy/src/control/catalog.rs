//! Gives a node that joins, returns or is promoted the scripts and functions of the others.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;

use super::connect;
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
    let mut receiver = connect(&node.address, shared).await?;
    let mut scripts = match routes.dialect {
        Dialect::Mesh => HashSet::new(),
        Dialect::Cluster | Dialect::Standalone => shared.catalog.lock().bodies.clone(),
    };
    let donors = routes
        .masters()
        .filter(|donor| donor.id != node.id && donor.healthy && donor.role != Role::Spare);
    for donor in donors.take(MAX_DONORS) {
        let mut donor = connect(&donor.address, shared).await?;
        if node.is_master() {
            copy_functions(&mut donor, &mut receiver).await?;
        }
        if routes.dialect == Dialect::Mesh {
            let bodies = donor.query(&["MESH", "SCRIPTS"]).await?;
            let bodies = bodies.as_array().unwrap_or_default().iter().filter_map(Value::as_bytes);
            scripts.extend(bodies.map(<[u8]>::to_vec));
        }
    }
    let load: [&[u8]; 2] = match routes.dialect {
        Dialect::Mesh => [b"MESH", b"CACHE"],
        Dialect::Cluster | Dialect::Standalone => [b"SCRIPT", b"LOAD"],
    };
    for body in scripts {
        // One that does not compile was refused to its client too.
        receiver.call(&[load[0], load[1], &body]).await?;
    }
    Ok(())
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
