//! Operations on a whole cluster: creating it, checking it, moving slots, changing its members and
//! importing data. The command line and the dashboard both run them.
//!
//! This crate talks to the nodes as a client does, through [`member::Member`]. It must not know
//! about HTTP, the terminal, settings files or the inside of any server.
//!
//! A [`Survey`] asks every node how things stand. A [`Request`] and a survey give a [`Plan`],
//! which is data: making it changes nothing, and it can be shown or sent as JSON. [`Plan::run`]
//! carries it out under a [`Control`], which hears of its progress and can cancel it.
//!
//! Nothing is remembered between runs. Each step looks at the cluster and does what is missing, so
//! a request that was interrupted is finished by planning and running it again.

mod control;
mod copies;
mod create;
pub mod import;
mod info;
pub mod member;
mod move_record;
mod names;
mod plan;
mod planning;
mod preflight;
mod problems;
pub mod refusal;
mod request;
mod settle;
mod status;
mod steps;
mod survey;
mod usage;

use std::time::Duration;

pub use control::{Control, Progress};
pub use create::{CreatePlan, ShardPlan};
pub use move_record::MoveRecord;
pub use move_record::moves_of;
pub use names::{Peer, Slots, size};
pub use plan::{Plan, SlotMove, Step, Way};
pub use problems::{Problem, ProblemKind};
pub use request::{Measure, Request, Urgency};
pub use settle::{await_caught_up, await_settled, introduce};
use slotmesh_protocol::topology::Address;
pub use status::{NodeStatus, Status};
pub use survey::Seeds;
pub use survey::Survey;
pub use usage::{SlotUsage, read_usage};

use crate::member::{Access, Member, MemberError};

/// Why an operation was not planned, or did not finish.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Member(#[from] MemberError),
    /// The request makes no sense for this cluster. Nothing was changed.
    #[error("{0}")]
    Refused(String),
    #[error("after {} s, {obstacle}", .patience.as_secs())]
    Unsettled { patience: Duration, obstacle: String },
    /// A step could not be finished. Those before it stand.
    #[error("{0}")]
    Failed(String),
    #[error("cancelled; the steps that had finished stand")]
    Cancelled,
}

macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::Error::Refused(format!($($message)*)))
    };
}
use refuse;

/// Connects to every one of the nodes.
pub async fn connect_all(addresses: &[Address], access: &Access) -> Result<Vec<Member>, Error> {
    let attempts = addresses.iter().map(|address| Member::connect(address, access));
    Ok(futures_util::future::try_join_all(attempts).await?)
}
