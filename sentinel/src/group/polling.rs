//! Keeps the links open, sends the periodic requests, and passes each reply to its handler.

use std::net::IpAddr;

use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::Address;

use super::{Group, Who};
use crate::context::Context;
use crate::effect::{Effect, LinkId, Millis};
use crate::hello::{HELLO_CHANNEL, Hello};
use crate::link::{MemberLink, Question};
use crate::report::Report;

pub(super) const PING_PERIOD_MS: Millis = 1_000;
pub(super) const HELLO_PERIOD_MS: Millis = 2_000;
const INFO_PERIOD_MS: Millis = 1_000;
const FAILOVER_INFO_PERIOD_MS: Millis = 100;
/// A link waits for an answer for `down-after-milliseconds`, or for this if that is less.
const MIN_PATIENCE_MS: Millis = 2_000;

/// Which of a member's links. A sentinel has only the first.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Commands,
    Publisher,
    Subscription,
}

const LANES: [Lane; 3] = [Lane::Commands, Lane::Publisher, Lane::Subscription];

impl Group {
    pub(super) fn poll(&mut self, cx: &mut Context) {
        for who in self.everyone() {
            self.maintain_links(cx, who);
            self.ping(cx, who);
            self.greet(cx, who);
        }
        let period = if self.failover.is_some() { FAILOVER_INFO_PERIOD_MS } else { INFO_PERIOD_MS };
        for server in self.servers_mut() {
            if cx.is_due(server.info_asked_at, period)
                && server.member.link.can_ask(&Question::Info)
            {
                server.ask_for_info(cx);
            }
            // This sentinel receives its own hellos, so a working subscription is never silent.
            let is_quiet = cx.since(server.subscription.heard_at()) > 3 * HELLO_PERIOD_MS;
            if is_quiet && server.subscription.is_open() {
                server.subscription.close(cx);
            }
        }
        self.ask_peers(cx);
    }

    fn maintain_links(&mut self, cx: &mut Context, who: Who) {
        let (group, address) = (self.id, self.member(who).address.clone());
        let patience = self.options.down_after_milliseconds.max(MIN_PATIENCE_MS);
        cx.names.keep(&address.host, cx.now);
        for lane in LANES {
            if let Some(link) = self.link(who, lane) {
                link.maintain(cx, group, &address, patience);
            }
        }
    }

    fn ping(&mut self, cx: &mut Context, who: Who) {
        let period = self.options.down_after_milliseconds.min(PING_PERIOD_MS);
        let member = self.member_mut(who);
        if !member.link.is_open() {
            member.health.expect_reply(cx.now);
        } else if cx.is_due(member.health.pinged_at, period) && member.link.can_ask(&Question::Ping)
        {
            member.health.pinged_at = Some(cx.now);
            member.health.expect_reply(cx.now);
            member.link.ask(cx, Question::Ping, &["PING"]);
        }
    }

    fn greet(&mut self, cx: &mut Context, who: Who) {
        if !cx.is_due(self.member(who).greeted_at, HELLO_PERIOD_MS) {
            return;
        }
        let lane = if let Who::Peer(_) = who { Lane::Commands } else { Lane::Publisher };
        let link = self.link(who, lane).filter(|link| link.can_ask(&Question::Hello));
        let Some(local_ip) = link.and_then(|link| link.local_ip()) else { return };
        let hello = self.hello(cx, local_ip).to_string();
        self.member_mut(who).greeted_at = Some(cx.now);
        if let Some(link) = self.link(who, lane) {
            link.ask(cx, Question::Hello, &["PUBLISH", HELLO_CHANNEL, &hello]);
        }
    }

    fn hello(&self, cx: &Context, local_ip: IpAddr) -> Hello {
        let host = cx.options.announce_ip.clone().unwrap_or_else(|| local_ip.to_string());
        let port = if cx.options.announce_port == 0 { cx.port } else { cx.options.announce_port };
        Hello {
            sender: Address { host, port },
            sender_id: cx.id,
            current_epoch: cx.current_epoch,
            master_name: self.name.clone(),
            master: cx.shown(self.current_master()),
            config_epoch: self.config_epoch,
        }
    }

    pub fn link_opened(&mut self, cx: &mut Context, id: LinkId, local_ip: IpAddr) {
        let Some((who, lane)) = self.find_link(id) else { return };
        let login = self.login(cx, who);
        let Some(link) = self.link(who, lane) else { return };
        link.opened(id, local_ip, cx.now);
        if let Some(login) = login {
            link.ask(
                cx,
                Question::Order("AUTH"),
                &Vec::from_iter(login.iter().map(String::as_str)),
            );
        }
        let purpose = match lane {
            Lane::Commands => "cmd",
            Lane::Publisher => "hello",
            Lane::Subscription => "pubsub",
        };
        let name = format!("sentinel-{}-{purpose}", &cx.id.as_str()[..8]);
        link.ask(cx, Question::Courtesy, &["CLIENT", "SETNAME", &name]);
        match lane {
            Lane::Commands => {
                self.member_mut(who).health.pinged_at = None;
                self.server_mut(who).into_iter().for_each(|server| server.ask_for_info(cx));
            }
            Lane::Publisher => {}
            Lane::Subscription => link.ask(cx, Question::Courtesy, &["SUBSCRIBE", HELLO_CHANNEL]),
        }
    }

    fn login(&self, cx: &Context, who: Who) -> Option<Vec<String>> {
        let (user, password) = match (who, &cx.options.sentinel_pass) {
            (Who::Peer(_), Some(password)) => (cx.options.sentinel_user.as_deref(), password),
            (Who::Peer(_), None) => (None, cx.password.as_ref()?),
            _ => (self.options.auth_user.as_deref(), self.options.auth_pass.as_ref()?),
        };
        Some([Some("AUTH"), user, Some(password)].into_iter().flatten().map(String::from).collect())
    }

    pub fn link_lost(&mut self, cx: &mut Context, id: LinkId) {
        if let Some(link) = self.find_link(id).and_then(|(who, lane)| self.link(who, lane)) {
            link.close(cx);
        }
    }

    /// Handles a reply or message from a link. A hello is returned to the caller, because it may be
    /// about another group.
    pub fn receive(&mut self, cx: &mut Context, id: LinkId, value: &Value) -> Option<Hello> {
        let (who, lane) = self.find_link(id)?;
        let Some((question, asked_at)) = self.link(who, lane)?.answered(cx.now) else {
            let [_, _, message] = value.as_array()? else { return None };
            return Hello::parse(message.as_str()?);
        };
        match (question, who, value) {
            (Question::Ping, ..) => self.take_pong(cx, who, value),
            (Question::Info, ..) => {
                self.take_report(cx, who, Report::parse(value.as_str()?)?, asked_at);
            }
            (Question::Opinion(about), Who::Peer(at), _) if about == self.master.member.address => {
                self.take_opinion(cx, at, value);
            }
            (Question::Handover, _, Value::Error(cause)) => {
                self.warn(cx, who, "FAILOVER", cause);
                self.handover_refused(cx);
            }
            (Question::Promotion, Who::Replica(at), Value::Array(replies)) => {
                if let [Value::Error(cause)] = &replies[..] {
                    self.warn(cx, who, "SLAVEOF", cause);
                    self.promotion_refused(cx, at);
                }
            }
            (Question::Promotion, _, Value::Error(cause)) => self.warn(cx, who, "EXEC", cause),
            // All of a member's links log in alike, so one warning is enough.
            (Question::Order(order), _, Value::Error(cause)) if lane == Lane::Commands => {
                self.warn(cx, who, order, cause);
            }
            _ => {}
        }
        None
    }

    fn take_pong(&mut self, cx: &mut Context, who: Who, reply: &Value) {
        let member = self.member_mut(who);
        member.health.take_reply(reply, cx.now);
        match reply {
            // A script that has written nothing can be stopped, which spares a failover.
            Value::Error(text) if text.starts_with("BUSY") && member.health.is_down() => {
                member.link.ask(cx, Question::Courtesy, &["SCRIPT", "KILL"]);
            }
            Value::Error(_) => {}
            _ => self.server_mut(who).into_iter().for_each(|server| server.loading_since = None),
        }
    }

    fn warn(&self, cx: &mut Context, who: Who, command: &str, cause: &str) {
        let cause = String::from_iter(cause.chars().take(200));
        let text =
            format!("{} refused {command}: {}", self.describe(cx, who), cause.escape_debug());
        cx.effects.push(Effect::Warning(text));
    }

    fn link(&mut self, who: Who, lane: Lane) -> Option<&mut MemberLink> {
        Some(match lane {
            Lane::Commands => &mut self.member_mut(who).link,
            Lane::Publisher => &mut self.server_mut(who)?.publisher,
            Lane::Subscription => &mut self.server_mut(who)?.subscription,
        })
    }

    fn find_link(&mut self, id: LinkId) -> Option<(Who, Lane)> {
        let mut all = self.everyone().flat_map(|who| LANES.map(|lane| (who, lane)));
        all.find(|&(who, lane)| self.link(who, lane).is_some_and(|link| link.id() == Some(id)))
    }
}
