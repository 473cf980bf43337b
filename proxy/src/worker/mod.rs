//! A worker thread's state and loop.
//!
//! A turn has four phases: read the nodes' answers, take up the clients' requests, write to the
//! nodes, write to the clients. So the small requests or replies that a turn has for a socket go in
//! one write. A large one is written by itself from where it lies, to save copying it, and a large
//! reply as soon as it has come. Apart from that, code elsewhere never writes to or removes a client
//! or link, but marks it for its phase.

mod clients;
mod drain;
mod limits;
mod mail;
mod total;
mod upkeep;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use mail::Mailbox;
use slab::Slab;
use slotmesh_config::ProxySettings;
use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_host::time;
use slotmesh_net::poll::{Event, Poll, Token};
use slotmesh_protocol::pace::Pace;
use slotmesh_protocol::resp::RequestLimits;

use crate::access::Directory;
use crate::buffer::{Buffer, Pool};
use crate::clock::Moment;
use crate::feeds::Tracker;
use crate::forward::Gather;
use crate::link::{LinkKey, Links};
use crate::metrics::Counters;
use crate::routes::Routes;
use crate::session::{ClientKey, Session};
use crate::shared::Shared;

const WAKER: Token = Token(usize::MAX);
pub(crate) const MAX_EVENTS_PER_TURN: usize = 1024;

fn client_token(client: ClientKey) -> Token {
    Token(client * 2)
}

pub(crate) fn link_token(link: LinkKey) -> Token {
    Token(link.0 * 2 + 1)
}

fn request_limits(settings: &ProxySettings) -> RequestLimits {
    RequestLimits {
        max_bulk_bytes: settings.max_bulk_size,
        max_request_bytes: settings.max_request_size,
        ..RequestLimits::default()
    }
}

/// Memory for reuse, by purpose, as the purposes differ in size.
#[derive(Default)]
pub(crate) struct Pools {
    pub(crate) input: Pool,
    pub(crate) output: Pool,
    pub(crate) replies: Pool,
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    pub(crate) gathers: Vec<Box<Gather>>,
}

pub(crate) struct Worker {
    pub(crate) index: usize,
    pub(crate) shared: Arc<Shared>,
    pub(crate) settings: Arc<ProxySettings>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) routes: Arc<Routes>,
    pub(crate) users: Arc<Directory>,
    pub(crate) limits: RequestLimits,
    pub(crate) poll: Poll,
    pub(crate) now: Moment,
    pub(crate) sessions: Slab<Session>,
    pub(crate) clients_by_id: HashMap<u64, ClientKey>,
    pub(crate) links: Links,
    pub(crate) pools: Pools,
    pub(crate) tracker: Tracker,
    /// What monitors are to be sent in this turn.
    pub(crate) monitor_lines: Vec<(ClientKey, Arc<[u8]>)>,
    /// Hashes of the scripts that were lately sent to every node.
    pub(crate) spread_scripts: HashSet<u64>,
    /// The clients that have something to do in this turn.
    pub(crate) touched: Vec<ClientKey>,
    /// The input whose requests are being taken up, if links may keep parts of it.
    pub(crate) large_input: Option<Rc<Buffer>>,
    timers: upkeep::Timers,
    drain: Option<drain::Drain>,
    total: total::Total,
    pace: Pace,
}

impl Worker {
    pub(crate) fn new(index: usize, poll: Poll, shared: Arc<Shared>) -> Worker {
        let (now, settings) = (time::now(), shared.settings());
        Worker {
            index,
            counters: shared.counters[index].clone(),
            routes: shared.routes.load_full(),
            users: shared.access.directory(),
            limits: request_limits(&settings),
            poll,
            now: Moment::of(now, shared.started),
            sessions: Slab::new(),
            clients_by_id: HashMap::default(),
            links: Links::default(),
            pools: Pools::default(),
            tracker: Tracker::default(),
            monitor_lines: Vec::new(),
            spread_scripts: HashSet::default(),
            touched: Vec::new(),
            large_input: None,
            pace: Pace::new(now),
            timers: upkeep::Timers::default(),
            drain: None,
            total: total::Total::default(),
            settings,
            shared,
        }
    }

    pub(crate) fn adopt_settings(&mut self) {
        self.settings = self.shared.settings();
        self.limits = request_limits(&self.settings);
        for (_, session) in &mut self.sessions {
            session.order.set_max_window(self.settings.max_pipeline);
        }
    }

    pub(crate) fn run(mut self) {
        let mut events = Vec::with_capacity(MAX_EVENTS_PER_TURN);
        let mut batch = Vec::new();
        while !self.has_drained() {
            let busy = !self.touched.is_empty() || self.links.have_work();
            if !busy {
                self.pace.rest();
            }
            let patience = if busy { Duration::ZERO } else { self.time_to_next_timer() };
            events.clear();
            self.poll.wait(patience, &mut events).expect("cannot wait for sockets");
            self.turn(&events, &mut batch);
        }
    }

    fn turn(&mut self, events: &[Event], batch: &mut Vec<ClientKey>) {
        let now = time::now();
        self.now = Moment::of(now, self.shared.started);
        self.pace.begin_turn(now, Duration::from_micros(self.settings.batch_window_us));
        let mut has_mail = false;
        for event in events {
            match event.token() {
                WAKER => has_mail = true,
                _ => self.note_readiness(event),
            }
        }
        self.read_links();
        if has_mail {
            let errands = self.shared.mailboxes[self.index].collect();
            errands.into_iter().for_each(|errand| errand(self));
        }
        self.send_gathered();
        self.run_timers();

        std::mem::swap(batch, &mut self.touched);
        batch.iter().for_each(|&client| self.serve(client));
        self.write_links();
        batch.drain(..).for_each(|client| self.write_client(client));
        self.enforce_total();
    }

    fn note_readiness(&mut self, event: &Event) {
        let Token(token) = event.token();
        if token % 2 == 1 {
            self.links.note(LinkKey(token / 2), event);
        } else if let Some(session) = self.sessions.get_mut(token / 2) {
            session.readiness.note(event);
            self.touch(token / 2);
        }
    }

    /// Marks a client as having something to do.
    #[inline]
    pub(crate) fn touch(&mut self, client: ClientKey) {
        let session = &mut self.sessions[client];
        session.has_news = true;
        if !std::mem::replace(&mut session.touched, true) {
            self.touched.push(client);
        }
    }
}

/// What is known of a socket from its edge-triggered events.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Readiness {
    pub(crate) readable: bool,
    pub(crate) writable: bool,
    /// The peer has closed its side, so reads must go on until they find the end.
    pub(crate) hung_up: bool,
}

impl Default for Readiness {
    fn default() -> Readiness {
        Readiness { readable: false, writable: true, hung_up: false }
    }
}

impl Readiness {
    pub(crate) fn note(&mut self, event: &Event) {
        self.hung_up |= event.has_ended();
        self.readable |= event.is_readable() || self.hung_up;
        self.writable |= event.is_writable();
    }
}
