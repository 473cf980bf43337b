//! What a sentinel says of the masters, replicas and sentinels that it knows.

use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::{Address, Epoch};

use super::bulk;
use crate::context::Context;
use crate::effect::Millis;
use crate::group::{Failover, Group, Peer, Repointing, Server, Who};
use crate::sentinel::Sentinel;

/// One master in brief, for `INFO` and the metrics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub name: String,
    pub address: Address,
    pub config_epoch: Epoch,
    pub is_subjectively_down: bool,
    pub is_objectively_down: bool,
    pub is_failing_over: bool,
    pub replicas: usize,
    pub replicas_down: usize,
    /// This one included.
    pub sentinels: usize,
    pub sentinels_down: usize,
    /// Whether enough sentinels answer for a failover.
    pub has_quorum: bool,
}

impl Sentinel {
    pub fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.groups.values().map(|group| Summary {
            name: group.name.clone(),
            address: self.cx.shown(group.current_master()),
            config_epoch: group.config_epoch,
            is_subjectively_down: group.master.member.health.is_down(),
            is_objectively_down: group.agreed_down_since.is_some(),
            is_failing_over: group.failover.is_some(),
            replicas: group.replicas.len(),
            replicas_down: group.replicas.iter().filter(|it| it.member.health.is_down()).count(),
            sentinels: group.peers.len() + 1,
            sentinels_down: group.peers.iter().filter(|it| it.member.health.is_down()).count(),
            has_quorum: super::check_quorum(group).is_ok(),
        })
    }

    pub fn current_epoch(&self) -> Epoch {
        self.cx.current_epoch
    }

    /// For how long it has been in TILT, if it is.
    pub fn tilted_for(&self) -> Option<Millis> {
        self.cx.tilt_since.map(|since| self.cx.since(since))
    }
}

#[derive(Default)]
struct Fields(Vec<(Value, Value)>);

impl Fields {
    fn add(&mut self, name: &str, value: impl ToString) {
        self.0.push((bulk(name), bulk(value)));
    }

    fn add_some(&mut self, name: &str, value: Option<impl ToString>) {
        value.into_iter().for_each(|value| self.add(name, value));
    }
}

impl Group {
    pub(super) fn list_replicas(&self, cx: &Context) -> Value {
        let announced =
            (0..self.replicas.len()).filter(|&at| self.replicas[at].replication.is_announced);
        Value::Array(announced.map(|at| self.fields(cx, Who::Replica(at))).collect())
    }

    pub(super) fn list_peers(&self, cx: &Context) -> Value {
        Value::Array((0..self.peers.len()).map(|at| self.fields(cx, Who::Peer(at))).collect())
    }

    /// A member's fields, under Redis's names and in its order.
    pub(super) fn fields(&self, cx: &Context, who: Who) -> Value {
        let mut fields = Fields::default();
        self.add_common(cx, who, &mut fields);
        match who {
            Who::Master => {
                add_role(cx, &self.master, &mut fields);
                fields.add("config-epoch", self.config_epoch);
                fields.add("num-slaves", self.replicas.len());
                fields.add("num-other-sentinels", self.peers.len());
                fields.add("quorum", self.options.quorum);
                fields.add("failover-timeout", self.options.failover_timeout);
                fields.add("parallel-syncs", self.options.parallel_syncs);
            }
            Who::Replica(at) => add_replica(cx, &self.replicas[at], &mut fields),
            Who::Peer(at) => {
                let Peer { heard_at, vote, .. } = &self.peers[at];
                fields.add("last-hello-message", cx.since(*heard_at));
                fields.add("voted-leader", vote.leader.as_ref().map_or("?", |id| id.as_str()));
                fields.add("voted-leader-epoch", vote.epoch);
            }
        }
        Value::Map(fields.0)
    }

    fn add_common(&self, cx: &Context, who: Who, fields: &mut Fields) {
        let member = self.member(who);
        let (address, health, is_master) =
            (cx.shown(&member.address), &member.health, who == Who::Master);
        let run_id = match who {
            Who::Master => &self.master.run_id,
            Who::Replica(at) => &self.replicas[at].run_id,
            Who::Peer(at) => self.peers[at].id.as_str(),
        };
        let age = |moment: Option<Millis>| moment.map(|moment| cx.since(moment));
        fields.add("name", self.name_of(cx, who));
        fields.add("ip", address.host);
        fields.add("port", address.port);
        fields.add("runid", run_id);
        fields.add("flags", self.flags(cx, who));
        fields.add("link-pending-commands", member.link.pending_len());
        fields.add("link-refcount", 1);
        let failover = self.failover.as_ref().filter(|_| is_master);
        fields.add_some("failover-state", failover.map(Failover::stage_name));
        fields.add("last-ping-sent", health.silence(cx.now));
        fields.add("last-ok-ping-reply", cx.since(health.replied_well_at));
        fields.add("last-ping-reply", cx.since(health.replied_at));
        fields.add_some("s-down-time", age(health.down_since));
        fields.add_some("o-down-time", age(self.agreed_down_since.filter(|_| is_master)));
        fields.add("down-after-milliseconds", self.options.down_after_milliseconds);
    }

    fn flags(&self, cx: &Context, who: Who) -> String {
        let (member, is_master) = (self.member(who), who == Who::Master);
        let is_failover =
            |test: &dyn Fn(&Failover) -> bool| self.failover.as_ref().is_some_and(test);
        let is_heir = is_failover(&|it| it.heir() == Some(&member.address));
        let repointing = match who {
            Who::Replica(at) if !is_heir => self.replicas[at].repointing,
            _ => Repointing::NotTold,
        };
        let flags = [
            ("s_down", member.health.is_down()),
            ("o_down", is_master && self.agreed_down_since.is_some()),
            (who.kind(), true),
            ("disconnected", !member.link.is_open()),
            ("master_down", matches!(who, Who::Peer(at) if self.peers[at].says_down(cx))),
            ("failover_in_progress", is_master && self.failover.is_some()),
            ("promoted", is_heir),
            ("reconf_sent", matches!(repointing, Repointing::Told(_))),
            ("reconf_inprog", repointing == Repointing::Syncing),
            ("reconf_done", repointing == Repointing::Done),
            ("force_failover", is_master && is_failover(&Failover::is_by_operator)),
        ];
        Vec::from_iter(flags.iter().filter(|flag| flag.1).map(|flag| flag.0)).join(",")
    }
}

fn add_role(cx: &Context, server: &Server, fields: &mut Fields) {
    fields.add("info-refresh", server.reported_at.map_or(0, |at| cx.since(at)));
    fields.add("role-reported", server.role.name());
    fields.add("role-reported-time", cx.since(server.role_since));
}

fn add_replica(cx: &Context, replica: &Server, fields: &mut Fields) {
    let replication = &replica.replication;
    add_role(cx, replica, fields);
    fields.add("master-link-down-time", replication.link_down_ms);
    fields.add("master-link-status", if replication.is_linked { "ok" } else { "err" });
    fields.add("master-host", replication.master.as_ref().map_or("?", |it| &it.host));
    fields.add("master-port", replication.master.as_ref().map_or(0, |it| it.port));
    fields.add("slave-priority", replication.priority);
    fields.add("slave-repl-offset", replication.offset);
    fields.add("replica-announced", u8::from(replication.is_announced));
}
