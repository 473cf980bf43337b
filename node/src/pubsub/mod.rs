//! Channels, patterns and keyspace events.

#![allow(unused_imports)]
use crate::Error;
use crate::clients::{ClientId, Interruption};
use crate::dispatch::{Call, Caller, Family, Intent, Request};
use crate::node::Node;
use mio::event::Event;
use slotmesh_commands::{Change, CommandResult};
use slotmesh_protocol::command::{Cmd, Flags, Spec};
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) const HANDLERS: Family = &[];

#[derive(Default)]
pub(crate) struct PubSub {}
#[derive(Default)]
pub(crate) struct Subscriptions {}
impl Subscriptions {
    pub(crate) fn is_active(&self) -> bool {
        false
    }
}
/// Refuses what a RESP2 subscriber may not send.
pub(crate) fn check_subscriber(_: Request) -> CommandResult {
    Ok(())
}
pub(crate) fn wants_key_events(_: &Node) -> bool {
    false
}
pub(crate) fn publish_key_event(
    _: &mut Node,
    _db: usize,
    _key: &[u8],
    _: slotmesh_commands::Event,
) {
}
pub(crate) fn forget_client(_: &mut Node, _: ClientId) {}
/// The two sets of channels: those of `PUBLISH`, and those of `SPUBLISH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Space {
    Global,
    Shard,
}
/// Sends a message to this node's subscribers alone, and counts them.
pub(crate) fn deliver(_: &mut Node, _: Space, _channel: &[u8], _message: &[u8]) -> usize {
    0
}
/// What [`deliver`] would return.
pub(crate) fn count_receivers(_: &Node, _: Space, _channel: &[u8]) -> usize {
    0
}
/// Ends the subscriptions to shard channels whose slots this node no longer serves.
pub(crate) fn drop_shard_channels(_: &mut Node, _lost: &slotmesh_protocol::slot::SlotSet) {}
