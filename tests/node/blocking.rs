//! Clients that wait: for a key, or for the end of a pause.

use slotmesh_harness::wait_until;

use crate::{check_contains, node, replies, waiting_client};

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let server = node(&[]);
    let commands = ["BLPOP q 0", "BLMOVE q out LEFT LEFT 0", "BLPOP other q 0", "BLPOP q 0"];
    let [mut first, mut second, mut third, mut last] =
        commands.map(|it| waiting_client(&server, it));
    server.client().check("RPUSH q a b c", "3");
    first.check_next("[q, a]");
    second.check_next("b");
    third.check_next("[q, c]");
    last.check_silent();
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    let server = node(&[]);
    let mut client = server.client();
    drop(waiting_client(&server, "BLPOP q 0"));
    wait_until("the waiter to be gone", || client.info("blocked_clients") == "0");
    assert_eq!(replies(&mut client, "RPUSH q a; LLEN q"), "1; 1");

    let _killed = waiting_client(&server, "BLPOP p 0");
    client.pipeline(["MULTI", "CLIENT KILL TYPE normal", "RPUSH p a", "EXEC"]);
    client.check("LLEN p", "1");
}

#[test]
fn a_waiter_sees_only_the_end_of_a_transaction() {
    let server = node(&[]);
    let (mut waiter, mut client) = (waiting_client(&server, "BLPOP q 0"), server.client());
    replies(&mut client, "MULTI; RPUSH q a; DEL q; EXEC; SET q text; DEL q; RPUSH q b");
    waiter.check_next("[q, b]");
    check_contains(&client.info("cmdstat_blpop"), "calls=1,");
}

#[test]
fn one_waiter_can_feed_the_next() {
    let server = node(&[]);
    let mut last = waiting_client(&server, "BLPOP c 0");
    let _movers = ["BRPOPLPUSH b c 0", "BRPOPLPUSH a b 0"].map(|it| waiting_client(&server, it));
    server.client().check("RPUSH a x", "1");
    last.check_next("[c, x]");
}

#[test]
fn a_key_that_arrives_from_another_database_serves_a_waiter() {
    let server = node(&[]);
    for arrival in ["SWAPDB 0 1", "MOVE q 0", "COPY q q DB 0"] {
        let mut waiter = waiting_client(&server, "BLPOP q 0");
        replies(&mut server.client(), &format!("SELECT 1; RPUSH q a; {arrival}"));
        waiter.check_next("[q, a]");
    }
}

#[test]
fn requests_behind_a_wait_run_after_it() {
    let server = node(&[]);
    assert_eq!(
        replies(&mut server.client(), "BLPOP q 0.01; RPUSH q a; BLPOP q 0"),
        "(nil); 1; [q, a]"
    );
}

#[test]
fn another_client_can_end_a_wait() {
    let server = node(&[]);
    let (mut waiter, mut client) = (server.client(), server.client());
    let id = waiter.integer("CLIENT ID");
    for (how, reply) in [("", "(nil)"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    {
        client.check(&format!("CLIENT UNBLOCK {id}"), "0");
        waiter.send("BLPOP q 0");
        client.check_eventually(&format!("CLIENT UNBLOCK {id} {how}"), "1");
        waiter.check_next(reply);
    }
}

#[test]
fn a_pause_of_writes_holds_them_and_lets_reads_by() {
    let server = node(&[]);
    let (mut client, mut queuer) = (server.client(), server.client());
    queuer.pipeline(["MULTI", "INCR n"]);
    client.ok("CLIENT PAUSE 600000 WRITE");
    let mut writer = waiting_client(&server, "SET k v");
    let mut publisher = waiting_client(&server, "PUBLISH c m");
    queuer.send("EXEC");
    queuer.check_silent();
    client.check("MGET k n", "[(nil), (nil)]");
    client.ok("CLIENT UNPAUSE");
    writer.check_next("OK");
    publisher.check_next("0");
    queuer.check_next("[1]");
}

#[test]
fn nothing_is_deleted_by_expiry_during_a_pause() {
    let server = node(&[]);
    let mut client = server.client();
    replies(&mut client, "MULTI; SET k v PX 1; CLIENT PAUSE 600000 WRITE; EXEC");
    client.check_eventually("GET k", "(nil)");
    client.check("DBSIZE", "1");
    client.ok("CLIENT UNPAUSE");
    client.check_eventually("DBSIZE", "0");
}

#[test]
fn a_pause_of_everything_ends_by_itself() {
    let server = node(&[]);
    let start = std::time::Instant::now();
    assert_eq!(replies(&mut server.client(), "CLIENT PAUSE 100; PING"), "OK; PONG");
    assert!(start.elapsed().as_millis() >= 100);
}
