//! Watches the cluster: a task per node gathers reports, and each tick merges the latest ones.

#[cfg(test)]
mod fixture;
mod health;
mod merge;
mod poller;
mod timeline;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub(crate) use health::{Health, Level};
use poller::Poller;
use slotmesh_config::DashboardSettings;
use slotmesh_protocol::topology::{Address, Topology};
pub(crate) use timeline::Timeline;
use tokio::sync::watch;
pub(crate) use view::{ClusterView, NodeView, Role, State};

use crate::member::Access;

/// The most nodes that are polled, whatever a node claims to know.
const MAX_NODES: usize = 2000;
/// How often to look while there is nothing to show yet.
const FIRST_LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// All that the dashboard knows at one moment.
#[derive(Default)]
pub(crate) struct Picture {
    pub cluster: ClusterView,
    pub timeline: Arc<Timeline>,
}

/// The latest picture, and word of each new one.
pub(crate) type Pictures = watch::Receiver<Arc<Picture>>;

pub(crate) struct Observer {
    seeds: Vec<Address>,
    access: Access,
    interval: Duration,
    pollers: BTreeMap<Address, Poller>,
    /// The members as last known, which outlasts a time when none answers.
    members: Topology,
    timeline: Arc<Timeline>,
    published: watch::Sender<Arc<Picture>>,
}

impl Observer {
    pub fn new(settings: &DashboardSettings) -> Self {
        Self {
            seeds: settings.seeds.iter().filter_map(|seed| Address::parse(seed)).collect(),
            access: Access {
                password: settings.node_password.clone(),
                timeout: settings.poll_timeout,
            },
            interval: settings.poll_interval,
            pollers: BTreeMap::new(),
            members: Topology::default(),
            timeline: Arc::default(),
            published: watch::Sender::default(),
        }
    }

    pub fn pictures(&self) -> Pictures {
        self.published.subscribe()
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
        let mut cluster = merge::merge(&mut self.members, &outcomes);
        self.follow_members();
        let previous = self.published.borrow().clone();
        // The first picture waits until every node has answered or failed to, or it would be wrong.
        let all_tried = self.pollers.keys().all(|address| outcomes.contains_key(address));
        if previous.cluster.health.level == Level::Starting && !all_tried {
            return;
        }
        cluster.observed_at_ms = unix_ms();
        cluster.poll_interval_ms = self.interval.as_millis() as u64;
        cluster.health = Health::of(&cluster);
        let changes = timeline::changes(&previous.cluster, &cluster);
        if !changes.is_empty() {
            Arc::make_mut(&mut self.timeline).record(changes, &cluster);
        }
        self.published.send_replace(Arc::new(Picture { cluster, timeline: self.timeline.clone() }));
    }

    /// Polls the seeds and the members, and nobody else.
    fn follow_members(&mut self) {
        let members = self.members.nodes.iter().filter(|node| node.is_addressable());
        let wanted = self.seeds.iter().chain(members.map(|node| &node.address)).take(MAX_NODES);
        let mut old = std::mem::take(&mut self.pollers);
        for address in wanted {
            let start = || Poller::start(address.clone(), self.access.clone(), self.interval);
            self.pollers
                .entry(address.clone())
                .or_insert_with(|| old.remove(address).unwrap_or_else(start));
        }
    }
}

fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
