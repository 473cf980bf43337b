//! Who is down: subjectively, by this sentinel's own view, and objectively, by a quorum's.

use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::{Epoch, NodeId};

use super::{Group, Peer, Server, Vote, Who};
use crate::context::Context;
use crate::effect::Millis;
use crate::link::Question;
use crate::report::Role;

const ASK_PERIOD_MS: Millis = 200;
/// For how long a peer's report that the master is down counts towards the quorum.
const OPINION_LIFE_MS: Millis = 5_000;
/// How much longer than `down-after-milliseconds` a master may call itself a replica. News of a
/// failover has time to arrive.
const WRONG_ROLE_GRACE_MS: Millis = 20_000;
/// A master and a replica that started within this of each other went down together.
const JOINT_RESTART_MS: Millis = 300_000;

impl Peer {
    pub fn says_down(&self, cx: &Context) -> bool {
        self.said_down_at.is_some_and(|at| cx.since(at) <= OPINION_LIFE_MS)
    }
}

impl Group {
    pub(super) fn detect_failures(&mut self, cx: &mut Context) {
        for who in self.everyone() {
            let is_silent =
                self.member(who).health.silence(cx.now) > self.options.down_after_milliseconds;
            let is_down = is_silent || (who == Who::Master && self.master_is_unfit(cx));
            if let Some(channel) = self.member_mut(who).health.judge(is_down, cx.now) {
                self.announce(cx, channel, who);
            }
        }
        self.count_opinions(cx);
    }

    /// Whether the master must be treated as down although it answers.
    fn master_is_unfit(&self, cx: &Context) -> bool {
        let (master, options) = (&self.master, &self.options);
        let is_replica = master.role == Role::Replica
            && cx.since(master.settled_since)
                > options.down_after_milliseconds + WRONG_ROLE_GRACE_MS;
        let loads_too_long = options.master_reboot_down_after_period > 0
            && master
                .loading_since
                .is_some_and(|since| cx.since(since) > options.master_reboot_down_after_period);
        is_replica || loads_too_long || self.master_lost_writes(cx)
    }

    /// Whether the master restarted without writes that its replicas hold. slotmesh replicas refuse
    /// to sync from such a master, so one of them must be promoted to restore the data and
    /// replication.
    fn master_lost_writes(&self, cx: &Context) -> bool {
        let is_witness = |replica: &&Server| {
            replica.member.is_reachable() && replica.follows(cx, &self.master.member.address)
        };
        let witnesses = || self.replicas.iter().filter(is_witness).map(|it| &it.replication);
        // This sentinel may have missed the restart, so the master's uptime is checked too. A
        // replica that joins a long-running master with unrelated data also refuses to sync, and
        // that must not cause a failover.
        let has_restarted_since = |down_ms: Millis| {
            let limit_ms = down_ms.saturating_add(JOINT_RESTART_MS);
            self.master.has_restarted || self.master.uptime_ms.is_some_and(|up| up <= limit_ms)
        };
        witnesses().any(|it| {
            it.master_lost_writes && it.priority > 0 && has_restarted_since(it.link_down_ms)
        }) && !witnesses().any(|it| it.is_linked)
    }

    fn count_opinions(&mut self, cx: &mut Context) {
        let is_down = self.master.member.health.is_down();
        if !is_down {
            self.peers.iter_mut().for_each(Peer::forget_opinion);
        }
        let count = 1 + self.peers.iter().filter(|peer| peer.says_down(cx)).count();
        let quorum = self.options.quorum;
        match (is_down && count >= quorum, self.agreed_down_since) {
            (true, None) => {
                self.agreed_down_since = Some(cx.now);
                self.announce_with(cx, "+odown", Who::Master, &format!("#quorum {count}/{quorum}"));
                self.wait_to_stand(cx, 0);
            }
            (false, Some(_)) => {
                self.agreed_down_since = None;
                self.announce(cx, "-odown", Who::Master);
            }
            _ => {}
        }
    }

    /// While the master is down, asks the peers if they agree. A candidate asks for their votes too.
    pub(super) fn ask_peers(&mut self, cx: &mut Context) {
        if !self.master.member.health.is_down() || cx.is_tilted() {
            return;
        }
        let (epoch, candidate) = match self.candidacy() {
            Some(epoch) => (epoch.to_string(), cx.id.to_string()),
            None => (cx.current_epoch.to_string(), "*".into()),
        };
        let master = cx.shown(&self.master.member.address);
        let port = master.port.to_string();
        let words = ["SENTINEL", "is-master-down-by-addr", &master.host, &port, &epoch, &candidate];
        let question = Question::Opinion(self.master.member.address.clone());
        for peer in &mut self.peers {
            if cx.is_due(peer.asked_at, ASK_PERIOD_MS) && peer.member.link.can_ask(&question) {
                peer.asked_at = Some(cx.now);
                peer.member.link.ask(cx, question.clone(), &words);
            }
        }
    }

    pub(super) fn take_opinion(&mut self, cx: &Context, at: usize, reply: &Value) {
        let Some([Value::Integer(is_down), leader, Value::Integer(epoch)]) = reply.as_array()
        else {
            return;
        };
        let peer = &mut self.peers[at];
        peer.said_down_at = (*is_down == 1).then_some(cx.now);
        if let (Some(leader), Ok(epoch)) = (leader.as_bytes(), u64::try_from(*epoch))
            && epoch > 0
        {
            peer.vote = Vote { epoch: Epoch(epoch), leader: NodeId::parse(leader) };
        }
    }
}
