//! Bytes into messages. Nothing that a peer sends is trusted.

use std::net::IpAddr;
use std::sync::Arc;

use slotmesh_core::slot::SlotSet;
use slotmesh_core::topology::{Epoch, NodeId};

use super::{
    EXTENSION_HEADER_BYTES, HEADER_BYTES, IP_BYTES, Kind, MARKER, MAX_CONTROL_FRAME_BYTES,
    MAX_PUBLICATION_BYTES, RESERVED, SIGNATURE, VERSION, extension,
};
use crate::message::{
    Beat, Body, Claim, Extensions, Gossip, Header, Heartbeat, Message, MessageFlags, NodeFlags,
    Publication, Roster, Stamp, Status, StatusFlags,
};
use crate::{Offset, is_valid_hostname, is_valid_human_name};
use crate::{Side, Transit};

/// Why a link's bytes cannot be a frame. The link is beyond repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it does not start with the bus signature")]
    Signature,
    #[error("bus version {0} is unknown")]
    Version(u16),
    #[error("a frame of its type cannot be {0} bytes long")]
    Length(usize),
    #[error("its length does not match its content")]
    Content,
    #[error("it has a malformed node ID")]
    NodeId,
    #[error("epoch {0} is out of range")]
    Epoch(u64),
}

/// What a frame holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Message(Message),
    Publication {
        sender: NodeId,
        publication: Publication<'a>,
    },
    /// A module's message, or a type from a later version.
    Foreign,
}

/// The length of the frame that `input` starts with, once enough of it is there to tell.
pub fn frame_len(input: &[u8]) -> Result<Option<usize>, WireError> {
    if !SIGNATURE.starts_with(&input[..input.len().min(SIGNATURE.len())]) {
        return Err(WireError::Signature);
    }
    let Some(start) = input.get(4..14) else { return Ok(None) };
    let mut reader = Reader(start);
    let (length, version, _port) = (reader.u32()? as usize, reader.u16()?, reader.u16()?);
    let limit = match Kind::from_number(reader.u16()?) {
        Some(Kind::Publish | Kind::PublishShard) => HEADER_BYTES + 8 + MAX_PUBLICATION_BYTES,
        _ => MAX_CONTROL_FRAME_BYTES,
    };
    if !(HEADER_BYTES..=limit).contains(&length) {
        return Err(WireError::Length(length));
    }
    if version != VERSION {
        return Err(WireError::Version(version));
    }
    Ok(Some(length))
}

/// Reads one whole frame.
pub fn decode(frame: &[u8]) -> Result<Frame<'_>, WireError> {
    if frame_len(frame)? != Some(frame.len()) {
        return Err(WireError::Content);
    }
    let mut reader = Reader(&frame[10..]);
    let (port, kind, gossip_count) = (reader.u16()?, reader.u16()?, reader.u16()?);
    let (header, extension_count) = reader.header(port)?;
    let mut heartbeat = |beat| reader.heartbeat(beat, gossip_count, extension_count, header.mesh);
    let body = match Kind::from_number(kind) {
        Some(Kind::Ping) => heartbeat(Beat::Ping)?,
        Some(Kind::Pong) => heartbeat(Beat::Pong)?,
        Some(Kind::Meet) => heartbeat(Beat::Meet)?,
        Some(Kind::Fail) => Body::Fail(reader.id()?),
        Some(Kind::VoteRequest) => Body::VoteRequest,
        Some(Kind::Vote) => Body::Vote,
        Some(Kind::ManualFailoverStart) => Body::ManualFailoverStart,
        Some(Kind::Update) => {
            let (epoch, owner, slots) = (reader.epoch()?, reader.id()?, reader.slots()?);
            Body::Update { owner, claim: Claim { epoch, slots } }
        }
        Some(kind @ (Kind::Publish | Kind::PublishShard)) => {
            let publication = reader.publication(kind == Kind::PublishShard)?;
            return reader.finish(Frame::Publication { sender: header.sender, publication });
        }
        Some(Kind::Module) | None => return Ok(Frame::Foreign),
    };
    reader.finish(Frame::Message(Message { header, body }))
}

/// The part of a frame that is still to be read.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Reads on from the epochs, and also returns the count of extensions.
    fn header(&mut self, port: u16) -> Result<(Header, u16), WireError> {
        let (current_epoch, epoch, offset) = (self.epoch()?, self.epoch()?, Offset(self.u64()?));
        let (sender, slots, master) = (self.id()?, self.slots()?, self.optional_id()?);
        let (announced_ip, extension_count) = (self.ip()?, self.u16()?);
        let mesh = self.bytes(RESERVED.len())?[MARKER] == RESERVED[MARKER];
        let (other_port, bus_port, flags) = (self.u16()?, self.u16()?, self.u16()?);
        let &[state, message_flags, _, _] = self.array()?;
        let message_flags = MessageFlags::from_bits_truncate(message_flags);
        let header = Header {
            sender,
            current_epoch,
            claim: Claim { epoch, slots },
            offset,
            master,
            announced_ip,
            port,
            other_port,
            bus_port,
            flags: NodeFlags::from_bits_truncate(flags),
            cluster_down: state != 0,
            message_flags,
            mesh,
        };
        let has_extensions = message_flags.contains(MessageFlags::EXTENSIONS);
        Ok((header, if has_extensions { extension_count } else { 0 }))
    }

    fn heartbeat(
        &mut self,
        beat: Beat,
        gossip_count: u16,
        extension_count: u16,
        mesh: bool,
    ) -> Result<Body, WireError> {
        let gossip = (0..gossip_count).map(|_| self.gossip()).collect::<Result<_, _>>()?;
        let mut extensions = Extensions::default();
        for _ in 0..extension_count {
            self.extension(&mut extensions, mesh)?;
        }
        Ok(Body::Heartbeat(Box::new(Heartbeat { beat, gossip, extensions })))
    }

    fn gossip(&mut self) -> Result<Gossip, WireError> {
        let gossip = Gossip {
            id: self.id()?,
            ping_sent_s: self.u32()?,
            pong_received_s: self.u32()?,
            ip: self.ip()?,
            port: self.u16()?,
            bus_port: self.u16()?,
            flags: NodeFlags::from_bits_truncate(self.u16()?),
            other_port: self.u16()?,
        };
        self.bytes(2)?;
        Ok(gossip)
    }

    /// Skips unknown extensions unread: one of them is a secret in Redis 8.
    fn extension(&mut self, into: &mut Extensions, mesh: bool) -> Result<(), WireError> {
        let (length, number, _spare) = (self.u32()? as usize, self.u16()?, self.u16()?);
        if length < EXTENSION_HEADER_BYTES || !length.is_multiple_of(8) {
            return Err(WireError::Content);
        }
        let mut data = Reader(self.bytes(length - EXTENSION_HEADER_BYTES)?);
        // Names go into nodes.conf and CLUSTER NODES, where a space or a comma would be syntax.
        let name = |valid: fn(&str) -> bool| text(data.0).filter(|name| valid(name));
        match number {
            extension::HOSTNAME => into.hostname = name(is_valid_hostname).map(str::to_owned),
            extension::HUMAN_NAME => into.human_name = name(is_valid_human_name).map(str::to_owned),
            extension::FORGOTTEN => into.forgotten.push((data.id()?, data.u64()?)),
            extension::SHARD_ID => into.shard_id = NodeId::parse(data.bytes(NodeId::LEN)?),
            extension::STATUS if mesh => into.status = Some(data.status()?),
            _ => {}
        }
        Ok(())
    }

    fn status(&mut self) -> Result<Status, WireError> {
        Ok(Status {
            stamp: Stamp { run: self.u64()?, serial: self.u64()? },
            seen: Stamp { run: self.u64()?, serial: self.u64()? },
            flags: StatusFlags::from_bits_truncate(self.u32()?),
            successor: self.optional_id()?,
            roster: if self.array()? == &[0] { None } else { Some(self.roster()?) },
            transit: self.transit()?,
            // An extension's padding is too short to be read as this.
            keys: self.u64().ok(),
        })
    }

    fn transit(&mut self) -> Result<Option<Transit>, WireError> {
        let &[number] = self.array()?;
        let Some(index) = usize::from(number).checked_sub(1) else { return Ok(None) };
        Ok(Some(Transit {
            side: *Side::ALL.get(index).ok_or(WireError::Content)?,
            other_shard: self.id()?,
            slots: SlotSet::from_bytes(self.array()?).into(),
        }))
    }

    fn roster(&mut self) -> Result<Roster, WireError> {
        let floor = Offset(self.u64()?);
        let members = (0..self.u16()?).map(|_| self.id()).collect::<Result<_, _>>()?;
        Ok(Roster { floor, members })
    }

    fn publication(&mut self, sharded: bool) -> Result<Publication<'a>, WireError> {
        let (channel_len, payload_len) = (self.u32()? as usize, self.u32()? as usize);
        let (channel, payload) = (self.bytes(channel_len)?, self.bytes(payload_len)?);
        Ok(Publication { channel, payload, sharded })
    }

    fn finish<T>(self, value: T) -> Result<T, WireError> {
        if self.0.is_empty() { Ok(value) } else { Err(WireError::Content) }
    }

    fn id(&mut self) -> Result<NodeId, WireError> {
        self.optional_id()?.ok_or(WireError::NodeId)
    }

    fn optional_id(&mut self) -> Result<Option<NodeId>, WireError> {
        match self.bytes(NodeId::LEN)? {
            [0, ..] => Ok(None),
            text => NodeId::parse(text).map(Some).ok_or(WireError::NodeId),
        }
    }

    /// Redis lets this field hold any text. What is not an address counts as none.
    fn ip(&mut self) -> Result<Option<IpAddr>, WireError> {
        Ok(text(self.bytes(IP_BYTES)?).and_then(|text| text.parse().ok()))
    }

    fn slots(&mut self) -> Result<Arc<SlotSet>, WireError> {
        Ok(Arc::new(SlotSet::from_bytes(self.array()?)))
    }

    fn epoch(&mut self) -> Result<Epoch, WireError> {
        let epoch = Epoch(self.u64()?);
        if epoch <= Epoch::MAX { Ok(epoch) } else { Err(WireError::Epoch(epoch.0)) }
    }

    fn u16(&mut self) -> Result<u16, WireError> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, WireError> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, WireError> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], WireError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(WireError::Content)?;
        self.0 = rest;
        Ok(array)
    }

    fn bytes(&mut self, count: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..count).ok_or(WireError::Content)
    }
}

/// A C string's text, unless it is empty or not UTF-8.
fn text(field: &[u8]) -> Option<&str> {
    let text = field.split(|&byte| byte == 0).next()?;
    str::from_utf8(text).ok().filter(|text| !text.is_empty())
}
