//! The way of a request that goes whole to one node.

use std::time::Duration;

use slotmesh_config::{Consistency, ReadFrom};
use slotmesh_protocol::command::{Cmd, Flags, Group, Spec};
use slotmesh_protocol::link::SessionHeader;
use slotmesh_protocol::resp::Argv;
use slotmesh_protocol::slot::Slot;

use super::{CROSSSLOT, Call, Channel, Effect, Plan, Script, Target, Ticket, Timeout};
use crate::commands::Flow;
use crate::link::{LinkKey, Orphan, Owner, Progress, Purpose};
use crate::routes::{BackendId, Dialect, HUB, Routes};
use crate::session::{Awaiting, ClientKey, Footprint, Order};
use crate::worker::Worker;

/// How soon a client looks again at a link that was too full for its request.
const CONGESTION_PAUSE: Duration = Duration::from_millis(5);

/// Where a request's keys lie.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reach {
    /// The slot of the first key.
    first: Option<Slot>,
    pub(crate) many_keys: bool,
    pub(crate) many_slots: bool,
    pub(crate) many_shards: bool,
    /// Whether it may use keys that it does not name.
    pub(crate) open_ended: bool,
}

impl Reach {
    #[inline(always)]
    pub(crate) fn of(spec: &Spec, argv: Argv<'_>, routes: &Routes) -> Reach {
        let mut reach = Reach::default();
        reach.add_command(spec, argv, routes);
        reach
    }

    #[inline(always)]
    pub(crate) fn add_command(&mut self, spec: &Spec, argv: Argv<'_>, routes: &Routes) {
        use Cmd::*;
        match spec.only_key() {
            Some(index) => self.add(routes.slot_of(&argv[index]), routes),
            None => {
                spec.key_positions(argv)
                    .for_each(|(at, _)| self.add(routes.slot_of(&argv[at]), routes));
            }
        }
        self.open_ended |= matches!(
            spec.id,
            Eval | EvalRo | Evalsha | EvalshaRo | Fcall | FcallRo | Sort | SortRo
        );
    }

    #[inline]
    pub(crate) fn add(&mut self, slot: Slot, routes: &Routes) {
        match self.first {
            None => self.first = Some(slot),
            Some(first) => {
                self.many_keys = true;
                self.many_slots |= slot != first;
                self.many_shards |= routes.owner(slot) != routes.owner(first);
            }
        }
    }

    /// The slot that the request is sent to.
    #[inline]
    pub(crate) fn slot(&self) -> Slot {
        self.first.unwrap_or(HUB)
    }
}

impl Worker {
    /// Forwards a command to the master of its first key.
    #[inline]
    pub(crate) fn forward(
        &mut self,
        client: ClientKey,
        spec: &'static Spec,
        argv: Argv<'_>,
        request: &[u8],
    ) -> Flow {
        let reach = Reach::of(spec, argv, &self.routes);
        if reach.many_slots && self.routes.dialect != Dialect::Mesh {
            self.refuse(client, Some(spec.id), CROSSSLOT);
            return Flow::Taken;
        }
        if spec.flags.contains(Flags::BLOCKING)
            && let Some(timeout) = Timeout::of(spec.id, argv)
        {
            return self.forward_blocking(client, spec, argv, request, reach, timeout);
        }
        let mut plan = Plan::to_slot(reach.slot(), Effect::of(spec));
        let mut order = self.order_of(reach);
        if matches!(spec.id, Cmd::Publish | Cmd::Spublish) {
            // Whoever gets the message may at once read what was written before it.
            order = Order::InSlot;
        } else if order == Order::Free && self.may_read_replica(client, spec) {
            (plan.channel, order) = (Channel::Replica, Order::Unsteady);
        }
        if reach.open_ended && spec.group == Group::Scripting {
            let is_mesh = self.routes.dialect == Dialect::Mesh && plan.channel == Channel::Shared;
            plan.script = Some(if is_mesh { Script::OnMeshLink } else { Script::OnPlainLink });
            plan.runs_script = true;
            if let Some(mandate) = self.mandate_of(client) {
                let request = Self::with_mandate(mandate, request);
                return self.start_rare(client, spec.id, plan, reach, order, &request);
            }
        }
        self.start(client, spec.id, plan, reach, order, request)
    }

    #[inline]
    pub(crate) fn order_of(&self, reach: Reach) -> Order {
        let unsteady = reach.many_keys && self.routes.dialect == Dialect::Cluster;
        let ordered = reach.open_ended || self.settings.consistency == Consistency::Strict;
        match (reach.many_slots, unsteady, ordered) {
            (true, ..) | (_, true, true) => Order::Alone,
            (_, true, false) => Order::Unsteady,
            (_, false, true) => Order::InSlot,
            (_, false, false) => Order::Free,
        }
    }

    /// A client whose writes, watches or cache depend on what it reads is served by the master.
    #[inline]
    fn may_read_replica(&self, client: ClientKey, spec: &Spec) -> bool {
        use Cmd::{Hscan, Sscan, Zscan};
        self.settings.read_from == ReadFrom::Replicas && {
            let session = &self.sessions[client];
            spec.flags.contains(Flags::READONLY)
                // A cursor means nothing to another node.
                && !matches!(spec.id, Hscan | Sscan | Zscan)
                && (session.is_settled() || !session.order.has_writes())
                && session.watches.is_none()
                && session.tracking.is_none()
        }
    }

    /// Starts a request that is a single call, if the client's earlier requests allow it.
    #[inline(always)]
    pub(crate) fn start(
        &mut self,
        client: ClientKey,
        cmd: Cmd,
        plan: Plan,
        reach: Reach,
        order: Order,
        request: &[u8],
    ) -> Flow {
        let slot = Some(reach.slot()).filter(|_| !reach.many_slots);
        let writes = plan.effect != Effect::Read;
        if self.must_wait_for_room(client, [reach.slot()])
            || !self.admit(client, Footprint { order, slot, writes, bytes: request.len() })
        {
            return Flow::Later;
        }
        self.note_reach(client, reach, writes);
        let seq = self.begin(client, Some(cmd), Awaiting::Reply);
        self.send(Call { ticket: Ticket { client, seq, part: 0 }, plan }, request);
        Flow::Taken
    }

    /// [`Worker::start`], kept out of its caller's code.
    #[inline(never)]
    fn start_rare(
        &mut self,
        client: ClientKey,
        cmd: Cmd,
        plan: Plan,
        reach: Reach,
        order: Order,
        request: &[u8],
    ) -> Flow {
        self.start(client, cmd, plan, reach, order, request)
    }

    /// Records a request that may involve masters besides the one it is sent to.
    #[inline]
    pub(crate) fn note_reach(&mut self, client: ClientKey, reach: Reach, writes: bool) {
        if reach.many_shards {
            self.counters.events.cross_shard.add(1);
        }
        if writes && (reach.many_slots || reach.open_ended) && self.routes.dialect == Dialect::Mesh
        {
            self.sessions[client].written.add_all(&self.routes);
        }
    }

    /// Whether the link to the master of any of these slots is too full to take a request.
    #[inline]
    pub(super) fn must_wait_for_room(
        &mut self,
        client: ClientKey,
        slots: impl IntoIterator<Item = Slot>,
    ) -> bool {
        let mut masters = slots.into_iter().filter_map(|slot| self.routes.owner(slot));
        let full = self.links.are_congested() && masters.any(|master| self.links.is_full(master));
        if full {
            self.wake_at(client, self.now + CONGESTION_PAUSE);
        }
        full
    }

    /// Sends a call to its target. Its ticket will get exactly one reply.
    #[inline(always)]
    pub(crate) fn send(&mut self, call: Call, request: &[u8]) {
        let backend = match call.plan.target {
            Target::Slot(slot) => self.routes.owner(slot),
            Target::Node(backend) => Some(backend),
        };
        self.send_to(backend, false, call, request);
    }

    #[inline(always)]
    pub(super) fn send_to(
        &mut self,
        to: Option<BackendId>,
        asking: bool,
        call: Call,
        request: &[u8],
    ) {
        let client = call.ticket.client;
        let context = self.context_of(client);
        let link = to.and_then(|backend| self.link_for(backend, call));
        let (Some(backend), Some(link)) = (to, link) else {
            let orphan = Orphan { call, request: request.to_vec(), progress: Progress::Unsent };
            return self.lose_call(orphan, false);
        };
        if asking {
            self.ask_aside(link, context, &[b"ASKING"]);
        }
        self.ask(link, Owner::Client(call), context, request);
        let session = &mut self.sessions[client];
        session.calls_in_flight += 1;
        if call.plan.effect != Effect::Read {
            session.written.add(backend);
        }
        if let Some(block) = &mut session.block {
            block.link = Some(link);
        }
    }

    #[inline]
    pub(crate) fn context_of(&self, client: ClientKey) -> SessionHeader {
        let session = &self.sessions[client];
        SessionHeader {
            session: self.shared.instance + session.id,
            db: session.db,
            protocol: session.protocol,
        }
    }

    /// The link that a client's ordinary requests to a node take.
    #[inline(always)]
    pub(crate) fn usual_link(&mut self, backend: BackendId, client: ClientKey) -> Option<LinkKey> {
        let (session, mesh) = (&self.sessions[client], self.routes.dialect == Dialect::Mesh);
        self.shared_link(
            backend,
            if mesh { session.mesh_lane() } else { session.plain_lane(false) },
        )
    }

    #[inline(always)]
    fn link_for(&mut self, backend: BackendId, call: Call) -> Option<LinkKey> {
        let client = call.ticket.client;
        let plain = |worker: &Worker, to_replica| worker.sessions[client].plain_lane(to_replica);
        match call.plan.channel {
            Channel::Shared => self.usual_link(backend, client),
            Channel::Waiting if self.routes.dialect == Dialect::Mesh => {
                self.usual_link(backend, client)
            }
            Channel::Waiting | Channel::Private => {
                self.private_link(backend, plain(self, false), Purpose::Lent)
            }
            Channel::Urgent => self.urgent_link(backend, plain(self, false)),
            Channel::Pinned => self.pinned_link(client, backend, plain(self, false)),
            Channel::Replica => {
                // Each client keeps to one replica, so that its reads do not go back in time.
                let readers = &self.routes.backend(backend).readers;
                let choice = (self.sessions[client].id as usize).checked_rem(readers.len());
                let replica = choice.map(|index| readers[index]);
                replica
                    .and_then(|replica| self.shared_link(replica, plain(self, true)))
                    .or_else(|| self.usual_link(backend, client))
            }
        }
    }

    /// Hands a call's final reply to the request that it belongs to.
    #[inline]
    pub(crate) fn deliver(&mut self, ticket: Ticket, reply: &[u8]) {
        let Ticket { client, seq, part } = ticket;
        let session = &mut self.sessions[client];
        match session.replies.place(seq).awaiting {
            Awaiting::Parts(_) => self.deliver_part(ticket, reply),
            Awaiting::Task => self.deliver_to_task(client, part, reply.to_vec()),
            _ => {
                session.block = None;
                self.finish(client, seq, reply);
            }
        }
    }
}
