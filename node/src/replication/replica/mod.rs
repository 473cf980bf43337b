//! This node as a replica: it connects, syncs, applies the stream, and starts again if that breaks.

mod backoff;
mod connecting;
mod link;

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use backoff::Backoff;
use connecting::{Beginning, Connecting, Synced};
pub(super) use link::MasterLink;
use slotmesh_config::MasterAddress;
use slotmesh_protocol::psync::Introduction;

use super::backlog::Backlog;
use super::{failover, has_diverged, master};
use crate::clients::ClientId;
use crate::insight::{self, Happening};
use crate::node::Node;
use crate::{cluster, persistence};

const RETRY_DELAY: Duration = Duration::from_millis(100);
/// After a master has declined to overwrite this replica.
const LONG_RETRY_DELAY: Duration = Duration::from_secs(1);
/// What a master answers when it has tried to start a snapshot and could not, as for a failed fork.
const NO_SNAPSHOT: &str = "answered PSYNC with -ERR";

enum State {
    Idle { until: Instant },
    Connecting(Connecting),
    Linked(Box<MasterLink>),
}

pub(super) struct Upstream {
    /// `None` while the cluster knows no address for the master.
    pub(super) address: Option<MasterAddress>,
    state: State,
    /// `None` if there has never been a link to this master.
    pub(super) down_since: Option<Instant>,
    /// The data has come from this address, as far as is known.
    pub(super) is_data_from_it: bool,
    /// Valkey sends hash fields that expire only through a file, unless the replica is a Valkey
    /// too. So after a snapshot that failed, the other way is tried.
    wants_file: bool,
    /// For one attempt: the master has our history, but we cannot resume it.
    wants_snapshot: bool,
    backoff: Backoff,
    /// Logged once, however often it repeats.
    pub(super) last_failure: String,
}

impl Upstream {
    pub(super) fn new(address: Option<MasterAddress>, now: Instant) -> Self {
        Upstream {
            address,
            state: State::Idle { until: now },
            down_since: None,
            is_data_from_it: false,
            wants_file: false,
            wants_snapshot: false,
            backoff: Backoff::default(),
            last_failure: String::new(),
        }
    }

    /// Whether the master has declined to overwrite this replica.
    pub(super) fn is_ahead_of_master(&self) -> bool {
        self.last_failure.contains(master::BEHIND)
    }

    /// How long it is until the next attempt, between two.
    pub(super) fn wait(&self, now: Instant) -> Option<Duration> {
        let State::Idle { until } = self.state else { return None };
        Some(until.saturating_duration_since(now))
    }

    pub(super) fn link(&self) -> Option<&MasterLink> {
        if let State::Linked(link) = &self.state { Some(link) } else { None }
    }

    pub(super) fn link_mut(&mut self) -> Option<&mut MasterLink> {
        if let State::Linked(link) = &mut self.state { Some(link) } else { None }
    }

    /// How much of a snapshot has come, while one is coming.
    pub(super) fn snapshot_bytes(&self) -> Option<u64> {
        let State::Connecting(Connecting { progress, .. }) = &self.state else { return None };
        progress.is_receiving.load(Relaxed).then(|| progress.read_bytes.load(Relaxed))
    }

    /// The announced length of that snapshot, and the Unix second in which some of it last came.
    pub(super) fn snapshot_status(&self) -> Option<(u64, u64)> {
        let State::Connecting(Connecting { progress, .. }) = &self.state else { return None };
        Some((progress.total_bytes.load(Relaxed), progress.heard_at_seconds.load(Relaxed)))
    }

    /// As `ROLE` names it.
    pub(super) fn state_name(&self) -> &'static str {
        match self.state {
            State::Idle { .. } => "connect",
            State::Connecting(_) if self.snapshot_bytes().is_some() => "sync",
            State::Connecting(_) => "connecting",
            State::Linked(_) => "connected",
        }
    }

    pub(super) fn close(self, node: &mut Node) {
        if let State::Linked(link) = self.state {
            link::close(node, *link);
        }
    }
}

pub(super) fn turn(node: &mut Node) {
    let Some(upstream) = &node.replication.upstream else { return };
    let outcome = match &upstream.state {
        State::Linked(_) => link::turn(node),
        State::Connecting(attempt) => attempt.poll().map_or(Ok(()), |synced| begin(node, synced?)),
        State::Idle { until } if *until <= node.clock.now() => connect(node),
        State::Idle { until } => return node.net.wake_at(*until),
    };
    if let Err(cause) = outcome {
        fail(node, &cause.to_string());
    }
}

pub(crate) fn on_event(node: &mut Node) {
    node.replication.link_mut().into_iter().for_each(|link| link.is_readable = true);
}

pub(super) fn tick(node: &mut Node) {
    let (now, timeout) = (node.clock.now(), Duration::from_secs(node.settings.repl_timeout));
    if node
        .replication
        .link_mut()
        .is_some_and(|link| !link.is_readable && now - link.last_heard > timeout)
    {
        fail(node, "the master has been silent for repl-timeout");
    }
}

pub(super) fn forget_client(node: &mut Node, id: ClientId) {
    if node.replication.link_mut().is_some_and(|link| link.client == id) {
        fail(node, "it was closed here");
    }
}

fn connect(node: &mut Node) -> io::Result<()> {
    let upstream = node.replication.upstream.as_mut();
    let wants_snapshot = upstream.is_some_and(|it| std::mem::take(&mut it.wants_snapshot));
    let (settings, replication) = (&node.settings, &node.replication);
    let Some(address) = replication.upstream.as_ref().and_then(|it| it.address.clone()) else {
        return Ok(());
    };
    let user = settings.masterauth.as_ref().and(settings.masteruser.clone());
    let history = &replication.history;
    let introduction = Introduction {
        credentials: user.into_iter().chain(settings.masterauth.clone()).collect(),
        port: if settings.replica_announce_port > 0 {
            settings.replica_announce_port
        } else if settings.tls_replication && settings.tls_port != 0 {
            settings.tls_port
        } else {
            settings.port
        },
        ip: settings.replica_announce_ip.clone(),
        node_id: cluster::my_id(node).map(|id| id.to_string()),
        position: replication
            .backlog
            .as_ref()
            .filter(|_| !wants_snapshot)
            .map(|_| (replication.id_to_offer().into(), history.offset)),
        hands_over: replication.failover.is_some(),
        keeps_history: keeps_history(node),
        wants_file: replication.upstream.as_ref().is_some_and(|it| it.wants_file),
    };
    let attempt = Connecting::start(node, address, introduction)?;
    set_state(node, State::Connecting(attempt));
    Ok(())
}

/// Whether to ask a master that has lost writes not to overwrite them. A cluster elects instead.
fn keeps_history(node: &Node) -> bool {
    let is_data_from_it = node.replication.upstream.as_ref().is_some_and(|it| it.is_data_from_it);
    let has_keys = node.data.keyspace().total_len() > 0;
    node.settings.replica_keep_history && node.cluster.is_none() && is_data_from_it && has_keys
}

fn begin(node: &mut Node, Synced { socket, unread, beginning }: Synced) -> io::Result<()> {
    match beginning {
        // The place was offered only so that a master that has lost it would say so.
        Beginning::Continued { .. } if node.replication.history.is_inexact => {
            node.replication.upstream.iter_mut().for_each(|it| it.wants_snapshot = true);
            return connect(node);
        }
        Beginning::Continued { new_id } => {
            tracing::info!(
                offset = node.replication.history.offset,
                "Partial resync with the master"
            );
            insight::note(node, Happening::PartialSync, None, String::new());
            let offered = node.replication.id_to_offer().to_owned();
            let (id, history) = (new_id.unwrap_or(offered.clone()), &mut node.replication.history);
            if id != history.id {
                history.id = offered;
                history.branch(id);
                master::drop_replicas(node);
            }
        }
        Beginning::Replaced { id, offset, data } => {
            let (db, bytes) = (data.stream_db, data.bytes);
            persistence::install(node, *data).map_err(io::Error::other)?;
            tracing::info!(offset, bytes, "Full resync with the master");
            insight::note(node, Happening::FullSync, None, String::new());
            master::drop_replicas(node);
            let replication = &mut node.replication;
            replication.upstream.iter_mut().for_each(|it| it.backoff.note_snapshot(&id));
            replication.history.restart(id, offset);
            (replication.backlog, replication.stream_db) = (Some(Backlog::starting_at(offset)), db);
            replication.counters.bytes_in += bytes;
        }
    }
    let link = MasterLink::open(node, socket, unread)?;
    set_state(node, State::Linked(Box::new(link)));
    if let Some(upstream) = &mut node.replication.upstream {
        (upstream.is_data_from_it, upstream.last_failure) = (true, String::new());
    }
    node.net.wake_at(node.clock.now());
    failover::end(node);
    Ok(())
}

fn fail(node: &mut Node, cause: &str) {
    let (now, has_diverged) = (node.clock.now(), has_diverged(node));
    let Some(upstream) = &mut node.replication.upstream else { return };
    // It may quote the master, and is shown on a line of `INFO`.
    let cause = &cause.replace(char::is_control, " ");
    if upstream.last_failure != *cause {
        upstream.last_failure = cause.into();
        tracing::warn!(cause, "No link to the master");
    }
    upstream.wants_file ^= upstream.snapshot_bytes().is_some();
    let (is_failed_sync, usual_delay) = match &upstream.state {
        State::Linked(link) => {
            upstream.down_since = Some(now);
            (upstream.backoff.end_link(now - link.opened) || has_diverged, Duration::ZERO)
        }
        _ if upstream.is_ahead_of_master() => (false, LONG_RETRY_DELAY),
        _ => (upstream.snapshot_bytes().is_some() || cause.contains(NO_SNAPSHOT), RETRY_DELAY),
    };
    let until = now + if is_failed_sync { upstream.backoff.fail() } else { usual_delay };
    node.replication.counters.failed_syncs += u64::from(is_failed_sync);
    set_state(node, State::Idle { until });
    node.net.wake_at(until);
    failover::abort(node, cause);
}

fn set_state(node: &mut Node, state: State) {
    let old = node.replication.upstream.as_mut().map(|it| std::mem::replace(&mut it.state, state));
    if let Some(State::Linked(link)) = old {
        link::close(node, *link);
    }
}
