//! TLS in every role, with certificates that each test makes for itself.

mod certificates;
mod chains;
mod cluster;
mod node;
mod proxy;
mod stream;

use std::io;
use std::net::SocketAddr;

use slotmesh_harness::{Authority, Client, Identity, PATIENCE, Process, Server, Value};
use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::tls::{Options, Tls};

const FAILURES: &str = "slotmesh_tls_failures_total";
const EXPIRY: &str = "slotmesh_tls_certificate_expiry_timestamp_seconds{use=\"server\"";

/// A certificate without names, as is usual with Redis, from an authority of its own.
fn identity() -> Identity {
    Authority::new("authority").issue(&[], 2100)
}

fn node(identity: &Identity, args: &[&str]) -> Server {
    Server::stopped_node(&[&["--save", ""], args].concat()).secured(identity).started()
}

/// A new client that has been answered once, or why there is none.
fn connect(address: SocketAddr, options: Options) -> io::Result<Client> {
    let tls = Tls::load(options).unwrap();
    let mut connection =
        BlockingConnection::open(("127.0.0.1", address.port()), tls.as_ref(), PATIENCE)?;
    connection.query(&["PING"])?;
    Ok(Client { connection })
}

#[track_caller]
fn refusal(address: SocketAddr, options: Options) -> String {
    connect(address, options).err().expect("it was let in").to_string()
}

/// The options of a client that has no certificate.
fn anonymous(identity: &Identity) -> Options {
    Options { cert_file: None, key_file: None, ..identity.options() }
}

/// Runs `slotmesh cluster` with TLS.
#[track_caller]
fn operate(identity: &Identity, words: &str) {
    let mut args = Vec::from_iter(format!("cluster {words} --tls").split(' ').map(String::from));
    args.extend(identity.name_files(["--cert", "--key", "--cacert"]));
    let mut process = Process::slotmesh(&args);
    assert!(process.wait().success(), "cluster {words} failed");
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Values around the sizes of a record and of the buffers, and a pipeline that fills both sockets.
fn carry_heavy_traffic(client: &mut Client) {
    for len in [0, 16_360, 16_384, 65_537, 6 << 20] {
        let value = noise(len);
        client.call_args(&[b"SET", &b"large"[..], &value]);
        assert!(client.call_args(&["GET", "large"]) == Value::Bulk(value), "{len} bytes");
    }
    let count = 3000;
    let mut pipeline = Vec::new();
    for number in 0..count {
        let (key, value) = (format!("key{}", number % 7), format!("{number:04000}"));
        pipeline.extend(format!("SET {key} {value}\r\nGET {key}\r\n").bytes());
    }
    client.send_bytes(&pipeline);
    for number in 0..count {
        client.check_next("OK");
        assert!(client.receive() == Value::Bulk(format!("{number:04000}").into()), "{number}");
    }
}
