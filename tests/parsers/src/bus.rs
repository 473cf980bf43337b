//! Bus frames survive being written again, and no series of them breaks the node that hears it.

use std::net::{IpAddr, Ipv4Addr};

use slotmesh_cluster::message::Message;
use slotmesh_cluster::wire::{self, Frame};
use slotmesh_cluster::{Action, Closure, Cluster, Data, LinkId};

use crate::nodes_conf;

const SIGNATURE: &[u8] = b"RCmb";
/// The bytes of a frame between its length and its sender's slots.
const BEFORE_SLOTS_BYTES: usize = 72;
const SLOTS_BYTES: usize = 2048;
const SHORT_SLOTS_BYTES: usize = 8;
const MAX_FRAMES: usize = 16;

/// The input is frames, each from its signature to the next.
///
/// So that mutations are not wasted, the four bytes of a frame's length say how it arrives, and the
/// sender's slots are cut to eight bytes, each of which stands for 256 like it. The last byte of
/// the input chooses the node that hears them.
pub fn check(input: &[u8]) {
    let _ = wire::decode(input);
    let Some((&choice, input)) = input.split_last() else { return };
    let starts = Vec::from_iter(memchr::memmem::find_iter(input, SIGNATURE).chain([input.len()]));
    let mut listener = None;
    for bounds in starts.windows(2).take(MAX_FRAMES) {
        let Some((arrival, frame)) = expand(&input[bounds[0]..bounds[1]]) else { continue };
        if let Ok(Frame::Message(message)) = wire::decode(&frame) {
            let written = encode(&message);
            assert!(matches!(wire::decode(&written), Ok(Frame::Message(read)) if read == message));
            listener.get_or_insert_with(|| Listener::new(choice)).hear(arrival, &message);
        }
    }
    if let Some(listener) = listener {
        nodes_conf::check_saved(&listener.cluster);
    }
}

fn expand(short: &[u8]) -> Option<([u8; 4], Vec<u8>)> {
    let (arrival, rest) = short[SIGNATURE.len()..].split_first_chunk()?;
    let (before, rest) = rest.split_at_checked(BEFORE_SLOTS_BYTES)?;
    let (slots, rest) = rest.split_at_checked(SHORT_SLOTS_BYTES)?;
    let len = (short.len() - SHORT_SLOTS_BYTES + SLOTS_BYTES) as u32;
    let mut frame = [SIGNATURE, &len.to_be_bytes(), before].concat();
    slots.iter().for_each(|&byte| frame.extend([byte; SLOTS_BYTES / SHORT_SLOTS_BYTES]));
    frame.extend(rest);
    Some((*arrival, frame))
}

fn encode(message: &Message) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode(message, &mut frame);
    assert_eq!(frame.len(), wire::encoded_len(message));
    frame
}

/// A member of a cluster of three masters, `a` to `c`, and two replicas of `a`.
struct Listener {
    cluster: Cluster,
    links: Vec<LinkId>,
    elapsed_ms: u64,
}

impl Listener {
    fn new(choice: u8) -> Listener {
        let replica = format!("slave {} 0 0 1 connected", "a".repeat(40));
        let members = [
            ("a", "master - 0 0 1 connected 0-63"),
            ("b", "master - 0 0 2 connected 2048-2111"),
            ("c", "master - 0 0 3 connected 4096-4159"),
            ("d", &replica),
            ("e", &replica),
        ];
        let mut text = String::from("vars currentEpoch 3 lastVoteEpoch 0\n");
        for (n, (letter, rest)) in members.into_iter().enumerate() {
            let own = if n == usize::from(choice) % members.len() { "myself," } else { "" };
            text += &format!("{} 127.0.0.1:700{n}@1700{n} {own}{rest}\n", letter.repeat(40));
        }
        let (mut cluster, mut links) = (nodes_conf::restore(&text).expect("valid"), Vec::new());
        perform(&mut cluster, &mut links);
        Listener { cluster, links, elapsed_ms: 0 }
    }

    fn hear(&mut self, [link, wait, offset, state]: [u8; 4], message: &Message) {
        let Listener { cluster, links, elapsed_ms } = self;
        *elapsed_ms += u64::from(wait) * 20;
        let data = Data {
            offset: slotmesh_cluster::Offset(offset.into()),
            linked: state & 1 != 0,
            is_empty: state & 2 != 0,
            writes_paused: cluster.pauses_writes(),
            ..Data::default()
        };
        cluster.advance(nodes_conf::after(*elapsed_ms), data);
        let link = links.get(usize::from(link)).copied().unwrap_or_else(|| {
            let ip = IpAddr::V4(Ipv4Addr::LOCALHOST);
            links.push(cluster.accept(ip, ip));
            links[links.len() - 1]
        });
        cluster.receive(link, message);
        if state & 4 != 0 {
            cluster.closed(link, if state & 8 == 0 { Closure::Lost } else { Closure::Refused });
        }
        perform(cluster, links);
    }
}

/// Opens the links that a node asks for, in name only. Its peers must be able to read all it sends.
pub(crate) fn perform(cluster: &mut Cluster, links: &mut Vec<LinkId>) {
    for action in cluster.take_output().actions {
        match action {
            Action::Connect { link, .. } if cluster.connected(link) => links.push(link),
            Action::Send { message, .. } => {
                wire::decode(&encode(&message)).expect("our own frame");
            }
            _ => {}
        }
    }
}
