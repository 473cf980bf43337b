//! TCP between hosts: ordered streams with delay, a bounded window, resets and partitions.
//!
//! A partition loses nothing, as TCP sends again. What is sent across one arrives when it heals.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::RawFd;
use std::time::Duration;

use slotmesh_host::simulation::{Network, PollId, Readiness};

use super::scheduler::Due;
use super::{HostId, Kernel, State, Status};

const FIRST_OUTGOING_PORT: u16 = 32768;

/// One end of a connection, or a listener. It is never used again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct EndId(usize);

#[derive(Hash)]
enum Segment {
    Open,
    Opened,
    Data(Vec<u8>),
    Finish,
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Listening,
    Connecting,
    Open,
    Failed(ErrorKind),
    /// No process has it any more. What arrives for it is answered with a reset.
    Closed,
}

struct End {
    host: HostId,
    local: SocketAddr,
    /// The host and address that it calls, or that called it.
    remote: Option<(HostId, SocketAddr)>,
    peer: Option<EndId>,
    phase: Phase,
    /// What it has sent, each with its time of arrival.
    in_flight: VecDeque<(Duration, Segment)>,
    /// The bytes that it has sent and the peer has not read.
    unread_bytes: usize,
    is_write_blocked: bool,
    inbox: VecDeque<u8>,
    has_sent_finish: bool,
    has_got_finish: bool,
    /// For a listener, the connections that wait to be accepted.
    backlog: VecDeque<EndId>,
    /// The polls that it is registered with, each under a descriptor and a token.
    polls: Vec<(RawFd, PollId, usize)>,
}

struct Poller {
    host: HostId,
    /// Each is a token, and its socket unless it is a waker's.
    changed: VecDeque<(usize, Option<EndId>)>,
}

/// A message that was just sent, and has yet to arrive.
#[derive(Clone, Copy)]
pub(in crate::system) struct Sighting {
    pub(in crate::system) from: HostId,
    pub(in crate::system) to: HostId,
}

struct Watch {
    text: &'static [u8],
    watcher: HostId,
    sighting: Option<Sighting>,
}

pub(super) struct Wires {
    ends: Vec<End>,
    descriptors: BTreeMap<RawFd, EndId>,
    listeners: BTreeMap<SocketAddr, EndId>,
    polls: Vec<Poller>,
    /// Pairs of hosts between which nothing passes from the first to the second.
    cuts: BTreeSet<(HostId, HostId)>,
    /// The ends whose segments a partition holds up.
    held_up: BTreeSet<EndId>,
    max_delay: Duration,
    extra_delay: Duration,
    window_bytes: usize,
    watch: Option<Watch>,
    /// Of everything that has arrived, and when.
    digest: DefaultHasher,
}

impl Wires {
    pub(super) fn new(rng: &mut fastrand::Rng) -> Wires {
        Wires {
            ends: Vec::new(),
            descriptors: BTreeMap::new(),
            listeners: BTreeMap::new(),
            polls: Vec::new(),
            cuts: BTreeSet::new(),
            held_up: BTreeSet::new(),
            max_delay: Duration::from_micros(100 << rng.u32(..5)),
            extra_delay: Duration::ZERO,
            window_bytes: 4096 << rng.u32(..7),
            watch: None,
            digest: DefaultHasher::new(),
        }
    }

    fn add(&mut self, host: HostId, local: SocketAddr, phase: Phase) -> EndId {
        let (remote, peer, in_flight, unread_bytes, inbox, backlog, polls) = Default::default();
        let [is_write_blocked, has_sent_finish, has_got_finish] = [false; 3];
        self.ends.push(End {
            host,
            local,
            remote,
            peer,
            phase,
            in_flight,
            unread_bytes,
            is_write_blocked,
            inbox,
            has_sent_finish,
            has_got_finish,
            backlog,
            polls,
        });
        EndId(self.ends.len() - 1)
    }

    fn id(&self, socket: RawFd) -> io::Result<EndId> {
        self.descriptors.get(&socket).copied().ok_or_else(|| ErrorKind::NotConnected.into())
    }

    fn readiness(&self, end: EndId) -> Readiness {
        let end = &self.ends[end.0];
        let has_failed = matches!(end.phase, Phase::Failed(_));
        let ended = has_failed || end.has_got_finish;
        Readiness {
            readable: ended || !end.inbox.is_empty() || !end.backlog.is_empty(),
            writable: has_failed
                || (end.phase == Phase::Open && end.unread_bytes < self.window_bytes),
            ended,
        }
    }
}

impl State {
    fn end(&mut self, id: EndId) -> &mut End {
        &mut self.network.ends[id.0]
    }

    fn transmit(&mut self, id: EndId, segment: Segment) {
        let longest = (self.network.max_delay + self.network.extra_delay).as_nanos() as u64;
        let at = self.now + Duration::from_nanos(self.rng.u64(longest / 4..longest));
        let in_flight = &mut self.end(id).in_flight;
        let at = in_flight.back().map_or(at, |(previous, _)| at.max(*previous));
        in_flight.push_back((at, segment));
        self.threads.schedule(at, Due::Arrival(id));
    }

    /// Tells the polls and threads of an end's process that something has happened to it.
    fn announce(&mut self, id: EndId) {
        let end = &self.network.ends[id.0];
        for &(_, poll, token) in &end.polls {
            let changed = &mut self.network.polls[poll.0].changed;
            if !changed.contains(&(token, Some(id))) {
                changed.push_back((token, Some(id)));
            }
        }
        self.wake_host(end.host);
    }

    /// Hands over the segments of an end whose time has come.
    pub(super) fn deliver(&mut self, id: EndId) {
        let (now, from) = (self.now, self.end(id).host);
        let Some((to, address)) = self.end(id).remote else { return };
        if self.network.cuts.contains(&(from, to)) || self.hosts[to.0].status == Status::PoweredOff
        {
            self.network.held_up.insert(id);
            return;
        }
        while let Some((_, segment)) = self.end(id).in_flight.pop_front_if(|(at, _)| *at <= now) {
            (now, id, &segment).hash(&mut self.network.digest);
            match self.end(id).peer {
                Some(peer) => self.arrive(peer, segment),
                None => self.answer_call(id, (to, address)),
            }
        }
    }

    fn answer_call(&mut self, caller: EndId, (host, address): (HostId, SocketAddr)) {
        let listener = self.network.listeners.get(&address).copied();
        let id = self.network.add(host, address, listener.map_or(Phase::Closed, |_| Phase::Open));
        let calling = self.end(caller);
        calling.peer = Some(id);
        let remote = Some((calling.host, calling.local));
        (self.end(id).peer, self.end(id).remote) = (Some(caller), remote);
        self.transmit(id, listener.map_or(Segment::Reset, |_| Segment::Opened));
        if let Some(listener) = listener {
            self.end(listener).backlog.push_back(id);
            self.announce(listener);
        }
    }

    fn arrive(&mut self, id: EndId, segment: Segment) {
        let end = self.end(id);
        match (end.phase, segment) {
            (Phase::Closed, Segment::Data(_) | Segment::Opened) => {
                return self.transmit(id, Segment::Reset);
            }
            (Phase::Connecting, Segment::Opened) => end.phase = Phase::Open,
            (Phase::Connecting, Segment::Reset) => {
                end.phase = Phase::Failed(ErrorKind::ConnectionRefused)
            }
            (Phase::Open, Segment::Reset) => end.phase = Phase::Failed(ErrorKind::ConnectionReset),
            (Phase::Open, Segment::Data(bytes)) => end.inbox.extend(bytes),
            (Phase::Open, Segment::Finish) => end.has_got_finish = true,
            _ => return,
        }
        self.announce(id);
    }

    /// Tries again what a partition or a host without power has held up.
    pub(super) fn resend(&mut self) {
        for id in std::mem::take(&mut self.network.held_up) {
            // TCP backs off, so connections come back one by one.
            let pause = Duration::from_millis(self.rng.u64(..100));
            self.threads.schedule(self.now + pause, Due::Arrival(id));
        }
    }

    fn close(&mut self, id: EndId) {
        let host = self.end(id).host;
        let has_power = self.hosts[host.0].status != Status::PoweredOff;
        let end = self.end(id);
        end.polls.clear();
        let has_unread = !std::mem::take(&mut end.inbox).is_empty();
        match std::mem::replace(&mut end.phase, Phase::Closed) {
            Phase::Listening => {
                let (address, backlog) = (end.local, std::mem::take(&mut end.backlog));
                self.network.listeners.remove(&address);
                backlog.into_iter().for_each(|waiting| self.close(waiting));
            }
            Phase::Open | Phase::Connecting if has_power => {
                self.transmit(id, if has_unread { Segment::Reset } else { Segment::Finish });
            }
            _ => {}
        }
    }

    pub(super) fn close_all_of(&mut self, host: HostId) {
        let Wires { descriptors, ends, .. } = &mut self.network;
        let own = descriptors.extract_if(.., |_, id| ends[id.0].host == host).map(|(_, id)| id);
        BTreeSet::from_iter(own).into_iter().for_each(|id| self.close(id));
    }
}

impl Kernel {
    /// Lets nothing pass from one host to the other, until [`Kernel::heal_network`].
    pub(in crate::system) fn cut(&self, from: HostId, to: HostId) {
        self.state().network.cuts.insert((from, to));
    }

    /// Adds up to `delay` to every packet, until [`Kernel::heal_network`].
    pub(in crate::system) fn slow_network(&self, delay: Duration) {
        self.state().network.extra_delay = delay;
    }

    pub(in crate::system) fn heal_network(&self) {
        let mut state = self.state();
        (state.network.cuts, state.network.extra_delay) = Default::default();
        state.resend();
    }

    /// Resets every connection between two hosts, and loses what is in flight on them.
    pub(in crate::system) fn reset_connections(&self, a: HostId, b: HostId) {
        let mut state = self.state();
        for id in (0..state.network.ends.len()).map(EndId) {
            let end = state.end(id);
            let hosts = end.remote.map(|(remote, _)| (end.host, remote));
            if end.phase == Phase::Open && (hosts == Some((a, b)) || hosts == Some((b, a))) {
                end.in_flight.clear();
                state.arrive(id, Segment::Reset);
                state.transmit(id, Segment::Reset);
            }
        }
    }

    /// Wakes the calling host when a message with `text` is next sent; see [`Kernel::sighting`].
    pub(in crate::system) fn watch_for(&self, text: &'static str) {
        let mut state = self.state();
        let watch = Watch { text: text.as_bytes(), watcher: state.here(), sighting: None };
        state.network.watch = Some(watch);
    }

    pub(in crate::system) fn sighting(&self) -> Option<Sighting> {
        self.state().network.watch.take_if(|watch| watch.sighting.is_some())?.sighting
    }

    /// A hash of all that has crossed the network so far. Two runs that differ, differ in it.
    pub(in crate::system) fn digest(&self) -> u64 {
        self.state().network.digest.finish()
    }
}

impl Network for Kernel {
    fn listen(&self, socket: RawFd, address: SocketAddr) -> io::Result<()> {
        let mut state = self.state();
        let (host, network) = (state.here(), &mut state.network);
        if address.ip() != host.ip() {
            return Err(ErrorKind::AddrNotAvailable.into());
        } else if network.listeners.contains_key(&address) {
            return Err(ErrorKind::AddrInUse.into());
        }
        let id = network.add(host, address, Phase::Listening);
        network.listeners.insert(address, id);
        network.descriptors.insert(socket, id);
        Ok(())
    }

    fn accept(&self, listener: RawFd, socket: RawFd) -> io::Result<SocketAddr> {
        let mut state = self.state();
        let listener = state.network.id(listener)?;
        let id = state.end(listener).backlog.pop_front().ok_or(ErrorKind::WouldBlock)?;
        state.network.descriptors.insert(socket, id);
        Ok(state.end(id).remote.ok_or(ErrorKind::NotConnected)?.1)
    }

    fn connect(&self, socket: RawFd, address: SocketAddr) {
        let mut state = self.state();
        let host = state.here();
        let port = FIRST_OUTGOING_PORT | state.network.ends.len() as u16;
        let id = state.network.add(host, SocketAddr::new(host.ip(), port), Phase::Connecting);
        state.network.descriptors.insert(socket, id);
        match (0..state.hosts.len()).map(HostId).find(|other| other.ip() == address.ip()) {
            Some(other) => {
                state.end(id).remote = Some((other, address));
                state.transmit(id, Segment::Open);
            }
            None => state.end(id).phase = Phase::Failed(ErrorKind::HostUnreachable),
        }
    }

    fn check_connected(&self, socket: RawFd) -> io::Result<()> {
        let network = &self.state().network;
        let end = &network.ends[network.id(socket)?.0];
        match end.phase {
            Phase::Failed(cause) => Err(cause.into()),
            Phase::Open => Ok(()),
            Phase::Listening if !end.backlog.is_empty() => Ok(()),
            _ => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn duplicate(&self, socket: RawFd, copy: RawFd) {
        let network = &mut self.state().network;
        if let Ok(id) = network.id(socket) {
            network.descriptors.insert(copy, id);
        }
    }

    fn local_address(&self, socket: RawFd) -> Option<SocketAddr> {
        let network = &self.state().network;
        Some(network.ends[network.id(socket).ok()?.0].local)
    }

    fn peer_address(&self, socket: RawFd) -> Option<SocketAddr> {
        let network = &self.state().network;
        let end = &network.ends[network.id(socket).ok()?.0];
        Some(end.remote.filter(|_| end.phase == Phase::Open)?.1)
    }

    fn receive(&self, socket: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.state();
        let id = state.network.id(socket)?;
        let end = state.end(id);
        if end.inbox.is_empty() {
            return match end.phase {
                Phase::Failed(cause) => Err(cause.into()),
                _ if end.has_got_finish => Ok(0),
                _ => Err(ErrorKind::WouldBlock.into()),
            };
        }
        end.inbox.make_contiguous();
        let count = end.inbox.read(buffer)?;
        if let Some(peer) = end.peer {
            let sender = state.end(peer);
            sender.unread_bytes -= count;
            if std::mem::take(&mut sender.is_write_blocked) {
                state.announce(peer);
            }
        }
        Ok(count)
    }

    fn send(&self, socket: RawFd, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.state();
        let (id, window_bytes) = (state.network.id(socket)?, state.network.window_bytes);
        let end = state.end(id);
        let room = match end.phase {
            Phase::Failed(cause) => return Err(cause.into()),
            _ if end.has_sent_finish => return Err(ErrorKind::BrokenPipe.into()),
            Phase::Open => window_bytes - end.unread_bytes,
            _ => 0,
        };
        end.is_write_blocked |= room < bytes.len();
        let bytes = &bytes[..bytes.len().min(room)];
        let Some((to, _)) = end.remote.filter(|_| room > 0) else {
            return Err(ErrorKind::WouldBlock.into());
        };
        end.unread_bytes += bytes.len();
        let from = end.host;
        // Now and then a message arrives in two parts.
        let cut = if state.rng.u8(..16) == 0 { state.rng.usize(..=bytes.len()) } else { 0 };
        for part in <[_; 2]>::from(bytes.split_at(cut)).into_iter().filter(|part| !part.is_empty())
        {
            state.transmit(id, Segment::Data(part.to_vec()));
        }
        if let Some(watch) = &mut state.network.watch
            && watch.sighting.is_none()
            && memchr::memmem::find(bytes, watch.text).is_some()
        {
            watch.sighting = Some(Sighting { from, to });
            let watcher = watch.watcher;
            state.wake_host(watcher);
        }
        Ok(bytes.len())
    }

    fn shutdown(&self, socket: RawFd, how: Shutdown) {
        let mut state = self.state();
        let Ok(id) = state.network.id(socket) else { return };
        let end = state.end(id);
        end.has_got_finish |= how != Shutdown::Write;
        if how != Shutdown::Read && !std::mem::replace(&mut end.has_sent_finish, true) {
            state.transmit(id, Segment::Finish);
        }
        state.announce(id);
    }

    fn close(&self, socket: RawFd) {
        let mut state = self.state();
        let Some(id) = state.network.descriptors.remove(&socket) else { return };
        state.end(id).polls.retain(|(registered, ..)| *registered != socket);
        if !state.network.descriptors.values().any(|other| *other == id) {
            state.close(id);
        }
    }

    fn new_poll(&self) -> PollId {
        let mut state = self.state();
        let host = state.here();
        state.network.polls.push(Poller { host, changed: VecDeque::new() });
        PollId(state.network.polls.len() - 1)
    }

    fn register(&self, poll: PollId, socket: RawFd, token: usize) {
        let mut state = self.state();
        if let Ok(id) = state.network.id(socket) {
            state.end(id).polls.push((socket, poll, token));
            state.announce(id);
        }
    }

    fn wake(&self, poll: PollId, token: usize) {
        let mut state = self.state();
        let Poller { host, changed } = &mut state.network.polls[poll.0];
        if !changed.contains(&(token, None)) {
            changed.push_back((token, None));
        }
        let host = *host;
        state.wake_host(host);
    }

    fn next_event(&self, poll: PollId) -> Option<(usize, Readiness)> {
        let network = &mut self.state().network;
        loop {
            let (token, id) = network.polls[poll.0].changed.pop_front()?;
            let Some(id) = id else {
                return Some((token, Readiness { readable: true, ..Readiness::default() }));
            };
            let is_registered =
                network.ends[id.0].polls.iter().any(|it| (it.1, it.2) == (poll, token));
            if is_registered && network.readiness(id) != Readiness::default() {
                return Some((token, network.readiness(id)));
            }
        }
    }
}
