//! Two simulators on virtual time. A run of either depends on its seed alone, so it can be replayed.
//!
//! [`system`] runs whole nodes and proxies. The other modules run only the gossip and election code,
//! with models of TCP, disks, clocks and a replicated log around it, and so reach far larger clusters.

mod checks;
mod data;
mod faults;
mod forming;
mod hand_off;
mod host;
mod network;
mod scale;
mod scenario;
pub mod system;
#[cfg(test)]
mod tests;
mod world;

pub use checks::Violation;
pub use hand_off::run_hand_off;
pub use scale::{Figures, measure};
pub use scenario::{Failure, run_seed};
pub use world::{Options, Sabotage};
