//! Asks one node for its state, again and again, so that a frozen node delays no other.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotmesh_protocol::clock::unix_ms;
use slotmesh_protocol::topology::{Address, Node, NodeId, Topology};
use tokio::sync::watch;
use tokio::task::AbortHandle;

use super::journal::Journal;
use super::proxies::{Announcement, metrics_address};
use super::traffic::Totals;
use slotmesh_operations::member::{Access, Info, Member, MemberError};
use slotmesh_operations::refusal::WriteRefusal;
use slotmesh_operations::{MoveRecord, moves_of};

/// The least time between two readings of a node's histograms.
const TOTALS_INTERVAL: Duration = Duration::from_millis(900);

/// What a node said of itself and of the others.
pub(super) struct Report {
    pub at_ms: u64,
    pub topology: Topology,
    pub myself: Node,
    /// It is not a member, so it was asked nothing more, and the fields below are empty.
    pub is_outsider: bool,
    pub info: Info,
    /// `None` on a replica.
    pub refusal: Option<WriteRefusal>,
    pub metrics: Option<SocketAddr>,
    pub totals: Arc<Totals>,
    /// `None` from a stock node, which also knows of no proxies and no whole moves.
    pub journal: Option<Journal>,
    pub proxies: Vec<Announcement>,
    /// The running moves that it is the source of.
    pub moves: Vec<MoveRecord>,
}

impl Report {
    pub fn of_outsider(topology: Topology, myself: Node) -> Self {
        let (info, refusal, metrics, totals, journal, proxies, moves) = Default::default();
        let (at_ms, is_outsider) = (unix_ms(), true);
        Report {
            at_ms,
            topology,
            myself,
            is_outsider,
            info,
            refusal,
            metrics,
            totals,
            journal,
            proxies,
            moves,
        }
    }
}

/// The IDs of the cluster's members, or `None` until the dashboard knows which cluster is meant.
pub(super) type MemberIds = Option<BTreeSet<NodeId>>;

/// The latest report, or why there is none.
pub(super) type Outcome = Result<Arc<Report>, String>;

/// The task that polls one address, until this is dropped.
pub(super) struct Poller {
    latest: watch::Receiver<Option<Outcome>>,
    task: AbortHandle,
}

impl Poller {
    pub fn start(
        address: Address,
        access: Access,
        interval: Duration,
        members: watch::Receiver<MemberIds>,
    ) -> Self {
        let (sender, latest) = watch::channel(None);
        let task = tokio::spawn(async move {
            loop {
                let Err(error) = follow(&address, &access, interval, &members, &sender).await;
                sender.send_replace(Some(Err(error.problem)));
                tokio::time::sleep(interval).await;
            }
        });
        Self { latest, task: task.abort_handle() }
    }

    /// `None` until the first attempt has ended.
    pub fn latest(&self) -> Option<Outcome> {
        self.latest.borrow().clone()
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Polls for as long as one connection lasts.
async fn follow(
    address: &Address,
    access: &Access,
    interval: Duration,
    members: &watch::Receiver<MemberIds>,
    latest: &watch::Sender<Option<Outcome>>,
) -> Result<std::convert::Infallible, MemberError> {
    let mut member = Member::connect(address, access).await?;
    let (connected, mut totals_due) = (Instant::now(), Instant::now());
    let (connected_ms, mut totals) = (unix_ms(), Arc::default());
    let (mut journal, mut moves) = (Journal::default(), Vec::new());
    loop {
        // This names the node too. An outsider's view serves only to recognise a rebuilt cluster.
        let (topology, myself) = member.topology().await?;
        if members.borrow().as_ref().is_some_and(|ids| !ids.contains(&myself.id)) {
            latest.send_replace(Some(Ok(Arc::new(Report::of_outsider(topology, myself)))));
            tokio::time::sleep(interval).await;
            continue;
        }
        let (info, at_ms) = (member.info().await?, unix_ms());
        let refusal =
            if myself.is_master() { WriteRefusal::of(&mut member, &info).await? } else { None };
        if Instant::now() >= totals_due {
            let histograms = member.call(&["LATENCY", "HISTOGRAM"]).await?;
            let at_ms = connected_ms + connected.elapsed().as_millis() as u64;
            totals = Arc::new(Totals::of_node(&info, &histograms, at_ms));
            totals_due = Instant::now() + TOTALS_INTERVAL;
        }
        // Read after the topology, the journal explains all that the topology shows.
        let news = if info.is_slotmesh() { journal.catch_up(&mut member).await? } else { None };
        let mut proxies = Vec::new();
        if let Some(news) = news {
            let reply = member.call(&["MESH", "PROXIES"]).await?;
            let rows = reply.as_array().unwrap_or_default().iter();
            proxies.extend(rows.filter_map(|row| Announcement::parse(row, member.ip(), unix_ms())));
            // A move begins with an entry.
            if news > 0 || !moves.is_empty() {
                moves = moves_of(&mut member).await?;
                moves.retain(|it| it.source == myself.id && !it.has_ended());
            }
        }
        latest.send_replace(Some(Ok(Arc::new(Report {
            metrics: metrics_address(&info, member.ip()),
            totals: Arc::clone(&totals),
            journal: news.map(|_| journal.clone()),
            moves: moves.clone(),
            at_ms,
            is_outsider: false,
            refusal,
            topology,
            myself,
            info,
            proxies,
        }))));
        tokio::time::sleep(interval).await;
    }
}
