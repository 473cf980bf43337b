//! Redirections, lost links and silence, each at an exact point of a conversation.

use std::thread;

use slotmesh_harness::{http_get, wait_until};

use crate::mock::Mock;

#[test]
fn replies_keep_their_order_when_nodes_answer_out_of_it() {
    let mock = Mock::start(&[]);
    let mut client = mock.proxy.client();
    client.send_bytes(b"GET b\r\nGET a\r\nPING\r\n");
    mock.second.expect("GET a").answer("+second");
    client.check_silent();
    mock.first.expect("GET b").answer("+first");
    ["first", "second", "PONG"].iter().for_each(|reply| client.check_next(reply));
}

#[test]
fn commands_on_a_key_keep_their_order_across_moved() {
    let mock = Mock::start(&[]);
    let moved = format!("-MOVED 3300 {}", mock.second.address);
    let mut client = mock.proxy.client();
    client.send_bytes(b"SET b 1\r\nSET b 2\r\n");
    let (one, two) = (mock.first.expect("SET b 1"), mock.first.expect("SET b 2"));
    mock.assign(["", "0-16383"]);
    one.answer(&moved);
    wait_until("the hold", || mock.proxy.metric("slotmesh_proxy_holding_requests") == 1.0);
    client.send("SET b 3");
    mock.second.expect_nothing();
    two.answer(&moved);
    for command in ["SET b 1", "SET b 2"] {
        mock.second.expect(command).answer("+OK");
        client.check_next("OK");
    }
    mock.second.expect("SET b 3").answer("+OK");
    client.check_next("OK");
    assert_eq!(mock.proxy.metric("slotmesh_proxy_redirects_total{kind=\"moved\""), 2.0);
}

#[test]
fn ask_is_followed_for_one_command() {
    let mock = Mock::start(&[]);
    let mut client = mock.proxy.client();
    client.send("GET b");
    mock.first.expect("GET b").answer(&format!("-ASK 3300 {}", mock.second.address));
    mock.second.expect("ASKING").answer("+OK");
    mock.second.expect("GET b").answer("+there");
    client.check_next("there");
    client.send("GET b");
    mock.first.expect("GET b");
}

#[test]
fn a_lost_link_repeats_reads_and_never_writes() {
    let mock = Mock::start(&[]);
    let mut client = mock.proxy.client();
    client.send_bytes(b"INCR b\r\nGET c\r\n");
    mock.first.expect("INCR b");
    mock.first.expect("GET c").hang_up();
    mock.first.expect("GET c").answer("+again");
    client.check_next(
        "-UNKNOWN the node did not answer; the command may or may not have been applied",
    );
    client.check_next("again");
    mock.first.expect_nothing();
}

#[test]
fn a_refused_write_is_not_run_after_a_later_one() {
    let mock = Mock::start(&[]);
    let mut client = mock.proxy.client();
    client.send_bytes(b"SET b 1\r\nSET c 1\r\nSET b 2\r\nGET c\r\n");
    let down = "-CLUSTERDOWN The cluster is down";
    let asked =
        ["SET b 1", "SET c 1", "SET b 2", "GET c"].map(|command| mock.first.expect(command));
    asked
        .into_iter()
        .zip([down, down, "+OK", "+old"])
        .for_each(|(asked, reply)| asked.answer(reply));
    mock.first.expect("SET c 1").answer("+OK");
    mock.first.expect("GET c").answer("+new");
    client.check_next(
        "-TRYAGAIN the command was not applied, and a later write to its key may have been",
    );
    ["OK", "OK", "new"].iter().for_each(|reply| client.check_next(reply));
}

#[test]
fn a_hold_ends_with_an_error_that_shows_no_redirection() {
    let mock = Mock::start(&["--failover-hold", "100ms"]);
    let mut client = mock.proxy.client();
    let asking = thread::spawn(move || {
        client.check_error("SET b 1", "CLUSTERDOWN no master served slot 3300")
    });
    mock.first
        .keep_answering(&format!("-MOVED 3300 {}", mock.first.address), || !asking.is_finished());
    asking.join().unwrap();
}

#[test]
fn a_silent_node_times_out_and_delays_no_other() {
    let mock = Mock::start(&["--request-timeout", "500ms", "--threads", "1"]);
    let (mut stuck, mut other) = (mock.proxy.client(), mock.proxy.client());
    stuck.send_bytes(b"GET b\r\nINCR c\r\n");
    let _unanswered = [mock.first.expect("GET b"), mock.first.expect("INCR c")];
    other.send("GET a");
    mock.second.expect("GET a").answer("+fine");
    other.check_next("fine");
    assert!(slotmesh_harness::show(&stuck.receive()).starts_with("-TRYAGAIN"));
    assert!(slotmesh_harness::show(&stuck.receive()).starts_with("-UNKNOWN"));
}

#[test]
fn a_split_write_that_fails_in_part_says_so() {
    let mock = Mock::start(&["--failover-hold", "0"]);
    let mut client = mock.proxy.client();
    client.send("MSET a 1 b 2");
    mock.second.expect("MSET a 1").answer("+OK");
    mock.first.expect("MSET b 2").answer("-LOADING Redis is loading the dataset in memory");
    let reply = slotmesh_harness::show(&client.receive());
    assert!(reply.starts_with("-UNKNOWN the command was applied to some keys only: CLUSTERDOWN"));
    client.send("DEL a b");
    mock.second.expect("DEL a").answer(":1");
    mock.first.expect("DEL b").answer("-NOREPLICAS too few");
    client.check_next("-UNKNOWN the command was applied to some keys only: NOREPLICAS too few");
}

#[test]
fn garbage_from_a_node_costs_only_its_link() {
    let mock = Mock::start(&[]);
    let mut client = mock.proxy.client();
    client.send("MGET b a");
    mock.first.expect("MGET b").answer("garbage");
    mock.second.expect("MGET a").answer("*1\r\n+2");
    mock.first.expect("MGET b").answer("*1\r\n+1");
    client.check_next("[1, 2]");
    client.send("MGET b a");
    mock.first.expect("MGET b").answer("*2\r\n+1\r\n+1");
    mock.second.expect("MGET a").answer(":1");
    client.check_next("-ERR a node gave a malformed reply");
}

#[test]
fn strict_consistency_runs_a_pipeline_in_order_across_nodes() {
    let mock = Mock::start(&["--consistency", "strict"]);
    let mut client = mock.proxy.client();
    client.send_bytes(b"SET b 1\r\nSET a 1\r\n");
    let first = mock.first.expect("SET b 1");
    mock.second.expect_nothing();
    first.answer("+OK");
    mock.second.expect("SET a 1");
}

#[test]
fn a_message_is_published_after_the_writes_before_it() {
    let mock = Mock::start(&[]);
    mock.proxy.client().send_bytes(b"SET a 1\r\nPUBLISH ready a\r\n");
    let write = mock.second.expect("SET a 1");
    mock.first.expect_nothing();
    write.answer("+OK");
    mock.first.expect("PUBLISH ready a");
}

#[test]
fn stopping_lets_requests_under_way_finish() {
    let mut mock = Mock::start(&[]);
    let (mut busy, mut idle) = (mock.proxy.client(), mock.proxy.client());
    idle.check("PING", "PONG");
    busy.send("INCR b");
    let asked = mock.first.expect("INCR b");
    thread::scope(|scope| {
        scope.spawn(|| mock.proxy.stop());
        idle.check_closed();
        asked.answer(":1");
        busy.check_next("1");
    });
}

#[test]
fn the_proxy_is_ready_while_every_slot_is_served() {
    let mock = Mock::start(&[]);
    let readiness = || http_get(mock.proxy.metrics_address(), "/readyz");
    assert_eq!(readiness().status, 200);
    mock.assign(["0-8190", "8192-16383"]);
    wait_until("the gap to show", || readiness().body.contains("1 slots have no working master"));
}
