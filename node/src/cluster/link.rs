//! One socket of the bus, with what is waiting to be read from it and written to it.
//!
//! Publications wait in a queue of their own, without their 2 KiB headers, and are framed a few at a
//! time. So the protocol's messages never have more than one such batch and the socket's small
//! buffer ahead of them, however much is being published.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use slotmesh_cluster::message::{Header, Message, Publication};
use slotmesh_cluster::wire;
use slotmesh_protocol::stream::{Received, Stream};

use super::secret::{Gate, Mismatch, Secrets};

/// The protocol's own messages that may wait for one peer. More means that it has stopped reading.
const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// The publications that may wait for one peer, unless `cluster-link-sendbuf-limit` is set.
const DEFAULT_PARCEL_BYTES: usize = 64 << 20;
const BATCH_BYTES: usize = 64 << 10;
/// What one link may read or write before the loop moves on.
const TURN_BYTES: usize = 512 << 10;
/// The room that an idle buffer keeps.
const KEPT_BYTES: usize = 16 << 10;

/// A publication, shared by the queues of all its links.
pub(super) struct Parcel {
    bytes: Box<[u8]>,
    channel_len: usize,
    sharded: bool,
}

impl Parcel {
    pub(super) fn new(channel: &[u8], payload: &[u8], sharded: bool) -> Parcel {
        Parcel { bytes: [channel, payload].concat().into(), channel_len: channel.len(), sharded }
    }

    fn publication(&self) -> Publication<'_> {
        let (channel, payload) = self.bytes.split_at(self.channel_len);
        Publication { channel, payload, sharded: self.sharded }
    }

    fn memory_bytes(&self) -> usize {
        self.bytes.len() + 2 * size_of::<Parcel>()
    }
}

/// How a turn of reading or writing ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    /// The next event of the socket will say when there is more to do.
    Waiting,
    /// The turn's share is used up.
    More,
}

pub(super) struct BusLink {
    pub(super) socket: Stream,
    pub(super) is_connecting: bool,
    /// No packet is read or written until it is open.
    pub(super) gate: Gate,
    /// Whether the peer has closed its end, so that reading must go on until it finds that out.
    pub(super) is_ending: bool,
    pub(super) created_unix_ms: u64,
    pub(super) input: Vec<u8>,
    /// Whole frames, of which `written` bytes have gone.
    output: Vec<u8>,
    written: usize,
    messages: Vec<u8>,
    parcels: VecDeque<Rc<Parcel>>,
    parcel_bytes: usize,
}

impl BusLink {
    pub(super) fn incoming(socket: Stream, secrets: &Secrets, created_unix_ms: u64) -> BusLink {
        BusLink {
            socket,
            is_connecting: false,
            gate: Gate::of_callee(secrets),
            is_ending: false,
            created_unix_ms,
            input: Vec::new(),
            output: Vec::new(),
            written: 0,
            messages: Vec::new(),
            parcels: VecDeque::new(),
            parcel_bytes: 0,
        }
    }

    pub(super) fn outgoing(socket: Stream, secrets: &Secrets, unix_ms: u64) -> io::Result<BusLink> {
        let mut output = Vec::new();
        let gate = Gate::of_caller(secrets, &mut output).map_err(io::Error::other)?;
        Ok(BusLink {
            is_connecting: true,
            gate,
            output,
            ..BusLink::incoming(socket, secrets, unix_ms)
        })
    }

    /// The [`Mismatch`] that an error of [`BusLink::read`] comes from, if any.
    pub(super) fn mismatch(&self, error: &io::Error) -> Option<Mismatch> {
        error.get_ref().and_then(|it| it.downcast_ref().copied()).or_else(|| self.gate.on_end())
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.output.len() - self.written + self.messages.len() + self.parcel_bytes
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        self.output.capacity() + self.messages.capacity() + self.parcel_bytes
    }

    pub(super) fn queue(&mut self, message: &Message) {
        wire::encode(message, &mut self.messages);
    }

    pub(super) fn is_clogged(&self) -> bool {
        self.messages.len() > MAX_MESSAGE_BYTES
    }

    /// Queues a publication, unless the peer is too far behind. One that is larger than the limit
    /// still goes if it is alone.
    pub(super) fn post(&mut self, parcel: &Rc<Parcel>, limit: u64) -> bool {
        let limit = if limit == 0 { DEFAULT_PARCEL_BYTES } else { limit as usize };
        let fits = self.parcels.is_empty() || self.parcel_bytes + parcel.memory_bytes() <= limit;
        let accepted = fits && parcel.bytes.len() <= wire::MAX_PUBLICATION_BYTES;
        if accepted {
            self.parcel_bytes += parcel.memory_bytes();
            self.parcels.push_back(Rc::clone(parcel));
        }
        accepted
    }

    /// Adds what has come to `input`. The end of the stream is an error.
    pub(super) fn read(&mut self, scratch: &mut Vec<u8>) -> io::Result<Progress> {
        for _ in 0..TURN_BYTES.div_ceil(scratch.capacity()) {
            let received = self.socket.receive(scratch)?;
            let packets = self.gate.pass(scratch, &mut self.output);
            let passed = packets.map(|packets| self.input.extend_from_slice(packets));
            scratch.clear();
            passed.map_err(io::Error::other)?;
            match received {
                Received::End => return Err(ErrorKind::UnexpectedEof.into()),
                Received::Nothing => return Ok(Progress::Waiting),
                Received::All if !self.is_ending => return Ok(Progress::Waiting),
                Received::All | Received::Some => {}
            }
        }
        Ok(Progress::More)
    }

    /// Takes back the input buffer, of which `used` bytes have been dealt with.
    pub(super) fn keep_input(&mut self, mut input: Vec<u8>, used: usize) {
        if used > 0 {
            input.drain(..used);
            input.shrink_to(KEPT_BYTES.max(2 * input.len()));
        }
        self.input = input;
    }

    /// Writes what is waiting, adding its length to `total`. `header` is that of a publication.
    pub(super) fn write(&mut self, header: &Header, total: &mut u64) -> io::Result<Progress> {
        let end = *total + TURN_BYTES as u64;
        while self.written < self.output.len() || self.refill(header) {
            if *total >= end {
                return Ok(Progress::More);
            }
            match self.socket.send(&self.output[self.written..]) {
                Ok(count) => (self.written, *total) = (self.written + count, *total + count as u64),
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    return Ok(Progress::Waiting);
                }
                Err(cause) => return Err(cause),
            }
        }
        self.output.shrink_to(KEPT_BYTES);
        self.parcels.shrink_to(KEPT_BYTES / size_of::<usize>());
        Ok(Progress::Waiting)
    }

    /// Returns whether there is anything more to write.
    fn refill(&mut self, header: &Header) -> bool {
        self.output.clear();
        self.written = 0;
        if !self.gate.is_open() {
            return false;
        }
        self.output.append(&mut self.messages);
        self.messages.shrink_to(KEPT_BYTES);
        while self.output.len() < BATCH_BYTES
            && let Some(parcel) = self.parcels.pop_front()
        {
            self.parcel_bytes -= parcel.memory_bytes();
            wire::encode_publication(header, parcel.publication(), &mut self.output);
        }
        !self.output.is_empty()
    }
}
