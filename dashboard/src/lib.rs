//! The HTTP API and web page of slotmesh, and the cluster operations that the CLI shares.
//!
//! It knows nodes only through commands that a stock Redis answers too, and the cluster runs
//! without it.

mod member;
pub mod operations;

pub use member::{Access, Member, MemberError};
