//! Decides whether a request's keys are served here, and where to send the client if not.

use slotmesh_cluster::State;
use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::{EndpointType, NodeSettings};
use slotmesh_protocol::command::{Cmd, Flags, KeyFlags};
use slotmesh_protocol::slot::Slot;
use slotmesh_store::Key;

use super::driver;
use crate::dispatch::{Caller, Intent, Request};
use crate::node::Node;

const CROSS_SLOT: Error = Error::new("CROSSSLOT Keys in request don't hash to the same slot");
const UNSERVED: Error = Error::new("CLUSTERDOWN Hash slot not served");
const DOWN: Error = Error::new("CLUSTERDOWN The cluster is down");
const DOWN_FOR_WRITES: Error =
    Error::new("CLUSTERDOWN The cluster is down and only accepts read commands");
const UNSTABLE: Error = Error::new("TRYAGAIN Multiple keys request during rehashing of slot");

/// `ASKING` and `READONLY`.
#[derive(Clone, Default)]
pub(crate) struct ClientRouting {
    pub(super) is_asking: bool,
    pub(super) is_readonly: bool,
}

impl ClientRouting {
    /// `ASKING` holds for the next command, or the next transaction.
    #[inline]
    pub(crate) fn after_command(&mut self, cmd: Option<Cmd>, in_transaction: bool) {
        self.is_asking &= in_transaction || cmd == Some(Cmd::Asking);
    }

    pub(crate) fn is_readonly(&self) -> bool {
        self.is_readonly
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Here,
    /// A session's request whose first key is here, and some other key is not.
    Spanning,
}

/// Where the requests, one or a transaction's, can run; or `MOVED`, `CROSSSLOT` and the like.
/// A session may mix slots.
#[inline]
pub(crate) fn route(
    node: &mut Node,
    caller: &Caller,
    requests: &[Request],
    intent: Intent,
) -> CommandResult<Placement> {
    let Some(cluster) = &node.cluster else { return Ok(Placement::Here) };
    if let [Request { hashed: Some(key), .. }] = requests
        && cluster.view.owns(key.slot())
        && cluster.view.state() == State::Up
        && !cluster.view.has_open_moves()
        && node.clock.now() < cluster.driver.fresh_until
    {
        return Ok(Placement::Here);
    }
    route_in_full(node, caller, requests, intent)
}

fn route_in_full(
    node: &mut Node,
    caller: &Caller,
    requests: &[Request],
    intent: Intent,
) -> CommandResult<Placement> {
    // A master that has been frozen must notice that before it serves what piled up meanwhile.
    if node.cluster.as_ref().is_some_and(|it| node.clock.now() >= it.driver.fresh_until) {
        driver::observe(node);
    }
    let Some(view) = super::view(node) else { return Ok(Placement::Here) };
    let placement = Routing { node, view, caller, requests, intent }.decide();
    if let (Err(error), Some(cluster)) = (&placement, &mut node.cluster) {
        cluster.counters.note_refusal(error);
    }
    placement
}

/// A key or shard channel that a request names.
#[derive(Clone, Copy)]
struct Name<'a> {
    bytes: &'a [u8],
    slot: Slot,
    is_channel: bool,
}

struct Routing<'a> {
    node: &'a Node,
    view: &'a slotmesh_cluster::Cluster,
    caller: &'a Caller,
    requests: &'a [Request<'a>],
    intent: Intent,
}

impl<'a> Routing<'a> {
    fn names(&self) -> impl Iterator<Item = Name<'a>> + use<'a> {
        let with_keys = self.requests.iter().filter(|request| request.spec.has_keys());
        with_keys.flat_map(|request| {
            request.spec.key_positions(request.argv).filter_map(|(position, flags)| {
                let bytes = request.argv.get(position)?;
                Some(Name {
                    bytes,
                    slot: Slot::of(bytes),
                    is_channel: flags.contains(KeyFlags::NOT_KEY),
                })
            })
        })
    }

    fn decide(&self) -> CommandResult<Placement> {
        let mut names = self.names();
        let Some(first) = names.next() else { return self.decide_keyless() };
        let owner = self.view.owner(first.slot).ok_or(UNSERVED)?;
        let (mut is_mixed, mut is_spanning) = (false, false);
        for name in names.filter(|name| name.slot != first.slot) {
            is_mixed = true;
            is_spanning |=
                self.view.owner(name.slot).is_none_or(|other| !std::ptr::eq(other, owner));
        }
        if is_mixed && !self.caller.is_session() {
            return Err(CROSS_SLOT);
        }
        self.check_state(first)?;
        if self.view.has_open_moves() && self.check_moves(first.slot, is_mixed)? {
            return Ok(Placement::Here);
        }
        if self.view.owns(first.slot) {
            self.check_patterns()?;
            return Ok(if is_spanning { Placement::Spanning } else { Placement::Here });
        }
        let reads_replica =
            self.node.clients[self.caller.client].routing.is_readonly || first.is_channel;
        let is_my_masters = self.view.myself().master_id() == Some(owner.id) && !is_spanning;
        if reads_replica && is_my_masters && !self.intent.has(Flags::WRITE) {
            return self.check_patterns().map(|()| Placement::Here);
        }
        Err(self.redirect("MOVED", first.slot, owner))
    }

    /// A restarted master's data is not to be changed, or passed off as its shard's.
    fn decide_keyless(&self) -> CommandResult<Placement> {
        let is_exposed = self.intent.has(Flags::WRITE)
            || (self.caller.is_session() && self.intent.has(Flags::READONLY));
        match self.view.state() {
            State::Recovering if is_exposed => Err(DOWN),
            _ => Ok(Placement::Here),
        }
    }

    fn check_state(&self, first: Name) -> CommandResult {
        let settings = &self.node.settings;
        match self.view.state() {
            State::Up => Ok(()),
            _ if first.is_channel && settings.cluster_allow_pubsubshard_when_down => Ok(()),
            State::Down if settings.cluster_allow_reads_when_down && !first.is_channel => {
                if self.intent.has(Flags::WRITE) { Err(DOWN_FOR_WRITES) } else { Ok(()) }
            }
            _ => Err(DOWN),
        }
    }

    /// Deals with slots that are being moved. Returns whether the request runs here regardless of
    /// who owns its slot.
    fn check_moves(&self, slot: Slot, is_mixed: bool) -> CommandResult<bool> {
        let is_missing = |name: &Name| !name.is_channel && !self.holds(name);
        let (target, source) = (self.view.migrating_to(slot), self.view.importing_from(slot));
        let has_flag = |flag| self.requests.iter().any(|request| request.has(flag));
        let is_asking =
            self.node.clients[self.caller.client].routing.is_asking || has_flag(Flags::ASKING);
        let is_leaving =
            |name: &Name| self.view.owns(name.slot) && self.view.migrating_to(name.slot).is_some();
        if self.requests.iter().any(changes_database) && self.names().any(|it| is_leaving(&it)) {
            return Err(UNSTABLE);
        }
        if is_mixed {
            let has_left = self.names().filter(is_leaving).any(|name| is_missing(&name));
            return if has_left || (is_asking && source.is_some()) {
                Err(UNSTABLE)
            } else {
                Ok(false)
            };
        }
        if matches!(self.requests, [only] if only.spec.id == Cmd::Migrate) {
            return Ok(target.is_some() || source.is_some());
        }
        let any_missing = || self.names().any(|name| is_missing(&name));
        match target.filter(|_| self.view.owns(slot)) {
            Some(target) if self.names().all(|name| is_missing(&name)) => {
                Err(self.redirect("ASK", slot, target))
            }
            Some(_) if any_missing() => Err(UNSTABLE),
            None if source.is_some() && is_asking => {
                let first = self.names().next().map(|name| name.bytes);
                let has_several = self.names().any(|name| Some(name.bytes) != first);
                if has_several && any_missing() { Err(UNSTABLE) } else { Ok(true) }
            }
            _ => Ok(false),
        }
    }

    fn holds(&self, name: &Name) -> bool {
        let keyspace = self.node.data.keyspace();
        let entry = keyspace.get(self.caller.db, Key::in_slot(name.slot, name.bytes));
        entry.is_some_and(|it| it.is_live_at(self.node.clock.unix_ms()))
    }

    /// The keys that `SORT` makes from a pattern can be anywhere, which only a session can follow.
    fn check_patterns(&self) -> CommandResult {
        let is_sort = |request: &&Request| matches!(request.spec.id, Cmd::Sort | Cmd::SortRo);
        for request in self.requests.iter().filter(is_sort).filter(|_| !self.caller.is_session()) {
            let mut words = request.argv.iter().skip(2);
            while let Some(word) = words.next() {
                let is = |option: &&str| word.eq_ignore_ascii_case(option.as_bytes());
                if let Some(option) = ["BY", "GET", "STORE"].into_iter().find(is)
                    && words.next().is_some_and(|pattern| pattern.contains(&b'*'))
                    && option != "STORE"
                {
                    return Err(Error::text(format!(
                        "ERR {option} option of SORT denied in Cluster mode."
                    )));
                }
            }
        }
        Ok(())
    }

    fn redirect(&self, code: &str, slot: Slot, to: &slotmesh_cluster::Node) -> Error {
        let host = endpoint(&self.node.settings, to).unwrap_or_default();
        let port = self.view.port_of(to, crate::net::tls::is_used_by(self.node, self.caller));
        Error::text(format!("{code} {slot} {host}:{port}"))
    }
}

/// Whether a request reaches into another database, whose keys may or may not have left.
fn changes_database(request: &Request) -> bool {
    match request.spec.id {
        Cmd::Select | Cmd::Move => true,
        Cmd::Copy => request.argv.iter().skip(3).any(|word| word.eq_ignore_ascii_case(b"DB")),
        _ => false,
    }
}

/// Whether a key is to be found here and nowhere else. While its slot moves key by key, a key that
/// a node lacks may be on the other.
pub(crate) fn serves_key(node: &Node, db: usize, key: &[u8]) -> bool {
    let Some(view) = super::view(node) else { return true };
    let (slot, keyspace) = (Slot::of(key), node.data.keyspace());
    if view.has_open_moves() && view.migrating_to(slot).or(view.importing_from(slot)).is_some() {
        let entry = keyspace.get(db, Key::in_slot(slot, key));
        return entry.is_some_and(|it| it.is_live_at(node.clock.unix_ms()));
    }
    view.owns(slot)
}

/// The host at which clients are told to find a node. `None` means the one that they are using.
pub(super) fn endpoint(settings: &NodeSettings, member: &slotmesh_cluster::Node) -> Option<String> {
    match settings.cluster_preferred_endpoint_type {
        EndpointType::Ip => Some(ip_text(member)),
        EndpointType::Hostname => Some(member.hostname.clone().unwrap_or_else(|| "?".into())),
        EndpointType::UnknownEndpoint => None,
    }
}

pub(super) fn ip_text(member: &slotmesh_cluster::Node) -> String {
    member.ip.map(|ip| ip.to_string()).unwrap_or_default()
}
