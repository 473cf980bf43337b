//! What the threads have in common. A forwarded request writes to none of it but its own counters.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use arc_swap::ArcSwap;
use slotmesh_config::ProxySettings;
use slotmesh_host::random;
use slotmesh_host::time;
use slotmesh_protocol::descriptors::Descriptors;
use slotmesh_protocol::tls::Tls;
use tokio::sync::watch;

use crate::access::Access;
use crate::control::Catalog;
use crate::feeds::Addresses;
use crate::metrics::{AcceptCounters, Counters, Reloads};
use crate::routes::Routes;
use crate::traffic::History;
use crate::worker::{Mailbox, Worker};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Serving,
    /// It drains, and nobody accepts on its ports.
    Stopping,
    /// It drains, and a successor accepts on its ports.
    Replaced,
}

pub(crate) struct Shared {
    /// Workers keep a copy, in [`Worker::settings`].
    pub(crate) settings: watch::Sender<Arc<ProxySettings>>,
    /// The same as the file and flags last gave them, without what `CONFIG SET` has changed.
    pub(crate) loaded_settings: ArcSwap<ProxySettings>,
    pub(crate) reloads: Reloads,
    phase: watch::Sender<Phase>,
    pub(crate) descriptors: Descriptors,
    /// `None` if no setting asks for TLS.
    pub(crate) tls: Option<Tls>,
    pub(crate) started: Instant,
    /// Random. Added to client IDs, it makes session IDs that differ between proxies.
    pub(crate) instance: u64,
    pub(crate) routes: ArcSwap<Routes>,
    /// Signalled by a worker that suspects the routes to be out of date.
    pub(crate) doubt: watch::Sender<()>,
    pub(crate) catalog: Catalog,
    pub(crate) access: Access,
    /// One for each worker.
    pub(crate) mailboxes: Vec<Mailbox>,
    /// One for each worker.
    pub(crate) counters: Vec<Arc<Counters>>,
    pub(crate) accepts: AcceptCounters,
    pub(crate) history: History,
    pub(crate) clients: AtomicUsize,
    /// How many clients are in `MONITOR`.
    pub(crate) monitors: AtomicUsize,
    pub(crate) addresses: Addresses,
}

impl Shared {
    pub(crate) fn new(
        settings: ProxySettings,
        descriptors: Descriptors,
        tls: Option<Tls>,
        mailboxes: Vec<Mailbox>,
    ) -> Shared {
        let settings = Arc::new(settings);
        Shared {
            access: Access::new(settings.clone()),
            loaded_settings: ArcSwap::new(settings.clone()),
            settings: watch::Sender::new(settings),
            reloads: Reloads::default(),
            phase: watch::Sender::new(Phase::Serving),
            descriptors,
            tls,
            started: time::now(),
            instance: random::seed().unwrap_or_else(|_| random::generator().u64(..)) >> 1,
            routes: ArcSwap::default(),
            doubt: watch::Sender::new(()),
            catalog: Catalog::default(),
            counters: mailboxes.iter().map(|_| Arc::default()).collect(),
            mailboxes,
            accepts: AcceptCounters::default(),
            history: History::default(),
            clients: AtomicUsize::new(0),
            monitors: AtomicUsize::new(0),
            addresses: Addresses::default(),
        }
    }

    /// The settings as they are now. This takes a lock, so it is not for a request's path.
    pub(crate) fn settings(&self) -> Arc<ProxySettings> {
        self.settings.borrow().clone()
    }

    pub(crate) fn change_settings(&self, change: impl FnOnce(&mut Arc<ProxySettings>)) {
        self.settings.send_modify(change);
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::adopt_settings));
    }

    /// For a new connection to a node or sentinel.
    pub(crate) fn backend_tls(&self) -> Option<&Tls> {
        self.tls.as_ref().filter(|_| self.settings().tls_backend)
    }

    pub(crate) fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    /// Only the first call counts.
    pub(crate) fn leave_service(&self, next: Phase) {
        self.phase
            .send_modify(|phase| *phase = if *phase == Phase::Serving { next } else { *phase });
    }

    pub(crate) async fn end_of_service(&self) -> Phase {
        let mut phases = self.phase.subscribe();
        phases.wait_for(|phase| *phase != Phase::Serving).await.map_or(Phase::Stopping, |it| *it)
    }

    /// The mailbox of the worker that serves, or would serve, the client with this ID.
    pub(crate) fn mailbox_of(&self, client_id: u64) -> &Mailbox {
        &self.mailboxes[(client_id % self.mailboxes.len() as u64) as usize]
    }

    pub(crate) fn publish(&self, routes: Routes) {
        // First, so that no request is routed before it can be judged.
        self.review_users(&routes);
        self.routes.store(Arc::new(routes));
        self.mailboxes.iter().for_each(|mailbox| mailbox.post(Worker::adopt_routes));
    }

    /// The command that logs in to a node, if one is needed.
    pub(crate) fn login(&self) -> Option<Vec<Vec<u8>>> {
        let settings = self.settings();
        let password = settings.backend_password.as_deref()?;
        let words = [Some("AUTH"), settings.backend_user.as_deref(), Some(password)];
        Some(words.into_iter().flatten().map(Vec::from).collect())
    }
}
