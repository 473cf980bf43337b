//! Changes to a whole cluster, for the CLI and the page alike.
//!
//! An operation first makes a plan, which changes nothing and can be shown, and then runs it.

mod create;
mod settle;

use std::time::Duration;

pub use create::{CreatePlan, ShardPlan};
pub use settle::{await_caught_up, await_settled, introduce};
use slotmesh_protocol::topology::Address;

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
}

/// Connects to every one of the nodes.
pub async fn connect_all(addresses: &[Address], access: &Access) -> Result<Vec<Member>, Error> {
    let attempts = addresses.iter().map(|address| Member::connect(address, access));
    Ok(futures_util::future::try_join_all(attempts).await?)
}
