//! The boundary between a node or proxy and the operating system: the clock, randomness, files and
//! threads. `slotmesh-net` does the same for sockets. It knows nothing of Redis or of any role.
//!
//! Each function calls the operating system, unless a [`simulation`] has taken its place. So the
//! simulator runs the very code that is shipped, with many nodes in one process and on virtual time.
//! `clippy.toml` forbids the node and the proxy to go around this crate.

pub mod fs;
pub mod hash;
pub mod process;
pub mod random;
pub mod simulation;
pub mod thread;
pub mod time;
