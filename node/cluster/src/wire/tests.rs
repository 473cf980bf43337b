//! The codec against itself, against Redis's layout, and against damage.

use std::sync::Arc;

use slotmesh_core::slot::{Slot, SlotSet};
use slotmesh_core::topology::{Epoch, NodeId};

use super::*;
use crate::Offset;
use crate::message::*;

fn id(byte: u8) -> NodeId {
    NodeId::from_random([byte; 20])
}

fn header() -> Header {
    let slots: SlotSet = [0, 9, 16383].into_iter().filter_map(Slot::new).collect();
    Header {
        sender: id(0xa1),
        current_epoch: Epoch(7),
        claim: Claim { epoch: Epoch(5), slots: Arc::new(slots) },
        offset: Offset(0x0102),
        master: Some(id(0xb2)),
        announced_ip: "2001:db8::1".parse().ok(),
        port: 7000,
        other_port: 0,
        bus_port: 17000,
        flags: NodeFlags::REPLICA | NodeFlags::MYSELF,
        cluster_down: true,
        message_flags: MessageFlags::EXTENSIONS | MessageFlags::PAUSED,
        mesh: true,
    }
}

fn heartbeat(hostname: &str) -> Message {
    let gossip = Gossip {
        id: id(0xc3),
        ping_sent_s: 1,
        pong_received_s: 2,
        ip: "192.0.2.7".parse().ok(),
        port: 7001,
        other_port: 0,
        bus_port: 17001,
        flags: NodeFlags::MASTER | NodeFlags::PFAIL,
    };
    let status = Status {
        stamp: Stamp { run: 1, serial: 2 },
        seen: Stamp { run: 3, serial: 4 },
        flags: StatusFlags::SYNCED,
        transit: crate::Transit::parse(&format!("copy:{}:7-9", "ab".repeat(20))),
        successor: Some(id(0xd4)),
        keys: Some(1234),
        roster: Some(Roster { floor: Offset(9), members: vec![id(1), id(2)] }),
    };
    let extensions = Extensions {
        hostname: Some(hostname.into()),
        human_name: Some("rack-1/a".into()),
        forgotten: vec![(id(0xe5), 59)],
        shard_id: Some(id(0xf6)),
        status: Some(status),
    };
    let heartbeat = Heartbeat { beat: Beat::Meet, gossip: vec![gossip], extensions };
    Message { header: header(), body: Body::Heartbeat(Box::new(heartbeat)) }
}

fn bytes(message: &Message) -> Vec<u8> {
    let mut out = Vec::new();
    encode(message, &mut out);
    out
}

fn extensions_of(frame: &[u8]) -> Extensions {
    match decode(frame) {
        Ok(Frame::Message(Message { body: Body::Heartbeat(heartbeat), .. })) => {
            heartbeat.extensions
        }
        other => panic!("not a heartbeat: {other:?}"),
    }
}

#[test]
fn every_message_survives_the_wire() {
    let bodies = [
        heartbeat("db.example").body,
        Body::Fail(id(3)),
        Body::VoteRequest,
        Body::Vote,
        Body::Update { owner: id(4), claim: header().claim },
        Body::ManualFailoverStart,
    ];
    for body in bodies {
        let message = Message { header: header(), body };
        let frame = bytes(&message);
        assert_eq!(frame.len(), encoded_len(&message));
        assert_eq!(decode(&frame), Ok(Frame::Message(message)));
    }
    let publication = Publication { channel: b"news", payload: b"\0\r\n", sharded: true };
    let mut frame = Vec::new();
    encode_publication(&header(), publication, &mut frame);
    assert_eq!(decode(&frame), Ok(Frame::Publication { sender: id(0xa1), publication }));
}

#[test]
fn fields_lie_where_redis_has_them() {
    let frame = bytes(&Message { header: header(), body: Body::Vote });
    assert_eq!(frame[..16], *b"RCmb\0\0\x08\xd0\0\x01\x1b\x58\0\x06\0\0");
    assert_eq!((frame[23], frame[31], &frame[38..40]), (7, 5, &[1, 2][..]));
    assert_eq!((frame[80], frame[81], frame[2127]), (1, 2, 0x80));
    assert_eq!(frame[2128..2168], *id(0xb2).as_bytes());
    assert_eq!(frame[2168..2180], *b"2001:db8::1\0");
    assert_eq!(frame[2248..], [0x42, 0x68, 0, 0x12, 1, 5, 0, 0]);
}

#[test]
fn a_frame_is_judged_by_its_first_bytes() {
    let mut frame = bytes(&heartbeat("db"));
    assert_eq!(frame_len(&frame[..13]), Ok(None));
    assert_eq!(frame_len(&frame[..14]), Ok(Some(frame.len())));
    assert_eq!(frame_len(b"G"), Err(WireError::Signature));
    frame[4] = 0x10;
    assert!(matches!(frame_len(&frame), Err(WireError::Length(_))));
}

#[test]
fn a_name_that_would_corrupt_nodes_conf_is_dropped() {
    assert_eq!(extensions_of(&bytes(&heartbeat("a b\nvars"))).hostname, None);
}

#[test]
fn a_status_without_a_key_count_is_read_as_version_0_1_sends_it() {
    let mut message = heartbeat("db");
    let Body::Heartbeat(beat) = &mut message.body else { unreachable!() };
    beat.extensions.status.as_mut().unwrap().keys = None;
    assert_eq!(decode(&bytes(&message)), Ok(Frame::Message(message)));
}

#[test]
fn our_extension_number_means_nothing_from_a_stock_node() {
    let mut message = heartbeat("db");
    message.header.mesh = false;
    assert_eq!(extensions_of(&bytes(&message)).status, None);
}

#[test]
fn damage_never_panics_and_truncation_is_noticed() {
    let frame = bytes(&heartbeat("db.example"));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut damaged = frame.clone();
        for _ in 0..rng.u8(1..4) {
            let index = if rng.bool() { rng.usize(..40) } else { rng.usize(2128..frame.len()) };
            damaged[index] = rng.u8(..);
        }
        let _ = decode(&damaged);
    }
    for length in HEADER_BYTES..frame.len() {
        let mut short = frame[..length].to_vec();
        short[4..8].copy_from_slice(&(length as u32).to_be_bytes());
        assert_eq!(decode(&short), Err(WireError::Content), "{length} bytes");
    }
}
