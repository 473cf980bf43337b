//! A client's own connection: protocol, state, `CLIENT`, and what is refused.

use std::net::Shutdown;

use slotmesh_harness::{Cluster, Port, Server, show};

use crate::{Setup, at_once};

#[test]
fn bad_commands_get_errors_and_bad_bytes_close_one_connection() {
    let setup = Setup::new(&[]);
    let (mut client, mut other) = (setup.client(), setup.client());
    client.check_error("NOSUCH x", "ERR unknown command 'NOSUCH'");
    client.check("GET", "-ERR wrong number of arguments for 'get' command");
    client.check("MSET a 1 b", "-ERR wrong number of arguments for 'mset' command");
    client.send_bytes(b"SET a \"x y\"\r\n\r\n*1\r\n+oops\r\n");
    client.check_next("OK");
    client.check_next("-ERR Protocol error: expected '$', got '+'");
    client.check_closed();
    other.check("GET a", "x y");

    for command in ["SHUTDOWN", "REPLICAOF 127.0.0.1 1", "SYNC"] {
        assert!(other.text(command).contains("through the proxy"), "{command}");
    }
    other.check("CLUSTER FAILOVER", "-ERR This instance has cluster support disabled");
}

#[test]
fn requests_read_the_same_byte_by_byte_and_survive_a_half_close() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$2\r\n\r\n\r\nSELECT 0\r\nMGET b a\r\n"
        .chunks(1)
        .for_each(|byte| client.send_bytes(byte));
    client.connection.stream().shutdown(Shutdown::Write).unwrap();
    ["OK", "OK", "[(nil), \r\n]"].iter().for_each(|reply| client.check_next(reply));
    client.check_closed();
}

#[test]
fn clients_that_share_a_link_keep_their_own_database_and_protocol() {
    let setup = Setup::new(&["--threads", "1"]);
    let (mut old, mut new) = (setup.client(), setup.client());
    assert!(new.text("HELLO 3").contains("mode: standalone, role: master"));
    assert_eq!(
        at_once(&mut new, &["HSET a f 0", "SELECT 2", "HSET a f 2", "HGETALL a"]),
        "1 | OK | 1 | {f: 2}"
    );
    old.check("HGETALL a", "[f, 0]");
    new.check_error("SELECT 16", "ERR DB index is out of range");
    assert_eq!(at_once(&mut new, &["RESET", "HGETALL a", "QUIT"]), "RESET | [f, 0] | OK");
    new.check_closed();
}

#[test]
fn client_commands_see_the_clients_of_every_thread() {
    let setup = Setup::new(&[]);
    let (mut one, mut two) = (setup.client(), setup.client());
    one.ok("CLIENT SETNAME one");
    one.ok("CLIENT SETINFO LIB-NAME tests");
    one.check_error("CLIENT SETNAME 'a b'", "ERR Client names cannot contain spaces");
    let id = one.integer("CLIENT ID");
    let line = two.text(&format!("CLIENT LIST ID {id}"));
    assert!(line.contains(" name=one ") && line.contains(" lib-name=tests "), "{line}");
    two.check(&format!("CLIENT KILL ID {id}"), "1");
    one.check_closed();

    two.send_bytes(b"CLIENT REPLY OFF\r\nINCR a\r\nCLIENT REPLY ON\r\nCLIENT REPLY SKIP\r\nINCR a\r\nINCR a\r\n");
    two.check_next("OK");
    two.check_next("3");
}

#[test]
fn nothing_runs_before_the_password_and_the_nodes_have_their_own() {
    let cluster = Cluster::start(1, 0, &["--save", "", "--requirepass", "inner"]);
    let proxy = cluster.proxy(&["--password", "outer", "--backend-password", "inner"]);
    let mut client = proxy.client();
    client.check_error("GET a", "NOAUTH");
    client.check_error("HELLO 3", "NOAUTH");
    client.check_error("AUTH inner", "WRONGPASS");
    client.ok("AUTH outer");
    client.ok("SET a 1");
    client.check("RESET", "RESET");
    client.check_error("GET a", "NOAUTH");
}

#[test]
fn a_proxy_needs_only_one_seed_and_waits_for_it() {
    let (dead, mut node) =
        (Port::reserve(), Server::stopped_node(&["--save", "", "--cluster-enabled", "yes"]));
    let proxy = Server::proxy(&[dead.address(), node.address()], &[]);
    let mut client = proxy.client();
    client.send("MSET a 1 b 2");
    node.start();
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    client.check_next("OK");
}

#[test]
fn monitor_shows_every_shard_and_every_proxy() {
    let setup = Setup::new(&[]);
    let second = setup.cluster.proxy(&[]);
    let mut monitor = setup.client();
    monitor.ok("MONITOR");
    for (proxy, key) in [(&setup.proxy, "a"), (&second, "b")] {
        proxy.client().ok(&format!("SET {key} 1"));
        assert!(show(&monitor.receive()).ends_with(&format!("\"SET\" \"{key}\" \"1\"")));
    }
    setup.client().call("AUTH secret");
    assert!(show(&monitor.receive()).ends_with("\"AUTH\" \"(redacted)\""));
}

#[test]
fn what_a_client_sent_before_it_closed_still_runs() {
    let setup = Setup::new(&[]);
    let pipeline = "CLIENT SETNAME brief\r\nINCR a\r\nPUBLISH news x\r\n".repeat(50);
    setup
        .client()
        .send_bytes(format!("{pipeline}MULTI\r\nINCR a\r\nINCR b\r\nEXEC\r\n").as_bytes());
    setup.client().check_eventually("MGET a b", "[51, 1]");
}
