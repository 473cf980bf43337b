//! What happens to clients that cost too much.

use slotmesh_harness::{Client, wait_until};

use crate::{node, waiting_client};

fn wait_for_info(client: &mut Client, field: &str, value: &str) {
    wait_until(&format!("{field} to be {value}"), || client.info(field) == value);
}

#[test]
fn a_client_past_maxclients_is_turned_away() {
    let server = node(&[]);
    let mut client = server.client();
    wait_for_info(&mut client, "connected_clients", "1");
    client.ok("CONFIG SET maxclients 1");
    let mut second = server.client();
    second.check_next("-ERR max number of clients reached");
    second.check_closed();
    assert_eq!(client.info("rejected_connections"), "1");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed() {
    let server = node(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.call("SUBSCRIBE c");
    let publish = ["PUBLISH", "c", &"m".repeat(500_000)];
    wait_until("the limit", || publisher.call_args(&publish).as_integer() == Some(0));
    assert_eq!(publisher.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn a_client_that_does_not_read_is_slowed_until_a_limit_closes_it() {
    let server = node(&[]);
    let (mut greedy, mut client) = (server.client(), server.client());
    client.call("SETRANGE big 1000000 x");
    greedy.send_bytes("GET big\r\n".repeat(2000).as_bytes());
    let unsent =
        |it: &mut Client| it.info("client_recent_max_output_buffer").parse::<u64>().unwrap();
    wait_until("replies to pile up", || unsent(&mut client) > 8 << 20);
    assert!(unsent(&mut client) < 32 << 20);
    client.ok("CONFIG SET client-output-buffer-limit 'normal 0 1mb 0'");
    wait_for_info(&mut client, "client_output_buffer_limit_disconnections", "1");
}

#[test]
fn requests_that_pile_up_behind_a_wait_are_bounded() {
    let server = node(&["--client-query-buffer-limit", "1mb"]);
    let mut waiter = waiting_client(&server, "BLPOP q 0");
    let _ = waiter.connection.send_bytes("PING\r\n".repeat(400_000).as_bytes());
    wait_for_info(&mut server.client(), "client_query_buffer_limit_disconnections", "1");
}

#[test]
fn a_transaction_is_bounded() {
    let server = node(&["--client-query-buffer-limit", "1mb"]);
    let (mut client, set) = (server.client(), ["SET", "k", &"v".repeat(600_000)]);
    client.ok("MULTI");
    client.call_args(&set);
    assert!(client.connection.call(&set).is_err());
    assert_eq!(server.client().info("client_query_buffer_limit_disconnections"), "1");
}

#[test]
fn a_request_past_the_limit_is_refused_before_it_is_sent() {
    let server = node(&["--proto-max-bulk-len", "1mb"]);
    let mut client = server.client();
    client.send_bytes(b"*2\r\n$4\r\nECHO\r\n$2000000\r\n");
    client.check_next("-ERR Protocol error: invalid bulk length");
    client.check_closed();
}

#[test]
fn the_largest_client_goes_at_maxmemory_clients() {
    let server = node(&[]);
    let [mut small, mut large, mut exempt] = [(); 3].map(|()| server.client());
    exempt.ok("CLIENT NO-EVICT ON");
    for (client, bytes) in [(&mut small, 100_000), (&mut large, 500_000), (&mut exempt, 600_000)] {
        client.ok("MULTI");
        client.call_args(&["SET", "k", &"v".repeat(bytes)]);
    }
    server.client().ok("CONFIG SET maxmemory-clients 1mb");
    large.check_closed();
    small.check("EXEC", "[OK]");
    exempt.check("EXEC", "[OK]");
    assert_eq!(small.info("evicted_clients"), "1");
}

#[test]
fn only_a_client_that_waits_for_nothing_times_out() {
    let server = node(&[]);
    let (mut waiter, mut subscriber) = (waiting_client(&server, "BLPOP q 0"), server.client());
    subscriber.call("SUBSCRIBE c");
    let mut idle = server.client();
    idle.ok("CONFIG SET timeout 1");
    idle.check_closed();
    server.client().pipeline(["RPUSH q a", "PUBLISH c m"]);
    waiter.check_next("[q, a]");
    subscriber.check_next("[message, c, m]");
}
