//! Runs the real gossip and election code on virtual time, under faults drawn from a seed.
//!
//! Everything around the state machine is a model: TCP, disks, clocks, and a replicated log that
//! stands for the data. A run depends on its seed alone, so a failure can be replayed.

mod checks;
mod data;
mod faults;
mod forming;
mod hand_off;
mod host;
mod network;
mod scale;
mod scenario;
#[cfg(test)]
mod tests;
mod world;

pub use checks::Violation;
pub use hand_off::run_hand_off;
pub use scale::{Figures, measure};
pub use scenario::{Failure, run_seed};
pub use world::{Options, Sabotage};
