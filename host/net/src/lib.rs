//! The boundary between a node or proxy and the network. As in `slotmesh-host`, each function calls
//! the operating system unless a simulation has taken its place. It knows nothing of TLS or RESP.

pub mod poll;
pub mod socket;
pub mod task;
