//! A model of TCP: ordered streams that are delayed, stalled by partitions, and reset.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ahash::AHashMap;
use fastrand::Rng;
use slotmesh_cluster::message::Message;
use slotmesh_cluster::{Closure, LinkId};

/// What a lost packet costs a stream that survives it.
const RETRANSMISSION_MS: u64 = 200;

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct End {
    pub(crate) host: usize,
    /// Which of the host's processes it belongs to.
    pub(crate) run: u32,
    pub(crate) link: LinkId,
}

/// What reaches a process.
#[derive(Debug)]
pub(crate) enum Packet {
    /// A connection from this end awaits `accept`.
    Open(End),
    Connected(LinkId),
    Data(LinkId, Box<Message>),
    Closed(LinkId, Closure),
}

/// A packet on its way.
#[derive(Debug)]
pub(crate) struct Flight {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) run: u32,
    pub(crate) packet: Packet,
}

/// How well the network carries what it does not block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Weather {
    pub(crate) max_delay_ms: u64,
    /// Of a thousand packets. Most losses are repaired late; one in four resets the connection.
    pub(crate) losses: u32,
}

impl Weather {
    pub(crate) const FAIR: Weather = Weather { max_delay_ms: 1, losses: 0 };
}

/// What becomes of a packet.
pub(crate) enum Fate {
    ArrivesAt(u64),
    Reset,
}

#[derive(Debug)]
struct Stream {
    other: End,
    last_arrival_ms: u64,
}

#[derive(Debug)]
pub(crate) struct Network {
    pub(crate) weather: Weather,
    pub(crate) addresses: AHashMap<IpAddr, usize>,
    streams: AHashMap<End, Stream>,
    blocked: BTreeSet<(usize, usize)>,
    /// Packets that wait for a partition to heal, in the order sent.
    pub(crate) stalled: Vec<Flight>,
}

impl Network {
    pub(crate) fn new() -> Network {
        Network {
            weather: Weather::FAIR,
            addresses: AHashMap::new(),
            streams: AHashMap::new(),
            blocked: BTreeSet::new(),
            stalled: Vec::new(),
        }
    }

    pub(crate) fn block(&mut self, from: usize, to: usize) {
        self.blocked.insert((from, to));
    }

    /// Ends every partition, and returns the packets that can now arrive.
    pub(crate) fn heal(&mut self) -> Vec<Flight> {
        self.blocked.clear();
        std::mem::take(&mut self.stalled)
    }

    pub(crate) fn passes(&self, from: usize, to: usize) -> bool {
        !self.blocked.contains(&(from, to))
    }

    pub(crate) fn passes_both_ways(&self, a: usize, b: usize) -> bool {
        self.passes(a, b) && self.passes(b, a)
    }

    pub(crate) fn delay_ms(&self, rng: &mut Rng) -> u64 {
        rng.u64(1..=self.weather.max_delay_ms)
    }

    pub(crate) fn join(&mut self, a: End, b: End) {
        self.streams.insert(a, Stream { other: b, last_arrival_ms: 0 });
        self.streams.insert(b, Stream { other: a, last_arrival_ms: 0 });
    }

    /// Decides the fate of the next packet from this end, if its connection exists.
    pub(crate) fn transmit(
        &mut self,
        from: End,
        now_ms: u64,
        rng: &mut Rng,
    ) -> Option<(End, Fate)> {
        let mut delay_ms = self.delay_ms(rng);
        let stream = self.streams.get_mut(&from)?;
        if self.weather.losses > 0 && rng.u32(..1000) < self.weather.losses {
            if rng.u8(..4) == 0 {
                return Some((stream.other, Fate::Reset));
            }
            delay_ms += RETRANSMISSION_MS;
        }
        stream.last_arrival_ms = stream.last_arrival_ms.max(now_ms + delay_ms);
        Some((stream.other, Fate::ArrivesAt(stream.last_arrival_ms)))
    }

    /// Ends a connection. Returns its other end, and when that learns of it.
    pub(crate) fn hang_up(&mut self, end: End, now_ms: u64) -> Option<(End, u64)> {
        let stream = self.streams.remove(&end)?;
        self.streams.remove(&stream.other);
        Some((stream.other, stream.last_arrival_ms.max(now_ms + 1)))
    }

    /// A host's ends, in an order that does not depend on the hash table's.
    pub(crate) fn ends_of(&self, host: usize) -> Vec<End> {
        let mut ends: Vec<End> =
            self.streams.keys().copied().filter(|end| end.host == host).collect();
        ends.sort_by_key(|end| end.link);
        ends
    }
}
