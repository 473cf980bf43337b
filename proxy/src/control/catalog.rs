//! Gives a node that joins, returns or is promoted the scripts and functions of the others.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;

use super::connect;
use crate::routes::{Backend, BackendId, Dialect, Role, Routes};
use crate::shared::Shared;

/// When the catalog would grow past this, it starts again from empty.
const MAX_CATALOG_BYTES: usize = 16 << 20;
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
    pub(crate) fn add(&self, body: &[u8]) {
        let mut scripts = self.lock();
        if scripts.bodies.contains(body) {
            return;
        }
        if scripts.bytes + body.len() > MAX_CATALOG_BYTES {
            *scripts = Scripts::default();
        }
        scripts.bytes += body.len();
        scripts.bodies.insert(body.to_vec());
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
    for body in scripts {
        // One that does not compile was refused to its client too.
        receiver.call(&[&b"SCRIPT"[..], b"LOAD", &body]).await?;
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
