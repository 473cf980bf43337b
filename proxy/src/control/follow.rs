//! Runs a watcher for each seed and member, and publishes a new table when their news calls for one.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use slotmesh_net::task::{self, Task};
use slotmesh_protocol::topology::Address;
use tokio::sync::mpsc;

use super::addresses;
use super::catalog::equip;
use super::membership::{Membership, Undecided};
use super::merge::{self, Survey};
use super::watcher::{News, Watcher};
use crate::routes::{Occupant, Role, Routes};
use crate::shared::Shared;

/// Watchers wait when this much news is unread.
const MAX_UNREAD_NEWS: usize = 64;
/// How long a new proxy waits for silent seeds that could outvote those that have answered.
const SEED_PATIENCE: Duration = Duration::from_millis(250);

struct Follower {
    shared: Arc<Shared>,
    seeds: Vec<Address>,
    members: Vec<Address>,
    survey: Survey,
    membership: Membership,
    /// Whether the log has said that the seeds are of different clusters.
    is_tied: bool,
    watchers: BTreeMap<Address, Task>,
    news: mpsc::Sender<News>,
}

pub(super) async fn follow(shared: Arc<Shared>) {
    let (news, mut inbox) = mpsc::channel(MAX_UNREAD_NEWS);
    let mut reloads = shared.settings.subscribe();
    let seeds = addresses(&shared.settings().seeds);
    let (members, survey, membership, is_tied, watchers) = Default::default();
    let mut follower =
        Follower { shared, seeds, members, survey, membership, is_tied, watchers, news };
    follower.watch();
    let (mut batch, mut patience) = (Vec::new(), pin!(task::sleep(SEED_PATIENCE)));
    loop {
        tokio::select! {
            biased;
            () = &mut patience, if !follower.membership.has_waited => {
                follower.membership.has_waited = true;
            }
            _ = reloads.changed() => {
                follower.seeds = addresses(&follower.shared.settings().seeds);
                follower.watch();
            }
            _ = inbox.recv_many(&mut batch, MAX_UNREAD_NEWS) => {
                batch.drain(..).for_each(|news| follower.note(news));
            }
        }
        let current = follower.shared.routes.load_full();
        let Some(routes) = follower.next_routes(&current) else { continue };
        follower.membership.remember(&routes, &follower.survey, &follower.seeds);
        if routes != *current {
            install(&follower.shared, routes, &current).await;
        }
    }
}

impl Follower {
    fn note(&mut self, (address, report): News) {
        let Some(known) = self.survey.get_mut(&address) else { return };
        match &report {
            Ok(report) if report.topology.is_none() && self.seeds.len() > 1 => {
                tracing::warn!("{address} is not in cluster mode, so it must be the only seed");
            }
            Ok(report) => {
                if !known.tried
                    && self.seeds.contains(&address)
                    && report.topology.as_ref().is_some_and(|view| self.membership.excludes(view))
                {
                    tracing::warn!(
                        "seed {address} is of another cluster, which the proxy turns to only after \
                         a restart, or once no node of its own answers"
                    );
                }
                known.traits = Some(report.traits);
            }
            Err(reason) if known.report.is_some() || !known.tried => {
                tracing::warn!("node {address} does not answer: {reason}");
            }
            Err(_) => {}
        }
        (known.report, known.tried) = (report.ok(), true);
    }

    /// The table that the news adds up to, unless it is too early to say.
    fn next_routes(&mut self, current: &Routes) -> Option<Routes> {
        if let [seed] = &self.seeds[..]
            && current.members().all(|backend| backend.node.is_none())
            && let Some(report) = &self.survey.get(seed)?.report
            && report.topology.is_none()
        {
            return Some(merge::standalone_routes(seed, report.traits, current));
        }
        let views = self.membership.own_views(&self.survey, &self.seeds);
        let was_tied = std::mem::replace(&mut self.is_tied, views == Err(Undecided::Tied));
        if self.is_tied && !was_tied {
            tracing::warn!("the seeds are of different clusters, so the proxy serves none of them");
        }
        let lines = merge::best_lines(&views.unwrap_or_default());
        if lines.is_empty() {
            return Some(merge::unanswered(&self.survey, current));
        }
        self.members = lines.iter().map(|line| line.address.clone()).collect();
        self.watch();
        // How to speak to a master is known only once it has been tried.
        let mut owners = lines.iter().filter(|line| !line.slots.is_empty());
        let all_tried = owners.all(|line| self.survey[&line.address].tried);
        all_tried.then(|| merge::cluster_routes(&lines, &self.survey, current))
    }

    /// Watches the seeds and the members, and no others.
    fn watch(&mut self) {
        let wanted = || self.seeds.iter().chain(&self.members);
        let unwanted = |address: &Address, _: &mut _| !wanted().any(|kept| kept == address);
        for (address, watcher) in self.watchers.extract_if(.., unwanted) {
            watcher.abort();
            self.survey.remove(&address);
        }
        for address in wanted() {
            self.survey.entry(address.clone()).or_default();
            self.watchers.entry(address.clone()).or_insert_with(|| {
                let watcher = Watcher::new(address.clone(), self.shared.clone(), self.news.clone());
                task::spawn(watcher.run())
            });
        }
    }
}

/// Publishes a table, and gives the scripts and functions to nodes that are new to their role.
pub(super) async fn install(shared: &Arc<Shared>, routes: Routes, current: &Routes) {
    for backend in routes.members().filter(|backend| backend.occupant == Occupant::Stranger) {
        let before = current.backends.get(backend.id.index());
        if before.is_none_or(|before| before.occupant != Occupant::Stranger) {
            tracing::warn!(
                "another server answers at {}, so the proxy sends nothing there. If the cluster \
                 was made anew, restart the proxy",
                backend.address
            );
        }
    }
    let mut equipping = Vec::new();
    for backend in routes.members().filter(|backend| backend.healthy) {
        let before = current.backends.get(backend.id.index());
        if before.is_some_and(|before| before.healthy && before.role == backend.role) {
            continue;
        }
        if matches!(backend.role, Role::Owner(_)) {
            tracing::info!("node {} is a master", backend.address);
        }
        equipping.push(task::spawn(equip(backend.id, routes.clone(), shared.clone())));
    }
    // At the start nobody waits yet, and a client's first commands must not race with this.
    if !current.is_known() {
        for job in equipping {
            job.end().await;
        }
    }
    shared.publish(routes);
}
