//! Watches the cluster: a task per node gathers reports, and each tick merges the latest ones.

mod changes;
#[cfg(test)]
mod fixture;
mod health;
mod history;
mod journal;
mod membership;
mod merge;
mod narrator;
mod poller;
mod proxies;
mod timeline;
mod traffic;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use health::{Health, Level};
pub(crate) use history::SAMPLE_INTERVAL_MS;
use history::{History, NodeMeters};
use membership::{Membership, has_address};
use merge::Reports;
use narrator::Narrator;
use poller::{MemberIds, Poller};
use proxies::Proxies;
use slotmesh_config::DashboardSettings;
use slotmesh_protocol::clock::unix_ms;
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::Address;
pub(crate) use timeline::{Change, Kind, Severity, Timeline};
use tokio::sync::{mpsc, watch};
pub(crate) use traffic::rounded;
pub(crate) use view::{ClusterView, NodeView, Role, State};

use slotmesh_operations::member::Access;

/// The most nodes that are polled, whatever a node claims to know.
const MAX_NODES: usize = 2000;
/// Events from outside that wait for the next tick.
const MAX_NOTES: usize = 256;
/// How often to look while there is nothing to show yet.
const FIRST_LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// All that the dashboard knows at one moment.
#[derive(Default)]
pub(crate) struct Picture {
    pub cluster: ClusterView,
    pub timeline: Arc<Timeline>,
    pub history: Arc<History>,
}

/// The latest picture, and word of each new one.
pub(crate) type Pictures = watch::Receiver<Arc<Picture>>;

pub(crate) struct Observer {
    access: Access,
    interval: Duration,
    pollers: BTreeMap<Address, Poller>,
    membership: Membership,
    member_ids: watch::Sender<MemberIds>,
    proxies: Proxies,
    meters: NodeMeters,
    history: Arc<History>,
    narrator: Narrator,
    notes: (mpsc::Sender<Change>, mpsc::Receiver<Change>),
    timeline: Arc<Timeline>,
    published: watch::Sender<Arc<Picture>>,
}

impl Observer {
    pub fn new(settings: &DashboardSettings, tls: Option<Tls>) -> Self {
        let seeds = settings.seeds.iter().filter_map(|seed| Address::parse(seed)).collect();
        Self {
            access: Access {
                user: settings.node_user.clone(),
                password: settings.node_password.clone(),
                tls,
                timeout: settings.poll_timeout,
            },
            interval: settings.poll_interval,
            pollers: BTreeMap::new(),
            membership: Membership::new(seeds),
            member_ids: watch::Sender::default(),
            proxies: Proxies::default(),
            meters: NodeMeters::default(),
            history: Arc::default(),
            narrator: Narrator::default(),
            notes: mpsc::channel(MAX_NOTES),
            timeline: Arc::default(),
            published: watch::Sender::default(),
        }
    }

    pub fn pictures(&self) -> Pictures {
        self.published.subscribe()
    }

    pub fn access(&self) -> Access {
        self.access.clone()
    }

    /// Takes events for the timeline that no node knows of.
    pub fn notes(&self) -> mpsc::Sender<Change> {
        self.notes.0.clone()
    }

    pub async fn run(mut self) {
        loop {
            self.tick();
            let is_first_look = self.published.borrow().cluster.health.level == Level::Starting;
            tokio::time::sleep(if is_first_look { FIRST_LOOK_INTERVAL } else { self.interval })
                .await;
        }
    }

    fn tick(&mut self) {
        let outcomes = self
            .pollers
            .iter()
            .filter_map(|(address, poller)| Some((address.clone(), poller.latest()?)))
            .collect();
        let (mut cluster, reports) = merge::merge(&mut self.membership, &outcomes);
        self.follow_members();
        let previous = self.published.borrow().clone();
        // The first picture waits until every node has answered or failed to, or it would be wrong.
        let all_tried = self.pollers.keys().all(|address| outcomes.contains_key(address));
        if previous.cluster.health.level == Level::Starting && !all_tried {
            return;
        }
        self.membership.is_settled = true;
        self.member_ids.send_replace(self.membership.ids());
        cluster.observed_at_ms = unix_ms();
        cluster.poll_interval_ms = self.interval.as_millis() as u64;
        self.measure(&mut cluster, &reports);
        for node in cluster.nodes.iter_mut().filter(|node| node.stats.is_none()) {
            let known = previous.cluster.node(&node.id);
            // Prometheus would take a stranger's metrics for this node's.
            node.metrics_addr =
                known.filter(|_| !node.replaced).and_then(|it| it.metrics_addr.clone());
            node.last_seen_ms = known.and_then(|it| it.last_seen_ms);
        }
        cluster.health = Health::of(&cluster);
        let mut changes = self.narrator.tell(&previous.cluster, &cluster, &reports);
        changes.extend(std::iter::from_fn(|| self.notes.1.try_recv().ok()));
        changes.sort_by_key(|change| change.at_ms.unwrap_or(u64::MAX));
        if !changes.is_empty() {
            Arc::make_mut(&mut self.timeline).record(changes, &cluster);
        }
        let (timeline, history) = (self.timeline.clone(), self.history.clone());
        self.published.send_replace(Arc::new(Picture { cluster, timeline, history }));
    }

    /// Adds the proxies and the rates to a view, and the view to the history when that is due.
    fn measure(&mut self, cluster: &mut ClusterView, reports: &Reports) {
        self.proxies.listen(reports, cluster.observed_at_ms, cluster.poll_interval_ms);
        if self.history.is_due(cluster.observed_at_ms) {
            let (nodes, proxies) = (self.meters.advance(reports, cluster), self.proxies.advance());
            Arc::make_mut(&mut self.history).record(cluster, nodes, proxies);
        }
        cluster.proxies = self.proxies.views();
        for node in &mut cluster.nodes {
            if let Some(stats) = &mut node.stats {
                stats.requests_per_second = self.meters.requests_per_second(&node.id);
            }
        }
    }

    /// Polls the seeds and the members, and nobody else.
    fn follow_members(&mut self) {
        let Membership { seeds, members, .. } = &self.membership;
        let members = members.nodes.iter().filter(|node| has_address(node));
        let wanted = seeds.iter().chain(members.map(|node| &node.address)).take(MAX_NODES);
        let mut old = std::mem::take(&mut self.pollers);
        for address in wanted {
            let start = || {
                let (access, ids) = (self.access.clone(), self.member_ids.subscribe());
                Poller::start(address.clone(), access, self.interval, ids)
            };
            self.pollers
                .entry(address.clone())
                .or_insert_with(|| old.remove(address).unwrap_or_else(start));
        }
    }
}
