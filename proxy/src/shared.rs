//! What the threads have in common. A forwarded request writes to none of it but its own counters.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use arc_swap::ArcSwap;
use slotmesh_config::ProxySettings;
use tokio::sync::watch;

use crate::control::Catalog;
use crate::metrics::{AcceptCounters, Counters};
use crate::routes::Routes;
use crate::worker::{Mailbox, Worker};

pub(crate) struct Shared {
    pub(crate) settings: ProxySettings,
    pub(crate) started: Instant,
    /// Random. Added to client IDs, it makes session IDs that differ between proxies.
    pub(crate) instance: u64,
    pub(crate) routes: ArcSwap<Routes>,
    /// Signalled by a worker that suspects the routes to be out of date.
    pub(crate) doubt: watch::Sender<()>,
    pub(crate) catalog: Catalog,
    /// One for each worker.
    pub(crate) mailboxes: Vec<Mailbox>,
    /// One for each worker.
    pub(crate) counters: Vec<Arc<Counters>>,
    pub(crate) accepts: AcceptCounters,
    pub(crate) clients: AtomicUsize,
    /// How many clients are in `MONITOR`.
    pub(crate) monitors: AtomicUsize,
}

impl Shared {
    pub(crate) fn new(settings: ProxySettings, mailboxes: Vec<Mailbox>) -> Shared {
        Shared {
            settings,
            started: Instant::now(),
            instance: getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)) >> 1,
            routes: ArcSwap::default(),
            doubt: watch::Sender::new(()),
            catalog: Catalog::default(),
            counters: mailboxes.iter().map(|_| Arc::default()).collect(),
            mailboxes,
            accepts: AcceptCounters::default(),
            clients: AtomicUsize::new(0),
            monitors: AtomicUsize::new(0),
        }
    }

    /// The mailbox of the worker that serves, or would serve, the client with this ID.
    pub(crate) fn mailbox_of(&self, client_id: u64) -> &Mailbox {
        &self.mailboxes[(client_id % self.mailboxes.len() as u64) as usize]
    }

    pub(crate) fn publish(&self, routes: Routes) {
        self.routes.store(Arc::new(routes));
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::adopt_routes));
    }

    /// The command that logs in to a node, if one is needed.
    pub(crate) fn login(&self) -> Option<Vec<&[u8]>> {
        let password = self.settings.backend_password.as_deref()?;
        let words = [Some("AUTH"), self.settings.backend_user.as_deref(), Some(password)];
        Some(words.into_iter().flatten().map(str::as_bytes).collect())
    }
}
