//! The settings of `slotmesh node`: Redis 7.2's directives, and a few of our own.

mod choices;
mod directives;
mod events;
mod limits;
mod load;
#[cfg(test)]
mod manual;
mod network;
mod persistence;
mod rewrite;
mod runtime;
mod users;

pub use choices::*;
pub use directives::NodeSettings;
pub use events::KeyspaceEvents;
pub(crate) use limits::LimitsByClass;
pub use limits::{ClientMemoryLimit, OutputBufferLimit, OutputBufferLimits};
pub use load::BUS_PORT_OFFSET;
pub(crate) use network::{Announced, Interface, Mode};
pub use network::{BindAddress, MasterAddress};
pub use persistence::{SavePoint, ShutdownFlags};
pub use rewrite::RewriteError;
pub use runtime::SetError;
pub use users::UserLine;
