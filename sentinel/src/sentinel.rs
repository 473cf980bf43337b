//! The sentinel as a whole: its inputs, its saved state, and TILT mode, in which it takes no action
//! for a while because its own process has stalled.

use std::collections::BTreeMap;
use std::net::IpAddr;

use slotmesh_config::{SentinelState, WatchedMaster};
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::{Epoch, NodeId};

use crate::context::Context;
use crate::effect::{Effect, GroupId, LinkId, Millis};
use crate::group::Group;
use crate::hello::Hello;
use crate::names::Names;

/// How often [`Sentinel::tick`] is to be called.
pub const TICK_MS: Millis = 50;
/// A gap this long between inputs means that this process stalled, so it enters TILT mode.
const TILT_TRIGGER_MS: Millis = 2_000;
const TILT_PERIOD_MS: Millis = 30_000;

/// One sentinel. After each input, save [`Self::unsaved_state`], and then carry out
/// [`Self::take_effects`].
pub struct Sentinel {
    pub(crate) cx: Context,
    pub(crate) groups: BTreeMap<GroupId, Group>,
}

impl Sentinel {
    /// A sentinel that listens on `port` and asks its clients for `password`. All of its
    /// randomness, and its ID if `state` has none, comes from `seed`.
    pub fn new(
        state: &SentinelState,
        port: u16,
        password: Option<String>,
        seed: u64,
        now: Millis,
    ) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let id = state.id.as_ref().and_then(|id| NodeId::parse(id.as_bytes()));
        let epochs = state.masters.iter().flat_map(|it| [it.config_epoch, it.leader_epoch]);
        let cx = Context {
            id: id.unwrap_or_else(|| NodeId::from_random(std::array::from_fn(|_| rng.u8(..)))),
            port,
            password,
            options: state.options.clone(),
            current_epoch: Epoch(epochs.fold(state.current_epoch, u64::max)),
            now,
            tilt_since: None,
            names: Names::default(),
            rng,
            effects: Vec::new(),
            unsaved: true,
            last_serial: 0,
        };
        let mut sentinel = Self { cx, groups: BTreeMap::new() };
        state.masters.iter().for_each(|master| sentinel.watch(master));
        sentinel
    }

    pub fn id(&self) -> NodeId {
        self.cx.id
    }

    pub fn tick(&mut self, now: Millis) {
        self.advance(now);
        if self.cx.tilt_since.take_if(|since| now >= *since + TILT_PERIOD_MS).is_some() {
            self.cx.event("-tilt", "#tilt mode exited");
        }
        self.groups.values_mut().for_each(|group| group.step(&mut self.cx));
        self.cx.names.forget_unused(now);
    }

    pub fn connected(&mut self, now: Millis, link: LinkId, local_ip: IpAddr) {
        self.with_group(now, link, |group, cx| group.link_opened(cx, link, local_ip));
    }

    /// A link has been lost, or could not be made.
    pub fn closed(&mut self, now: Millis, link: LinkId) {
        self.with_group(now, link, |group, cx| group.link_lost(cx, link));
    }

    /// A reply or a pub/sub message has come.
    pub fn received(&mut self, now: Millis, link: LinkId, value: &Value) {
        let hello = self.with_group(now, link, |group, cx| group.receive(cx, link, value));
        hello.flatten().into_iter().for_each(|hello| self.hear(&hello));
    }

    /// A look-up has ended.
    pub fn resolved(&mut self, now: Millis, host: &str, ip: Option<IpAddr>) {
        self.advance(now);
        let is_news = ip.is_some() && ip != self.cx.names.ip(host);
        self.cx.names.learn(host, ip, now);
        if is_news {
            self.groups.values_mut().for_each(|group| group.drop_duplicates(&mut self.cx));
        }
    }

    /// The state, if it differs from what is on disk. Call [`Self::saved`] once it is there.
    /// Until then this sentinel does not count its own vote.
    pub fn unsaved_state(&self) -> Option<SentinelState> {
        self.cx.unsaved.then(|| SentinelState {
            id: Some(self.cx.id.to_string()),
            current_epoch: self.cx.current_epoch.0,
            options: self.cx.options.clone(),
            masters: self.groups.values().map(Group::to_saved).collect(),
        })
    }

    pub fn saved(&mut self) {
        self.cx.unsaved = false;
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.cx.effects)
    }

    pub(crate) fn watch(&mut self, master: &WatchedMaster) {
        let id = GroupId(self.cx.serial());
        self.groups.insert(id, Group::new(&mut self.cx, id, master));
    }

    pub(crate) fn hear(&mut self, hello: &Hello) {
        if let Some(group) = self.groups.values_mut().find(|it| it.name == hello.master_name) {
            group.hear(&mut self.cx, hello);
        }
    }

    /// Every input starts here, so that none is acted on before a stall has been noticed.
    pub(crate) fn advance(&mut self, now: Millis) {
        if now > self.cx.now + TILT_TRIGGER_MS {
            self.cx.tilt_since = Some(now);
            self.cx.event("+tilt", "#tilt mode entered");
        }
        self.cx.now = self.cx.now.max(now);
    }

    fn with_group<T>(
        &mut self,
        now: Millis,
        link: LinkId,
        input: impl FnOnce(&mut Group, &mut Context) -> T,
    ) -> Option<T> {
        self.advance(now);
        let group = self.groups.get_mut(&link.group)?;
        let outcome = input(group, &mut self.cx);
        group.step(&mut self.cx);
        Some(outcome)
    }
}
