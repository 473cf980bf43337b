//! Starts slotmesh processes for whole-system tests.
//!
//! ```no_run
//! use slotmesh_harness::{Cluster, Server, wait_until};
//!
//! let node = Server::node(&["--maxmemory", "1gb"]);
//! let mut client = node.client();
//! client.check("RPUSH list a 'b c'", "2");
//! client.check("LRANGE list 0 -1", "[a, b c]");
//! client.check_error("GET list", "WRONGTYPE");
//!
//! let mut cluster = Cluster::start(3, 1, &["--cluster-node-timeout", "2000"]);
//! let proxy = cluster.proxy(&[]);
//! let master = cluster.owner_of("key");
//! cluster.nodes[master].kill();
//! wait_until("the failover", || cluster.owner_of("key") != master);
//! proxy.client().check("GET key", "(nil)");
//! ```
//!
//! Everything here panics instead of returning errors. Processes are killed when their handle is
//! dropped, and their logs are printed if the test is failing.

mod authority;
mod client;
mod cluster;
mod http;
pub mod operator;
mod port;
mod process;
mod relay;
mod server;
mod wait;

pub use authority::{Authority, Identity};
pub use client::{Client, show};
pub use cluster::Cluster;
pub use http::{Response, http_get, http_request, http_send};
pub use port::Port;
pub use process::{Process, binary};
pub use relay::Relay;
pub use rustix::process::Signal;
pub use server::Server;
pub use slotmesh_protocol::resp::Value;
pub use wait::{PATIENCE, wait_for, wait_until};
