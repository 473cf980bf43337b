//! Clients that ask for too much, or read too little.

use slotmesh_harness::{Server, Value, wait_until};

use crate::Setup;

fn peak_memory_bytes(server: &mut Server) -> usize {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", server.process().pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

#[test]
fn a_client_that_never_reads_is_slowed_alone() {
    let mut setup = Setup::new(&["--threads", "1"]);
    let (mut greedy, mut other) = (setup.client(), setup.client());
    other.call_args(&["SET", "a", &"x".repeat(1 << 20)]);
    greedy.send_bytes("GET a\r\n".repeat(2000).as_bytes());
    wait_until("replies to pile up", || {
        setup.proxy.metric("slotmesh_proxy_requests_total{command=\"get\"") > 1.0
    });
    (0..20).for_each(|_| other.check("STRLEN a", "1048576"));
    assert!(peak_memory_bytes(&mut setup.proxy) < 300 << 20);
    (0..100).for_each(|_| assert_eq!(greedy.receive().as_bytes().unwrap().len(), 1 << 20));
}

#[test]
fn a_client_that_writes_everything_before_it_reads_finishes() {
    let setup = Setup::new(&[]);
    let (mut client, value) = (setup.client(), "x".repeat(8000));
    let request = format!("*3\r\n$6\r\nGETSET\r\n$1\r\na\r\n$8000\r\n{value}\r\n");
    client.send_bytes(request.repeat(5000).as_bytes());
    client.check_next("(nil)");
    (1..5000).for_each(|_| assert_eq!(client.receive(), Value::Bulk(value.clone().into())));
}

#[test]
fn a_subscriber_that_never_reads_is_dropped() {
    let setup = Setup::new(&["--max-client-buffer", "1mb"]);
    let (mut deaf, mut client) = (setup.client(), setup.client());
    deaf.call("SUBSCRIBE news");
    let message = "x".repeat(1 << 20);
    wait_until("the drop", || {
        client.call_args(&["PUBLISH", "news", &message]) == Value::Integer(0)
    });
    assert_eq!(setup.proxy.metric("slotmesh_proxy_dropped_clients_total"), 1.0);
}

#[test]
fn clients_and_arguments_beyond_their_limits_are_refused() {
    let setup = Setup::new(&["--max-clients", "2", "--max-bulk-size", "1kb"]);
    wait_until("no clients", || setup.proxy.metric("slotmesh_proxy_clients") == 0.0);
    let mut clients = [setup.client(), setup.client()];
    setup.client().check_next("-ERR max number of clients reached");
    clients[0].send_bytes(b"*2\r\n$3\r\nGET\r\n$1025\r\n");
    clients[0].check_next("-ERR Protocol error: invalid bulk length");
    clients[1].check("PING", "PONG");
}

#[test]
fn requests_beyond_their_limits_are_refused_before_they_are_whole() {
    let node = Server::node(&[]);
    let proxy = Server::proxy(&[node.address()], &["--password", "p", "--max-request-size", "1kb"]);
    let long_line = "x".repeat((64 << 10) + 1);
    for (logs_in, bytes, error) in [
        (false, "*11\r\n", "unauthenticated multibulk length"),
        (false, "*1\r\n$16385\r\n", "unauthenticated bulk length"),
        (true, "*2147483648\r\n", "invalid multibulk length"),
        (true, "*1\r\n$2000\r\n", "too big request"),
        (true, "*1\r\n*1\r\n", "expected '$', got '*'"),
        (true, &long_line, "too big inline request"),
    ] {
        let mut client = proxy.client();
        if logs_in {
            client.ok("AUTH p");
        }
        client.send_bytes(bytes.as_bytes());
        client.check_next(&format!("-ERR Protocol error: {error}"));
        client.check_closed();
    }
}

#[test]
fn requests_behind_large_replies_wait_for_their_client_and_keep_their_order() {
    const SIZE: usize = 10 << 20;
    let setup = Setup::new(&["--threads", "1"]);
    let (mut greedy, mut other) = (setup.client(), setup.client());
    other.call(&format!("SETRANGE a {} x", SIZE - 1));
    greedy.send_bytes("GET a\r\nINCR {a}n\r\n".repeat(10).as_bytes());
    wait_until("requests to wait", || setup.proxy.metric("slotmesh_proxy_holding_requests") > 0.0);
    assert!(other.integer("INCRBY {a}n 0") < 5);
    for count in 1..=10 {
        assert_eq!(greedy.receive().as_bytes().map(<[u8]>::len), Some(SIZE));
        greedy.check_next(&count.to_string());
    }
    assert_eq!(setup.proxy.metric("slotmesh_proxy_link_failures_total"), 0.0);
}

#[test]
fn a_combined_reply_is_bounded_across_shards_too() {
    const TOO_LONG: &str = "ERR the reply would exceed max-combined-reply";
    let setup = Setup::new(&["--max-combined-reply", "1000"]);
    let (mut client, v) = (setup.client(), "v".repeat(2000));
    client.ok(&format!("MSET a {v} b {v}"));
    client.check_error("MGET a b", TOO_LONG);
    client.check("MGET a c", &format!("[{v}, (nil)]"));
    client.ok("CONFIG SET max-combined-reply 1000");
    for reads in ["GET b", "GET a"] {
        client.pipeline(["MULTI", "INCR c", "GET a", reads]);
        client.check_error(
            "EXEC",
            &format!("EXECABORT Transaction discarded because of: {TOO_LONG}"),
        );
    }
    client.check("GET c", "(nil)");
}

#[test]
fn the_largest_client_goes_at_max_total_buffer() {
    let setup = Setup::new(&["--threads", "1", "--max-total-buffer", "1mb"]);
    let [mut small, mut large, mut last] = [(); 3].map(|()| setup.client());
    for (client, bytes) in [(&mut small, 300_000), (&mut large, 600_000), (&mut last, 300_000)] {
        client.ok("MULTI");
        client.call_args(&["SET", "a", &"v".repeat(bytes)]);
    }
    large.check_closed();
    small.check("EXEC", "[OK]");
    last.check("EXEC", "[OK]");
    wait_until("empty buffers", || setup.proxy.metric("slotmesh_proxy_buffered_bytes") == 0.0);
}

#[test]
fn a_frozen_shard_with_a_full_link_delays_only_its_own_clients() {
    let mut setup = Setup::new(&["--threads", "1", "--request-timeout", "1h"]);
    let mut other = setup.client();
    other.ok("MSET a 1 b 2 c 3");
    setup.cluster.nodes[2].freeze();
    let set = ["SET", "a", &"v".repeat(3 << 20)];
    let mut stuck = [(); 14].map(|()| setup.client());
    for client in &mut stuck {
        client.connection.send(&set).unwrap();
        other.check("MGET b c", "[2, 3]");
    }
    wait_until("the link to fill", || setup.proxy.metric("slotmesh_proxy_buffered_bytes") > 6e6);
    other.check("INCR b", "3");
    setup.cluster.nodes[2].thaw();
    stuck.iter_mut().for_each(|client| client.check_next("OK"));
}

#[test]
fn watches_and_subscriptions_count_towards_max_total_buffer_and_names_are_bounded() {
    let setup = Setup::new(&["--threads", "1", "--max-total-buffer", "1mb"]);
    for command in ["WATCH", "SUBSCRIBE"] {
        let [mut large, mut small] = [(); 2].map(|()| setup.client());
        large.call_args(&[command, &"k".repeat(700_000)]);
        small.call_args(&[command, &"k".repeat(400_000)]);
        large.check_closed();
        drop(small);
        wait_until("empty buffers", || setup.proxy.metric("slotmesh_proxy_buffered_bytes") == 0.0);
    }
    let command = format!("CLIENT SETNAME {}", "n".repeat(4097));
    setup.client().check_error(&command, "ERR Client names cannot be longer");
}

#[test]
fn a_client_that_asks_not_to_be_evicted_stays_at_max_total_buffer() {
    let setup = Setup::new(&["--threads", "1", "--max-total-buffer", "1mb"]);
    let [mut large, mut small] = [(); 2].map(|()| setup.client());
    large.ok("CLIENT NO-EVICT ON");
    large.call_args(&["WATCH", &"k".repeat(700_000)]);
    small.connection.send(&["WATCH", &"k".repeat(400_000)]).unwrap();
    wait_until("a drop", || setup.proxy.metric("slotmesh_proxy_dropped_clients_total") == 1.0);
    large.check("PING", "PONG");
}

#[test]
fn requests_that_a_node_has_deferred_count_as_buffered() {
    let setup = Setup::new(&[]);
    let (mut client, mut node) = (setup.client(), setup.cluster.nodes[0].client());
    let buffered_bytes = || setup.proxy.metric("slotmesh_proxy_buffered_bytes");
    node.ok("CLIENT PAUSE 600000 WRITE");
    client.connection.send(&["SET", "b", &"v".repeat(100_000)]).unwrap();
    wait_until("the node to have it", || node.text("CLIENT LIST").contains("cmd=set"));
    wait_until("the count", || buffered_bytes() > 100_000.0);
    node.ok("CLIENT UNPAUSE");
    client.check_next("OK");
    wait_until("empty buffers", || buffered_bytes() == 0.0);
}

#[test]
fn the_reads_of_a_client_that_has_gone_are_skipped_and_its_writes_are_not() {
    let setup = Setup::new(&[]);
    let (mut client, mut leaver) = (setup.client(), setup.client());
    client.call("SETRANGE b 999999 x");
    leaver.send_bytes(format!("{}SET a 1\r\n", "GET b\r\n".repeat(2000)).as_bytes());
    leaver.receive();
    drop(leaver);
    client.check_eventually("GET a", "1");
    let hits: usize = setup.cluster.nodes[0].client().info("keyspace_hits").parse().unwrap();
    assert!(hits < 1000, "{hits}");
}

#[test]
fn a_transactions_reply_of_any_size_gets_through() {
    let setup = Setup::new(&["--max-client-buffer", "1mb"]);
    let mut client = setup.client();
    client.call("SETRANGE b 2999999 x");
    let replies = client.pipeline(["WATCH a", "MULTI", "GET b", "EXEC"]);
    assert_eq!(replies[3].as_array().unwrap()[0].as_bytes().unwrap().len(), 3_000_000);
}
