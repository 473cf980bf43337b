//! What is known of each data server and each other sentinel.

use slotmesh_protocol::topology::{Address, Epoch, NodeId};

use crate::context::Context;
use crate::effect::Millis;
use crate::health::Health;
use crate::link::{MemberLink, Question};
use crate::report::{Replication, Role};

/// What servers and sentinels have in common.
pub(crate) struct Member {
    pub address: Address,
    pub link: MemberLink,
    pub health: Health,
    pub greeted_at: Option<Millis>,
}

impl Member {
    fn new(address: Address, now: Millis) -> Self {
        Self { address, link: MemberLink::default(), health: Health::new(now), greeted_at: None }
    }

    pub fn is_reachable(&self) -> bool {
        self.link.is_open() && !self.health.is_down()
    }
}

/// A master or a replica.
pub(crate) struct Server {
    pub member: Member,
    /// A separate link for hello messages. A master that pauses writes also blocks `PUBLISH`, and a
    /// `PING` queued behind that would make the master seem dead.
    pub publisher: MemberLink,
    pub subscription: MemberLink,
    pub run_id: String,
    pub role: Role,
    pub role_since: Millis,
    /// What it last reported while it was a replica.
    pub replication: Replication,
    /// Since when it has had this role and master, under the group's present configuration.
    pub settled_since: Millis,
    /// The replicas that it lists.
    pub replicas: Vec<Address>,
    pub is_handing_over: bool,
    pub has_keys: bool,
    pub uptime_ms: Option<Millis>,
    pub info_asked_at: Option<Millis>,
    /// When the `INFO` that was last answered had been asked for.
    pub reported_at: Option<Millis>,
    /// Whether it has restarted under the group's present configuration.
    pub has_restarted: bool,
    /// When it was seen to have restarted, until it has loaded its data.
    pub loading_since: Option<Millis>,
    pub repointing: Repointing,
    /// When its clients are to be disconnected.
    pub evict_at: Option<Millis>,
}

/// How far a replica is in following the one that was promoted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repointing {
    NotTold,
    Told(Millis),
    Syncing,
    Done,
}

impl Server {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            member: Member::new(address, now),
            publisher: MemberLink::default(),
            subscription: MemberLink::default(),
            run_id: String::new(),
            role,
            role_since: now,
            replication: Replication::default(),
            settled_since: now,
            replicas: Vec::new(),
            is_handing_over: false,
            has_keys: false,
            uptime_ms: None,
            info_asked_at: None,
            reported_at: None,
            has_restarted: false,
            loading_since: None,
            repointing: Repointing::NotTold,
            evict_at: None,
        }
    }

    /// Clears the state that applied only under the previous master.
    pub fn begin_configuration(&mut self, now: Millis) {
        (self.settled_since, self.repointing) = (now, Repointing::NotTold);
        (self.has_restarted, self.loading_since) = (false, None);
        (self.info_asked_at, self.member.greeted_at) = (None, None);
        if self.role == Role::Master {
            self.replication = Replication::default();
        }
    }

    pub fn follows(&self, cx: &Context, master: &Address) -> bool {
        self.role == Role::Replica
            && self.replication.master.as_ref().is_some_and(|own| cx.is_same(own, master))
    }

    pub fn has_reported_within(&self, cx: &Context, span: Millis) -> bool {
        self.reported_at.is_some_and(|at| cx.since(at) <= span)
    }

    pub fn ask_for_info(&mut self, cx: &mut Context) {
        self.info_asked_at = Some(cx.now);
        self.member.link.ask(cx, Question::Info, &["INFO"]);
    }

    /// Makes it a replica of `master`, or with `None` a master.
    pub fn replicate(&mut self, cx: &mut Context, master: Option<&Address>) {
        // Redis's ACL recipe for sentinels allows the command under its old name only.
        let (link, order) = (&mut self.member.link, Question::Order("SLAVEOF"));
        if let Some(Address { host, port }) = master.map(|master| cx.shown(master)) {
            link.ask(cx, order, &["SLAVEOF", &host, &port.to_string()]);
        } else {
            // In a transaction, a replica that has diverged since its last `INFO` refuses.
            link.ask(cx, Question::Courtesy, &["MULTI"]);
            link.ask(cx, order, &["SLAVEOF", "NO", "ONE"]);
            link.ask(cx, Question::Promotion, &["EXEC"]);
        }
        self.keep_role(cx);
        self.evict_clients(cx);
        self.ask_for_info(cx);
    }

    /// Sends `CONFIG REWRITE`, so that the server keeps its role across a restart.
    pub fn keep_role(&mut self, cx: &mut Context) {
        self.member.link.ask(cx, Question::Courtesy, &["CONFIG", "REWRITE"]);
    }

    /// Disconnects its clients, which makes them ask a sentinel again.
    pub fn evict_clients(&mut self, cx: &mut Context) {
        for kind in ["normal", "pubsub"] {
            let words = ["CLIENT", "KILL", "TYPE", kind];
            self.member.link.ask(cx, Question::Order("CLIENT KILL"), &words);
        }
    }

    pub fn disconnect(&mut self, cx: &mut Context) {
        for link in [&mut self.member.link, &mut self.publisher, &mut self.subscription] {
            link.close(cx);
        }
    }
}

/// A sentinel's last vote. Only the epoch survives a restart, not the candidate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Vote {
    pub epoch: Epoch,
    pub leader: Option<NodeId>,
}

/// Another sentinel.
pub(crate) struct Peer {
    pub id: NodeId,
    pub member: Member,
    pub heard_at: Millis,
    pub asked_at: Option<Millis>,
    /// When it last said that the master is down, unless it has since said otherwise.
    pub said_down_at: Option<Millis>,
    pub vote: Vote,
}

impl Peer {
    pub fn new(id: NodeId, address: Address, now: Millis) -> Self {
        let member = Member::new(address, now);
        Self {
            id,
            member,
            heard_at: now,
            asked_at: None,
            said_down_at: None,
            vote: Vote::default(),
        }
    }

    pub fn forget_opinion(&mut self) {
        (self.said_down_at, self.asked_at) = (None, None);
    }
}
