//! The event loop: virtual time, and the driver that every simulated node runs under.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use fastrand::Rng;
use slotmesh_cluster::message::{Body, Message};
use slotmesh_cluster::{
    Action, Closure, Cluster, Event, Handover, LinkId, Refusal, Save, Settings, wire,
};

use crate::checks::{Checks, Violation};
use crate::data::Log;
use crate::host::{self, Host, Process};
use crate::network::{End, Fate, Flight, Network, Packet};

/// How a run differs from the ordinary.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Print every fault and event.
    pub trace: bool,
    pub sabotage: Option<Sabotage>,
}

/// A rule to break on purpose, which shows that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A master that has voted in an epoch votes in it again.
    VoteTwice,
    /// Votes and epochs are sent before they are on disk.
    SaveLate,
    /// A replica acknowledges writes while a sibling stands for election. Random faults seldom
    /// expose this, so it has a test of its own.
    IgnoreFence,
    /// The target of a move bumps its epoch and serves, without asking anybody.
    BumpAlone,
    /// A replica that could not apply a write does not tell the protocol.
    HideDivergence,
}

#[derive(Debug)]
enum Happening {
    Wake { host: usize },
    Arrival(Flight),
}

#[derive(Debug)]
pub(crate) struct World {
    pub(crate) options: Options,
    pub(crate) now_ms: u64,
    pub(crate) rng: Rng,
    pub(crate) hosts: Vec<Host>,
    pub(crate) network: Network,
    pub(crate) checks: Checks,
    /// Whether nodes.conf is kept. Without it no node can restart, but large runs are faster.
    pub(crate) has_disks: bool,
    /// The bytes sent on the bus, while they are being counted.
    pub(crate) bytes_sent: Option<u64>,
    agenda: BTreeMap<u64, VecDeque<Happening>>,
}

impl World {
    pub(crate) fn new(seed: u64, options: Options) -> World {
        World {
            options,
            now_ms: 0,
            rng: Rng::with_seed(seed),
            hosts: Vec::new(),
            network: Network::new(),
            checks: Checks::default(),
            has_disks: true,
            bytes_sent: None,
            agenda: BTreeMap::new(),
        }
    }

    /// Starts a new node on a new host.
    pub(crate) fn add_host(&mut self, settings: Settings, clock_rate: u64) -> usize {
        let index = self.hosts.len();
        let ip = host::ip(self.network.addresses.len() as u32);
        let cluster = Cluster::new(settings.clone(), Default::default(), self.rng.u64(..));
        self.network.addresses.insert(ip, index);
        self.hosts.push(Host {
            id: cluster.myself().id,
            ip,
            settings,
            clock_rate,
            wall_skew_ms: 0,
            nodes_file: cluster.nodes_file(),
            saved_log: Log::default(),
            saved_divergence: false,
            run: 0,
            process: Some(Process::new(cluster, Log::default())),
        });
        self.drive(index, |_| ());
        index
    }

    pub(crate) fn trace(&self, host: usize, what: impl std::fmt::Display) {
        if self.options.trace {
            println!("{:>8} ms  #{host} {:.6}  {what}", self.now_ms, self.hosts[host].id);
        }
    }

    /// Lets time pass.
    pub(crate) fn run_for(&mut self, duration_ms: u64) -> Result<(), Violation> {
        let end_ms = self.now_ms + duration_ms;
        while let Some(entry) = self.agenda.first_entry().filter(|entry| *entry.key() <= end_ms) {
            let happenings;
            (self.now_ms, happenings) = entry.remove_entry();
            for happening in happenings {
                match happening {
                    Happening::Wake { host } => self.wake(host),
                    Happening::Arrival(flight) => self.arrive(flight),
                }
            }
            self.checks.verdict()?;
        }
        self.now_ms = end_ms;
        self.checks.verdict()
    }

    /// Lets time pass until a condition holds, and returns how long that took. The condition says
    /// what is missing while it does not hold.
    pub(crate) fn run_until(
        &mut self,
        step_ms: u64,
        limit_ms: u64,
        mut condition: impl FnMut(&mut World) -> Result<(), String>,
    ) -> Result<u64, Violation> {
        let start_ms = self.now_ms;
        while let Err(missing) = condition(self) {
            if self.now_ms - start_ms > limit_ms {
                return Err(Violation::Stuck { limit_ms, missing });
            }
            self.run_for(step_ms)?;
        }
        Ok(self.now_ms - start_ms)
    }

    /// Gives a node an input and carries out what follows, unless it is down or frozen.
    pub(crate) fn drive<T>(
        &mut self,
        index: usize,
        input: impl FnOnce(&mut Cluster) -> T,
    ) -> Option<T> {
        let host = &mut self.hosts[index];
        let clock = host.clock(self.now_ms);
        let Process { cluster, replication, .. } = host.awake_mut()?;
        replication.advance(cluster, clock);
        let result = input(cluster);
        let output = cluster.take_output();
        replication.obey(cluster.duty());
        self.save(index, output.save);
        self.checks.inspect(index, &self.hosts[index], &output.events);
        for event in output.events {
            self.trace(index, event);
            self.sabotage_vote(index, event);
        }
        output.actions.into_iter().for_each(|action| self.perform(index, action));
        self.schedule_wake(index);
        Some(result)
    }

    fn save(&mut self, index: usize, urgency: Option<Save>) {
        let reaches_disk = match urgency.filter(|_| self.has_disks) {
            None => false,
            Some(Save::First) if self.options.sabotage != Some(Sabotage::SaveLate) => true,
            Some(_) => self.rng.u8(..4) == 0,
        };
        if reaches_disk {
            self.write_nodes_file(index);
        }
    }

    pub(crate) fn write_nodes_file(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if let Some(process) = host.process.as_ref().filter(|_| self.has_disks) {
            host.nodes_file = process.cluster.nodes_file();
        }
    }

    /// Casts the vote that a master refused because it had voted already.
    fn sabotage_vote(&mut self, index: usize, event: Event) {
        if self.options.sabotage == Some(Sabotage::VoteTwice)
            && let Event::VoteRefused { candidate, refusal: Refusal::AlreadyVoted, .. } = event
            && let Some(Process { cluster, .. }) = &self.hosts[index].process
            && let Some(link) = cluster.node(candidate).and_then(|node| node.link())
        {
            let message = Message { header: cluster.header(), body: Body::Vote };
            self.perform(index, Action::Send { link, message });
        }
    }

    fn schedule_wake(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let Some(deadline_ms) = host.process.as_ref().map(|it| it.cluster.deadline_ms()) else {
            return;
        };
        let time_ms = host.true_time_ms(deadline_ms).max(self.now_ms + 1);
        let Some(process) = &mut host.process else { return };
        if process.wake_at.is_none_or(|planned| planned <= self.now_ms || time_ms < planned) {
            process.wake_at = Some(time_ms);
            self.plan(time_ms, Happening::Wake { host: index });
        }
    }

    fn plan(&mut self, time_ms: u64, happening: Happening) {
        self.agenda.entry(time_ms).or_default().push_back(happening);
    }

    fn wake(&mut self, index: usize) {
        if self.hosts[index].awake().is_none_or(|process| process.wake_at != Some(self.now_ms)) {
            return;
        }
        self.drive(index, |_| ());
        self.move_data(index);
        let is_done = |it: &Process| it.stopping && it.cluster.handover() != Handover::Underway;
        if self.hosts[index].awake().is_some_and(is_done) {
            self.write_nodes_file(index);
            self.kill(index);
        }
    }

    fn perform(&mut self, index: usize, action: Action) {
        let end = |link| End { host: index, run: self.hosts[index].run, link };
        match action {
            Action::Connect { link, address } => self.dial(end(link), address),
            Action::Send { link, message } => self.send(end(link), message),
            Action::Close { link } => self.hang_up(end(link)),
            Action::Resolve { node, hostname } => {
                let named = |host: &&Host| host.settings.hostname.as_ref() == Some(&hostname);
                let addresses: Vec<_> =
                    self.hosts.iter().filter(named).map(|host| host.ip).collect();
                self.drive(index, |cluster| cluster.resolved(node, &addresses));
            }
            Action::DropSlots(_) if self.options.sabotage == Some(Sabotage::BumpAlone) => {}
            Action::DropSlots(_) => self.checks.fail(Violation::KeysDropped(self.hosts[index].id)),
        }
    }

    /// A connection takes packets both ways. Where they are blocked, the caller hears nothing.
    fn dial(&mut self, from: End, address: SocketAddr) {
        let target = self.network.addresses.get(&address.ip()).copied();
        let target = target.filter(|&to| self.hosts[to].ip == address.ip());
        if let Some(to) = target.filter(|&to| self.network.passes_both_ways(from.host, to)) {
            let time_ms = self.now_ms + self.network.delay_ms(&mut self.rng);
            let flight =
                Flight { from: from.host, to, run: self.hosts[to].run, packet: Packet::Open(from) };
            self.plan(time_ms, Happening::Arrival(flight));
        }
    }

    fn send(&mut self, from: End, message: Message) {
        if let Some(bytes) = &mut self.bytes_sent {
            *bytes += wire::encoded_len(&message) as u64;
        }
        match self.network.transmit(from, self.now_ms, &mut self.rng) {
            Some((to, Fate::ArrivesAt(time_ms))) => {
                self.post(time_ms, from.host, to, Packet::Data(to.link, Box::new(message)));
            }
            Some((to, Fate::Reset)) => {
                self.hang_up(from);
                self.post(self.now_ms + 1, to.host, from, Packet::Closed(from.link, Closure::Lost));
            }
            None => {}
        }
    }

    pub(crate) fn hang_up(&mut self, end: End) {
        if let Some((to, time_ms)) = self.network.hang_up(end, self.now_ms) {
            self.post(time_ms, end.host, to, Packet::Closed(to.link, Closure::Lost));
        }
    }

    fn post(&mut self, time_ms: u64, from: usize, to: End, packet: Packet) {
        self.plan(time_ms, Happening::Arrival(Flight { from, to: to.host, run: to.run, packet }));
    }

    pub(crate) fn arrive(&mut self, flight: Flight) {
        if !self.network.passes(flight.from, flight.to) {
            return self.network.stalled.push(flight);
        }
        let host = &mut self.hosts[flight.to];
        match host.process.as_mut().filter(|_| host.run == flight.run) {
            Some(Process { frozen: Some(held), .. }) => held.push(flight.packet),
            Some(_) => self.deliver(flight.to, flight.packet),
            None => self.refuse(flight.to, flight.packet),
        }
    }

    /// What the kernel does with a packet for a process that is gone.
    pub(crate) fn refuse(&mut self, index: usize, packet: Packet) {
        if let Packet::Open(caller) = packet {
            let time_ms = self.now_ms + self.network.delay_ms(&mut self.rng);
            self.post(time_ms, index, caller, Packet::Closed(caller.link, Closure::Refused));
        }
    }

    pub(crate) fn deliver(&mut self, index: usize, packet: Packet) {
        match packet {
            Packet::Open(caller) => self.accept(index, caller),
            Packet::Connected(link) => self.confirm_connection(index, link),
            Packet::Data(link, message) => _ = self.drive(index, |it| it.receive(link, &message)),
            Packet::Closed(link, closure) => _ = self.drive(index, |it| it.closed(link, closure)),
        }
    }

    fn accept(&mut self, index: usize, caller: End) {
        let (peer_ip, own_ip) = (self.hosts[caller.host].ip, self.hosts[index].ip);
        if self.hosts[caller.host].run != caller.run || self.hosts[caller.host].process.is_none() {
            return;
        }
        let Some(link) = self.drive(index, |cluster| cluster.accept(peer_ip, own_ip)) else {
            return;
        };
        let end = End { host: index, run: self.hosts[index].run, link };
        self.network.join(caller, end);
        self.post(self.now_ms + 1, index, caller, Packet::Connected(caller.link));
    }

    /// The caller may have given up meanwhile.
    fn confirm_connection(&mut self, index: usize, link: LinkId) {
        if self.drive(index, |cluster| cluster.connected(link)) == Some(false) {
            self.hang_up(End { host: index, run: self.hosts[index].run, link });
        }
    }
}
