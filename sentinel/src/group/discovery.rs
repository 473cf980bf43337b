//! Learns of replicas from `INFO`, and of sentinels and newer configurations from hellos.

use slotmesh_protocol::topology::Address;

use super::{Group, Peer, Server, Who};
use crate::context::Context;
use crate::effect::Millis;
use crate::hello::Hello;
use crate::report::{Replication, Report, Role};

pub(super) const MAX_REPLICAS: usize = 256;
const MAX_PEERS: usize = 128;

impl Group {
    pub(super) fn take_report(
        &mut self,
        cx: &mut Context,
        who: Who,
        report: Report,
        asked_at: Millis,
    ) {
        let Some(server) = self.server_mut(who) else { return };
        let has_restarted = !server.run_id.is_empty() && server.run_id != report.run_id;
        let has_new_role = server.role != report.role;
        if has_restarted {
            (server.has_restarted, server.loading_since) = (true, Some(cx.now));
            server.replication = Replication::default();
        }
        if has_new_role {
            (server.role, server.role_since, server.settled_since) = (report.role, cx.now, cx.now);
        }
        if report.role == Role::Replica {
            if server.replication.master != report.replication.master {
                server.settled_since = cx.now;
            }
            server.replication = report.replication;
            // It may know its master by a name, which must be resolved to be compared.
            server.replication.master.iter().for_each(|master| _ = cx.is_usable(master));
        }
        (server.run_id, server.is_handing_over) = (report.run_id, report.is_handing_over);
        (server.has_keys, server.uptime_ms) = (report.has_keys, report.uptime_ms);
        server.reported_at = Some(asked_at);
        server.replicas.clone_from(&report.replicas);

        if has_restarted {
            self.announce(cx, "+reboot", who);
        }
        if has_new_role {
            let is_expected = (who == Who::Master) == (report.role == Role::Master);
            let channel = if is_expected { "+role-change" } else { "-role-change" };
            self.announce_with(
                cx,
                channel,
                who,
                &format!("new reported role is {}", report.role.name()),
            );
        }
        if who == Who::Master {
            report.replicas.into_iter().for_each(|replica| self.meet_replica(cx, replica));
        }
    }

    /// A name that is resolved late may turn out to be a server or sentinel that is already known by
    /// its number. One server must not be told to follow itself, nor one sentinel vote twice.
    pub fn drop_duplicates(&mut self, cx: &mut Context) {
        for at in (0..self.replicas.len()).rev() {
            let address = &self.replicas[at].member.address;
            if self.servers().take(at + 1).any(|it| cx.is_same(&it.member.address, address)) {
                self.replicas.remove(at).disconnect(cx);
                cx.unsaved = true;
            }
        }
        for at in (0..self.peers.len()).rev() {
            let address = &self.peers[at].member.address;
            if self.peers[at + 1..].iter().any(|it| cx.is_same(&it.member.address, address)) {
                self.peers.remove(at).member.link.close(cx);
                cx.unsaved = true;
            }
        }
    }

    fn meet_replica(&mut self, cx: &mut Context, address: Address) {
        if self.replicas.len() < MAX_REPLICAS
            && cx.is_usable(&address)
            && self.is_new_server(cx, &address)
        {
            self.replicas.push(Server::new(address, Role::Replica, cx.now));
            cx.unsaved = true;
            self.announce(cx, "+slave", Who::Replica(self.replicas.len() - 1));
        }
    }

    pub fn hear(&mut self, cx: &mut Context, hello: &Hello) {
        if hello.sender_id == cx.id || !cx.is_usable(&hello.sender) {
            return;
        }
        let Some(sender) = self.meet_peer(cx, hello) else { return };
        self.peers[sender].heard_at = cx.now;
        cx.learn_epoch(hello.current_epoch.max(hello.config_epoch));
        if hello.config_epoch <= self.config_epoch || !cx.is_usable(&hello.master) {
            return;
        }
        (self.config_epoch, cx.unsaved) = (hello.config_epoch, true);
        if !cx.is_same(&hello.master, &self.master.member.address) {
            self.announce(cx, "+config-update-from", Who::Peer(sender));
            self.switch_master(cx, &hello.master);
        } else {
            self.failover.take_if(|failover| failover.epoch <= hello.config_epoch);
        }
    }

    /// The index of the hello's sender among the peers. Each ID and each address is listed only
    /// once, because a duplicate would give one sentinel two votes.
    fn meet_peer(&mut self, cx: &mut Context, hello: &Hello) -> Option<usize> {
        let (id, address) = (hello.sender_id, &hello.sender);
        let holder = self.peers.iter().position(|peer| cx.is_same(&peer.member.address, address));
        if let Some(at) = holder {
            if self.peers[at].id == id {
                return holder;
            }
            self.announce(cx, "+sentinel-invalid-addr", Who::Peer(at));
            self.peers.remove(at).member.link.close(cx);
        }
        let moved = self.peers.iter().position(|peer| peer.id == id);
        if let Some(at) = moved {
            self.peers.remove(at).member.link.close(cx);
        } else if self.peers.len() >= MAX_PEERS {
            return None;
        }
        self.peers.push(Peer::new(id, address.clone(), cx.now));
        cx.unsaved = true;
        let at = self.peers.len() - 1;
        if moved.is_some() {
            let Address { host, port } = cx.shown(address);
            let detail = format!("ip {host} port {port} for {id}");
            self.announce_with(cx, "+sentinel-address-switch", Who::Master, &detail);
        } else {
            self.announce(cx, "+sentinel", Who::Peer(at));
        }
        Some(at)
    }
}
