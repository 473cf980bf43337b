//! The proxy's TLS on both sides, and its Unix socket.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use slotmesh_harness::{Cluster, Identity, PATIENCE, Port, Server, Signal, Value, wait_until};
use slotmesh_protocol::slot::Slot;

use crate::cluster::{cluster, seeds};
use crate::{anonymous, carry_heavy_traffic, connect, identity, node, noise, operate, refusal};

fn proxy(identity: &Identity, seeds: &str, args: &[&str]) -> Server {
    let own = ["--seeds", seeds, "--tls-backend", "yes", "--threads", "2"];
    Server::new("proxy", &[&own, args].concat()).secured(identity).started()
}

#[test]
fn large_values_and_deep_pipelines_cross_both_sides() {
    let own = identity();
    let cluster = cluster(&own, 2, 0);
    let proxy = proxy(&own, &seeds(&cluster, ","), &[]);
    carry_heavy_traffic(&mut proxy.client());
    refusal(proxy.address(), anonymous(&own));
    assert_eq!(proxy.metric(crate::FAILURES), 1.0);
}

#[test]
fn transactions_messages_moves_and_a_failover_work_with_no_plain_port() {
    let own = identity();
    let mut cluster: Cluster = cluster(&own, 3, 1);
    let proxy = proxy(&own, &seeds(&cluster, ","), &[]);
    let (mut client, mut listener, mut waiter) = (proxy.client(), proxy.client(), proxy.client());
    let (one, two, value) = (cluster.key_on(0, "one"), cluster.key_on(1, "two"), noise(1 << 20));

    client.call_args(&[b"SET", one.as_bytes(), &value]);
    client.ok("MULTI");
    client.check(&format!("RENAME {one} {two}"), "QUEUED");
    client.check(&format!("SET {one} small"), "QUEUED");
    client.check("EXEC", "[OK, OK]");

    listener.check("SUBSCRIBE news", "[subscribe, news, 1]");
    waiter.send("BLPOP queue 0");
    client.call("PUBLISH news today");
    client.call("RPUSH queue job");
    listener.check_next("[message, news, today]");
    waiter.check_next("[queue, job]");

    let (seed, slot) = (cluster.nodes[0].address(), Slot::of(two.as_bytes()));
    operate(&own, &format!("move {seed} --yes --slots {slot} --to {}", cluster.nodes[2].address()));
    assert_eq!(cluster.owner_of(&two), 2);
    let replica = cluster.replicas_of(2)[0];
    let count = format!("CLUSTER COUNTKEYSINSLOT {slot}");
    cluster.nodes[replica].client().check_eventually(&count, "1");

    cluster.nodes[2].kill();
    assert!(client.call_args(&["GET", &two]) == Value::Bulk(value));
    assert_eq!(cluster.owner_of(&two), replica);
    // Not by the node timeout: a refused connection is still known for what it is.
    assert!(cluster.nodes[0].log().contains("its process is gone"));
}

#[test]
fn each_side_has_its_own_tls_and_sighup_takes_new_paths() {
    let (old, new, backend) = (identity(), identity(), Server::node(&[]));
    let (port, seed) = (Port::reserve(), backend.address().to_string());
    let args = ["proxy.yaml", "--seeds", &seed, "--tls-listen", &port.to_string()];
    let mut proxy = Server::new("proxy", &args);
    let path = proxy.dir().join("proxy.yaml");
    let save = |cert: &Identity, key: &Identity, extra| {
        let (cert, key) = (cert.file("cert"), key.file("key"));
        let text = format!("tls-cert-file: {cert}\ntls-key-file: {key}\ntls-auth-clients: no\n");
        fs::write(&path, text + extra).unwrap();
    };
    save(&old, &old, "");
    proxy.start();
    let mut open = connect(port.address(), anonymous(&old)).unwrap();
    open.ok("SET key value");
    proxy.client().check("GET key", "value");

    save(&new, &old, "");
    proxy.process().signal(Signal::HUP);
    proxy.process().wait_for_output("not the key of the certificate");
    connect(port.address(), anonymous(&old)).unwrap();

    save(&new, &new, "max-clients: 1\n");
    proxy.process().signal(Signal::HUP);
    wait_until("the new certificate and limit", || {
        let outcome = connect(port.address(), anonymous(&new));
        outcome.is_err_and(|error| error.to_string() == "ERR max number of clients reached")
    });
    open.check("GET key", "value");
}

#[test]
fn a_client_that_never_shakes_hands_is_closed() {
    let own = identity();
    let node = node(&own, &[]);
    let proxy = proxy(&own, &node.address().to_string(), &[]);
    let mut patient = [node.client(), proxy.client()];
    for mut silent in [&node, &proxy].map(|it| TcpStream::connect(it.address()).unwrap()) {
        silent.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    }
    patient.iter_mut().for_each(|client| client.check("EXISTS key", "0"));
}

#[test]
fn a_unix_socket_serves_clients_and_is_not_taken_from_a_live_proxy() {
    let node = Server::node(&[]);
    let path = node.dir().join("proxy.sock").display().to_string();
    let args = ["--unixsocket", &path, "--unixsocketperm", "660"];
    let mut proxy = Server::proxy(&[node.address()], &args);
    let mut rival =
        Server::new("proxy", &[&["--seeds", &node.address().to_string()], &args[..]].concat());
    assert!(rival.start_expecting_failure().contains("cannot listen on the unixsocket"));
    for count in [":1", ":2"] {
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
        let mut socket = UnixStream::connect(&path).unwrap();
        socket.write_all(b"INCR count\r\nCLIENT INFO\r\n").unwrap();
        let lines = Vec::from_iter(BufReader::new(socket).lines().take(3).map(Result::unwrap));
        assert_eq!(lines[0], count);
        assert!(lines[2].contains(&format!(" addr={path}:0 ")) && lines[2].contains("flags=U"));
        proxy.kill();
        proxy.start();
    }
}
