//! The promises of `Stream`, on a pair of sockets.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;

use slotmesh_protocol::stream::{Received, Stream};
use slotmesh_protocol::tls::{Options, Tls};

use crate::{identity, noise};

type End = Stream<UnixStream>;

fn pair() -> (End, End) {
    let identity = identity();
    let tls = Tls::load(Options { serves: true, ..identity.options() }).unwrap();
    let (one, other) = UnixStream::pair().unwrap();
    [&one, &other].iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    let client = Stream::outgoing(one, tls.as_ref(), "host").unwrap();
    let server = Stream::accepted(other, tls.as_ref()).unwrap();
    assert_eq!(client.send(b"early").unwrap_err().kind(), ErrorKind::WouldBlock);
    for end in [&server, &client, &server, &client] {
        assert_eq!(drain(end), b"");
    }
    assert!(!client.is_handshaking() && !server.is_handshaking());
    (client, server)
}

/// Reads as a loop that polls for edges does.
fn drain(end: &End) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1);
    while end.receive(&mut bytes).unwrap() == Received::Some {}
    bytes
}

#[test]
fn the_peer_has_exactly_what_was_counted_as_written() {
    let ((client, server), bytes) = (pair(), noise(3 << 20));
    let (mut rng, mut written, mut read) = (fastrand::Rng::with_seed(1), 0, Vec::new());
    let mut end = 0;
    while written < bytes.len() {
        end = bytes.len().min(end + rng.usize(1..600_000));
        written += client.send(&bytes[written..end]).unwrap();
        // Reading must not finish a record behind the writer's back.
        server.send(b"reply").unwrap();
        read.extend(drain(&server));
        assert_eq!(drain(&client), b"reply");
        read.extend(drain(&server));
        assert_eq!(read.len(), written);
    }
    assert!(read == bytes);
}

#[test]
fn closing_delivers_nothing_that_was_not_counted() {
    let ((client, server), bytes) = (pair(), noise(8 << 20));
    let written = client.send(&bytes).unwrap();
    assert!(written < bytes.len());
    assert_eq!(drain(&server).len(), written);
    drop(client);
    assert_eq!(drain(&server), b"");
    assert_eq!(server.receive(&mut Vec::new()).unwrap(), Received::End);
}

#[test]
fn the_bytes_before_a_close_are_read_first() {
    let (client, server) = pair();
    client.send(b"last").unwrap();
    drop(client);
    let mut bytes = Vec::new();
    assert_eq!(server.receive(&mut bytes).unwrap(), Received::Some);
    assert_eq!(server.receive(&mut bytes).unwrap(), Received::End);
    assert_eq!(bytes, b"last");
}
