//! Runs real nodes and real proxies with model clients, on a simulated network, disks and clocks.
//!
//! A seed draws a [`setup`] and a series of [`faults`]. The [`workloads`] record what their clients
//! were told, and once the [`deployment`] has healed they check that against docs/guarantees.md.
//!
//! A run takes over its process: it leaks what killed nodes held, and some hash keys are drawn once
//! for each process. So each seed needs a process of its own.

mod client;
mod deployment;
mod faults;
mod machine;
mod scenario;
mod scripts;
mod setup;
mod trace;
mod verdict;
mod workloads;

pub use scenario::{Report, Request, run};
pub use scripts::SCRIPTS;
pub use verdict::{Finding, Kind};

/// The rules that the product breaks when it is told to, to show that the checks would notice.
pub const SABOTAGES: [&str; 4] =
    ["replica-stream", "replica-confirmation", "move-changes", "proxy-retry"];
