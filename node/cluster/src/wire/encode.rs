//! Messages into bytes.

use std::net::IpAddr;

use slotmesh_core::slot::SlotSet;
use slotmesh_core::topology::NodeId;

use super::{
    EXTENSION_HEADER_BYTES, GOSSIP_BYTES, HEADER_BYTES, IP_BYTES, Kind, RESERVED, SIGNATURE,
    VERSION, extension,
};
use crate::message::{Body, Extensions, Gossip, Header, Message, Publication, Status};

const LENGTH_AT: usize = 4;
const EXTENSION_COUNT_AT: usize = 2214;

/// Appends a message's frame to `out`.
pub fn encode(message: &Message, out: &mut Vec<u8>) {
    let start = out.len();
    let gossip_count = match &message.body {
        Body::Heartbeat(heartbeat) => heartbeat.gossip.len(),
        _ => 0,
    };
    put_header(&message.header, Kind::of(&message.body), gossip_count as u16, out);
    match &message.body {
        Body::Heartbeat(heartbeat) => {
            heartbeat.gossip.iter().for_each(|gossip| put_gossip(gossip, out));
            let count = put_extensions(&heartbeat.extensions, out);
            out[start + EXTENSION_COUNT_AT..][..2].copy_from_slice(&count.to_be_bytes());
        }
        Body::Fail(id) => out.extend(id.as_bytes()),
        Body::Update { owner, claim } => {
            out.extend(claim.epoch.0.to_be_bytes());
            out.extend(owner.as_bytes());
            out.extend(claim.slots.as_bytes());
        }
        Body::VoteRequest | Body::Vote | Body::ManualFailoverStart => {}
    }
    set_length(out, start, LENGTH_AT);
}

/// The length of the frame that [`encode`] would write.
pub fn encoded_len(message: &Message) -> usize {
    HEADER_BYTES
        + match &message.body {
            Body::Heartbeat(heartbeat) => {
                let mut extensions = Vec::with_capacity(256);
                put_extensions(&heartbeat.extensions, &mut extensions);
                heartbeat.gossip.len() * GOSSIP_BYTES + extensions.len()
            }
            Body::Fail(_) => NodeId::LEN,
            Body::Update { .. } => 8 + NodeId::LEN + SlotSet::BYTES,
            Body::VoteRequest | Body::Vote | Body::ManualFailoverStart => 0,
        }
}

/// Appends a publication's frame to `out`.
pub fn encode_publication(header: &Header, publication: Publication, out: &mut Vec<u8>) {
    let Publication { channel, payload, sharded } = publication;
    let start = out.len();
    put_header(header, Kind::of_publication(sharded), 0, out);
    out.extend((channel.len() as u32).to_be_bytes());
    out.extend((payload.len() as u32).to_be_bytes());
    out.extend(channel);
    out.extend(payload);
    set_length(out, start, LENGTH_AT);
}

/// Writes the length of everything from `start` into the field that lies `field_at` bytes in.
fn set_length(out: &mut [u8], start: usize, field_at: usize) {
    let length = (out.len() - start) as u32;
    out[start + field_at..][..4].copy_from_slice(&length.to_be_bytes());
}

fn put_header(header: &Header, kind: Kind, gossip_count: u16, out: &mut Vec<u8>) {
    out.extend(SIGNATURE);
    out.extend([0; 4]);
    for field in [VERSION, header.port, kind as u16, gossip_count] {
        out.extend(field.to_be_bytes());
    }
    for field in [header.current_epoch.0, header.claim.epoch.0, header.offset.0] {
        out.extend(field.to_be_bytes());
    }
    out.extend(header.sender.as_bytes());
    out.extend(header.claim.slots.as_bytes());
    put_optional_id(header.master, out);
    put_ip(header.announced_ip, out);
    out.extend([0; 2]); // The count of extensions.
    out.extend(if header.mesh { RESERVED } else { &[0; RESERVED.len()] });
    out.extend(header.other_port.to_be_bytes());
    out.extend(header.bus_port.to_be_bytes());
    out.extend(header.flags.bits().to_be_bytes());
    out.extend([u8::from(header.cluster_down), header.message_flags.bits(), 0, 0]);
}

fn put_optional_id(id: Option<NodeId>, out: &mut Vec<u8>) {
    out.extend(id.as_ref().map_or(&[0; NodeId::LEN], NodeId::as_bytes));
}

fn put_ip(ip: Option<IpAddr>, out: &mut Vec<u8>) {
    let end = out.len() + IP_BYTES;
    if let Some(ip) = ip {
        out.extend(ip.to_string().as_bytes());
    }
    out.resize(end, 0);
}

fn put_gossip(gossip: &Gossip, out: &mut Vec<u8>) {
    out.extend(gossip.id.as_bytes());
    out.extend(gossip.ping_sent_s.to_be_bytes());
    out.extend(gossip.pong_received_s.to_be_bytes());
    put_ip(gossip.ip, out);
    for field in [gossip.port, gossip.bus_port, gossip.flags.bits(), gossip.other_port, 0] {
        out.extend(field.to_be_bytes());
    }
}

/// Returns how many there were.
fn put_extensions(extensions: &Extensions, out: &mut Vec<u8>) -> u16 {
    let mut count = 0;
    let mut put = |number: u16, fill: &dyn Fn(&mut Vec<u8>)| {
        let start = out.len();
        out.extend([0; EXTENSION_HEADER_BYTES]);
        out[start + 4..][..2].copy_from_slice(&number.to_be_bytes());
        fill(out);
        out.resize(start + (out.len() - start).next_multiple_of(8), 0);
        set_length(out, start, 0);
        count += 1;
    };
    let names = [
        (extension::HOSTNAME, &extensions.hostname),
        (extension::HUMAN_NAME, &extensions.human_name),
    ];
    for (number, name) in names {
        if let Some(name) = name {
            put(number, &|out| out.extend(name.bytes().chain([0])));
        }
    }
    for (id, seconds) in &extensions.forgotten {
        put(extension::FORGOTTEN, &|out| {
            out.extend(id.as_bytes());
            out.extend(seconds.to_be_bytes());
        });
    }
    if let Some(id) = extensions.shard_id {
        put(extension::SHARD_ID, &|out| out.extend(id.as_bytes()));
    }
    if let Some(status) = &extensions.status {
        put(extension::STATUS, &|out| put_status(status, out));
    }
    count
}

/// A later version may add fields at the end, which readers skip.
fn put_status(status: &Status, out: &mut Vec<u8>) {
    for field in [status.stamp.run, status.stamp.serial, status.seen.run, status.seen.serial] {
        out.extend(field.to_be_bytes());
    }
    out.extend(status.flags.bits().to_be_bytes());
    put_optional_id(status.successor, out);
    out.push(u8::from(status.roster.is_some()));
    if let Some(roster) = &status.roster {
        out.extend(roster.floor.0.to_be_bytes());
        out.extend((roster.members.len() as u16).to_be_bytes());
        roster.members.iter().for_each(|member| out.extend(member.as_bytes()));
    }
    out.push(status.transit.as_ref().map_or(0, |transit| 1 + transit.side as u8));
    if let Some(transit) = &status.transit {
        out.extend(transit.other_shard.as_bytes());
        out.extend(transit.slots.as_bytes());
    }
    out.extend(status.keys.into_iter().flat_map(u64::to_be_bytes));
}
