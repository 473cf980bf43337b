//! The data node: a Redis server that can be a member of a cluster.
//!
//! One thread owns a [`node::Node`] and runs its [`event_loop`]. A request is read by [`clients`],
//! checked and run by [`dispatch`], and what it wrote is passed on by [`effects`]. Every other
//! module is a concern that those call at fixed points. This crate knows nothing of the proxy's or
//! the dashboard's insides, and the commands on keys live in `slotmesh-commands`.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod access;
mod admin;
mod blocking;
mod clients;
mod clock;
mod cluster;
mod dispatch;
mod effects;
mod error;
mod event_loop;
mod host;
mod insight;
mod memory;
mod mesh;
mod migration;
mod net;
mod node;
mod pause;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod shutdown;
mod stats;
mod tracking;
mod transaction;

pub use error::Error;
use slotmesh_config::NodeSettings;
use slotmesh_host::process;
pub use slotmesh_store::heap::{self, Allocator};

/// Finds what is wrong with the settings, or the ACL file and certificates that they name, without
/// taking a port or reading the data. Like [`run`], it makes `dir` the working directory.
pub fn check(settings: &NodeSettings) -> Result<(), Error> {
    // Its paths begin with `dir` already, which may be relative.
    settings.tls().check()?;
    process::enter_directory(&settings.dir).map_err(|cause| Error::file(&settings.dir, cause))?;
    net::check_settings(settings)?;
    access::check_files(settings)?;
    cluster::check_settings(settings)
}

/// Runs a node until it is told to shut down.
pub fn run(settings: NodeSettings) -> Result<(), Error> {
    slotmesh_store::heap::keep_start_in_small_pages();
    let mut node = node::Node::new(settings)?;
    access::start(&mut node)?;
    admin::start(&mut node)?;
    cluster::start(&mut node)?;
    persistence::start(&mut node)?;
    replication::start(&mut node)?;
    cluster::turn(&mut node);
    let tls_port = Some(node.settings.tls_port).filter(|port| *port != 0);
    tracing::info!(port = node.settings.port, tls_port, "Ready to accept connections");
    event_loop::run(&mut node)
}
