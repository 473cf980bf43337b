//! What happens to clients that cost too much.

use slotmesh_harness::{Client, show, wait_until};

use crate::{node, replies, resp3_client, waiting_client};

#[test]
fn a_client_past_maxclients_is_turned_away() {
    let server = node(&[]);
    let mut client = server.client();
    client.wait_for_info("connected_clients", "1");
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
    client.wait_for_info("client_output_buffer_limit_disconnections", "1");
}

#[test]
fn requests_that_pile_up_behind_a_wait_are_bounded() {
    let server = node(&["--client-query-buffer-limit", "1mb"]);
    let mut waiter = waiting_client(&server, "BLPOP q 0");
    let _ = waiter.connection.send_bytes("PING\r\n".repeat(400_000).as_bytes());
    server.client().wait_for_info("client_query_buffer_limit_disconnections", "1");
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

#[test]
fn a_monitor_that_does_not_read_is_closed() {
    let server = node(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    wait_until("the limit", || {
        client.call_args(&["SET", "k", &"v".repeat(500_000)]);
        client.info("client_output_buffer_limit_disconnections") == "1"
    });
}

#[test]
fn a_tracking_client_is_closed_for_unread_invalidations_but_not_for_large_replies() {
    let server = node(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut tracker, mut client) = (resp3_client(&server), server.client());
    client.call("SETRANGE big 15000000 x");
    tracker.ok("CLIENT TRACKING ON BCAST");
    tracker.send("GET big");
    wait_until("the read", || client.info("cmdstat_get").starts_with("calls=1"));
    client.ok("SET k v");
    assert_eq!(tracker.receive().as_bytes().unwrap().len(), 15_000_001);
    tracker.check_next("[invalidate, [k]]");
    wait_until("the limit", || {
        client.call_args(&["SET", &"k".repeat(500_000), "v"]);
        client.info("client_output_buffer_limit_disconnections") == "1"
    });
}

const TOO_LONG: &str = "-ERR the reply would exceed max-combined-reply; ask for less at once";
const RAN: &str = "-ERR the command has run, but its reply would exceed max-combined-reply";

#[test]
fn a_reply_that_repeats_a_value_is_bounded() {
    let server = node(&["--max-combined-reply", "1000"]);
    let (mut client, v) = (server.client(), "v".repeat(2000));
    replies(&mut client, &format!("SET k {v}; HSET h f {v}; SADD s {v}; XADD x 1 f {v}"));
    replies(&mut client, &format!("RPUSH l k k; RPUSH big {v} {v}"));
    for command in [
        "MGET k k",
        "HMGET h f f",
        "SRANDMEMBER s -2",
        "SORT l BY nosort GET *",
        "XREAD STREAMS x x 0 0",
    ] {
        client.check(command, TOO_LONG);
    }
    replies(&mut client, "XGROUP CREATE x g 0; XREADGROUP GROUP g first STREAMS x >");
    for command in [
        "HGETEX h EX 100 FIELDS 3 f f f",
        "XCLAIM x g second 0 1 1 1",
        "XREADGROUP GROUP g first STREAMS x x x 0 0 0",
    ] {
        client.check(command, TOO_LONG);
    }
    let id = client.text("CLIENT ID");
    assert_eq!(client.text(&format!("CLIENT LIST ID {id} {id}")).matches(" laddr=").count(), 1);
    client.check("HTTL h FIELDS 1 f", "[-1]");
    client.check("XPENDING x g", "[1, 1-0, 1-0, [[first, 1]]]");
    client.check_error(&format!("COMMAND DOCS{}", " cluster".repeat(1025)), "ERR at most 1024");
    for script in [
        "local v = redis.call('GET', 'k') return {v, v}",
        "local v = {ok = redis.call('GET', 'k')} return {v, v}",
        "local t = {1} for _ = 1, 60 do t = {t, t} end return t",
    ] {
        assert_eq!(show(&client.call_args(&["EVAL", script, "0"])), RAN);
    }
    // One value of any size gets through, and so does a whole collection.
    client.check("MGET none k", &format!("[(nil), {v}]"));
    client.check("EVAL \"return redis.call('GET', 'k')\" 0", &v);
    client.check("LRANGE big 0 -1", &format!("[{v}, {v}]"));
    client.ok("CONFIG SET max-combined-reply 0");
    client.check("MGET k k", &format!("[{v}, {v}]"));
}

#[test]
fn a_transaction_whose_reply_is_too_long_still_makes_all_its_writes() {
    let server = node(&["--max-combined-reply", "1000"]);
    let (mut client, v) = (server.client(), "v".repeat(2000));
    replies(&mut client, &format!("SET k {v}; RPUSH l {v} {v}"));
    replies(&mut client, "MULTI; GET k; GET k; GET k; LPOP l; LPOP l; INCR n");
    client.check("EXEC", &format!("[{v}, {TOO_LONG}, {TOO_LONG}, {v}, {RAN}, 1]"));
    client.check("EXISTS l", "0");
}

#[test]
fn too_many_arguments_are_refused_on_their_count() {
    for (args, count, error) in [
        (&[][..], 1_u64 << 31, "invalid multibulk length"),
        (&["--requirepass", "sesame"], 11, "unauthenticated multibulk length"),
    ] {
        let server = node(args);
        let mut client = server.client();
        client.send_bytes(format!("*{count}\r\n").as_bytes());
        client.check_next(&format!("-ERR Protocol error: {error}"));
        client.check_closed();
    }
}

/// A matcher that backtracks would not be done with these in the life of the machine.
#[test]
fn no_pattern_takes_exponential_time() {
    let server = node(&[]);
    let (mut client, mut subscriber) = (server.client(), server.client());
    let (text, pattern) = ("a".repeat(200), "*a".repeat(100) + "*b");
    replies(&mut client, &format!("SET {text} v; HSET h {text} v"));
    subscriber.call(&format!("PSUBSCRIBE {pattern}"));
    for (command, reply) in [
        (format!("KEYS {pattern}"), "[]"),
        (format!("SCAN 0 MATCH {pattern} COUNT 100000"), "[0, []]"),
        (format!("HSCAN h 0 MATCH {pattern}"), "[0, []]"),
        (format!("PUBLISH {text} m"), "0"),
        (format!("CONFIG GET {}!", "*?*".repeat(25)), "[]"),
        (format!("ACL SETUSER u on nopass +@all ~{pattern} &{pattern}"), "OK"),
        ("AUTH u any".into(), "OK"),
    ] {
        client.check(&command, reply);
    }
    client.check_error(&format!("GET {text}"), "NOPERM");
    client.check_error(&format!("PUBLISH {text} m"), "NOPERM");
}
