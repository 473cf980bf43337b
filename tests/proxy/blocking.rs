//! Commands that wait.

use slotmesh_harness::wait_until;

use crate::{Setup, at_once};

#[test]
fn waiters_on_several_shards_are_served_in_order_and_hold_up_nobody() {
    let setup = Setup::new(&["--threads", "1"]);
    let mut client = setup.client();
    let mut waiters = [setup.client(), setup.client()];
    for (index, waiter) in waiters.iter_mut().enumerate() {
        waiter.send_bytes(b"BLPOP a b c 0\r\nPING\r\n");
        setup.wait_for_blocked(index + 1);
    }
    client.check("RPUSH c first second third", "3");
    for (waiter, item) in waiters.iter_mut().zip(["[c, first]", "[c, second]"]) {
        waiter.check_next(item);
        waiter.check_next("PONG");
    }
    assert_eq!(
        at_once(&mut client, &["RPUSH b x", "BRPOP a b c 0", "BLPOP a 0.01"]),
        "1 | [b, x] | (nil)"
    );
}

#[test]
fn a_client_that_has_left_takes_nothing() {
    let setup = Setup::new(&[]);
    for command in ["BLPOP a 0", "BLMOVE a b LEFT LEFT 0"] {
        let mut waiter = setup.client();
        waiter.send(command);
        setup.wait_for_blocked(1);
        drop(waiter);
        setup.wait_for_blocked(0);
        assert_eq!(at_once(&mut setup.client(), &["RPUSH a x", "LPOP a"]), "1 | x");
    }
}

#[test]
fn a_wait_can_be_ended_by_another_client() {
    let setup = Setup::new(&[]);
    let (mut client, mut waiter) = (setup.client(), setup.client());
    let id = waiter.integer("CLIENT ID");
    let error = "-UNBLOCKED client unblocked via CLIENT UNBLOCK";
    for (command, how, reply) in [
        ("BLPOP a 0", "TIMEOUT", "(nil)"),
        ("BZPOPMIN a b 0", "ERROR", error),
        ("WAIT 1 0", "TIMEOUT", "0"),
    ] {
        waiter.send(command);
        client.check_eventually(&format!("CLIENT UNBLOCK {id} {how}"), "1");
        waiter.check_next(reply);
    }
    client.check(&format!("CLIENT UNBLOCK {id}"), "0");
}

#[test]
fn a_wait_outlasts_the_request_timeout() {
    let setup = Setup::new(&["--request-timeout", "1s"]);
    setup.client().check("BLPOP a 1.3", "(nil)");
    assert_eq!(setup.proxy.metric("slotmesh_proxy_link_failures_total"), 0.0);
}

#[test]
fn a_stream_reader_gets_only_what_is_new() {
    let setup = Setup::new(&[]);
    let (mut client, mut reader) = (setup.client(), setup.client());
    client.check("XADD a 1-1 f old", "1-1");
    reader.send("XREAD BLOCK 0 STREAMS b a $ $");
    setup.wait_for_blocked(1);
    client.check("XADD a 2-1 f new", "2-1");
    reader.check_next("[[a, [[2-1, [f, new]]]]]");
}

#[test]
fn a_pop_that_a_silent_master_may_yet_run_is_not_sent_again() {
    let mut setup = Setup::new(&["--threads", "1", "--request-timeout", "3s"]);
    let (mut client, mut reader) = (setup.client(), setup.client());
    client.check("RPUSH a first second", "2");
    setup.cluster.nodes[2].process().signal(slotmesh_harness::Signal::STOP);
    let received = || setup.proxy.metric("slotmesh_proxy_received_bytes_total");
    let before = received();
    // Too long to be kept back for a batch, so both are written.
    reader.send(&format!("GET {{a}}{}", "x".repeat(20_000)));
    slotmesh_harness::wait_until("the read", || received() > before + 20_000.0);
    client.send(&format!("BLPOP a {{a}}{} 0", "x".repeat(20_000)));
    let reply = slotmesh_harness::show(&client.receive());
    assert!(reply.starts_with("-UNKNOWN"), "{reply}");
}

#[test]
fn reply_skip_covers_a_read_of_new_stream_entries() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.send_bytes(b"CLIENT REPLY SKIP\r\nXREAD BLOCK 1 STREAMS a $\r\nPING\r\n");
    client.check_next("PONG");
}

#[test]
fn the_end_of_a_stream_is_looked_up_once_however_often_it_is_named() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.call("XADD b 1 f v");
    client.check(&format!("XREAD BLOCK 1 STREAMS{}{}", " b".repeat(50), " $".repeat(50)), "(nil)");
    assert!(
        setup.cluster.nodes[0].client().text("INFO commandstats").contains("xrevrange:calls=1,")
    );
}

#[test]
fn what_a_client_sent_behind_a_wait_that_it_left_does_not_run() {
    let setup = Setup::new(&[]);
    let (mut client, mut leaver) = (setup.client(), setup.client());
    client.call("RPUSH a job");
    leaver.send_bytes(b"SET b 1\r\nWAIT 1 0\r\nBLPOP a 0\r\nSET c 1\r\n");
    client.check_eventually("GET b", "1");
    drop(leaver);
    wait_until("its end", || client.text("CLIENT LIST").lines().count() == 1);
    assert_eq!(at_once(&mut client, &["LLEN a", "GET c"]), "1 | (nil)");
}
