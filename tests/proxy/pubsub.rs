//! Channels, patterns, shard channels and keyspace events.

use slotmesh_harness::{show, wait_until};

use crate::{Setup, at_once, sorted};

#[test]
fn messages_come_once_and_in_order_with_true_counts_across_proxies() {
    let setup = Setup::new(&[]);
    let second = setup.cluster.proxy(&[]);
    let mut listeners = [setup.client(), setup.client(), second.client()];
    for listener in &mut listeners {
        let confirmations = at_once(listener, &["SUBSCRIBE a", "PSUBSCRIBE *", "SSUBSCRIBE c"]);
        assert_eq!(confirmations, "[subscribe, a, 1] | [psubscribe, *, 2] | [ssubscribe, c, 1]");
    }
    let mut client = second.client();
    let counts = [
        "PUBSUB NUMSUB a b",
        "PUBSUB NUMPAT",
        "PUBSUB SHARDNUMSUB c",
        "PUBLISH a 1",
        "PUBLISH b 2",
    ];
    assert_eq!(at_once(&mut client, &counts), "[a, 3, b, 0] | 1 | [c, 3] | 6 | 3");
    assert_eq!(sorted(&client.call("PUBSUB CHANNELS")), ["a"]);
    assert_eq!(
        at_once(&mut client, &["MULTI", "INCR a", "PUBLISH c 3", "EXEC"]),
        "OK | QUEUED | QUEUED | [1, 3]"
    );
    for listener in &mut listeners {
        let messages = [
            "[message, a, 1]",
            "[pmessage, *, a, 1]",
            "[pmessage, *, b, 2]",
            "[pmessage, *, c, 3]",
        ];
        messages.iter().for_each(|message| listener.check_next(message));
    }
    client.check("SPUBLISH c 4", "3");
    for listener in &mut listeners {
        listener.check_next("[smessage, c, 4]");
        listener.check_silent();
    }
    listeners[0].check("PUNSUBSCRIBE", "[punsubscribe, *, 1]");
    client.check("PUBLISH b 5", "2");
    drop(listeners);
    client.check_eventually("PUBLISH a 6", "0");
}

#[test]
fn only_resp3_subscribers_may_run_other_commands() {
    let setup = Setup::new(&[]);
    let (mut old, mut new) = (setup.client(), setup.client());
    old.check("SUBSCRIBE news", "[subscribe, news, 1]");
    old.check_error("GET a", "ERR Can't execute 'get'");
    old.check("PING", "[pong, ]");
    assert_eq!(
        at_once(&mut old, &["UNSUBSCRIBE", "UNSUBSCRIBE", "GET a"]),
        "[unsubscribe, news, 0] | [unsubscribe, (nil), 0] | (nil)"
    );

    new.call("HELLO 3");
    new.check("SUBSCRIBE news", "[subscribe, news, 1]");
    new.send("BLPOP a 0");
    setup.wait_for_blocked(1);
    old.check("PUBLISH news hi", "1");
    new.check_next("[message, news, hi]");
}

#[test]
fn keyspace_events_come_from_every_master() {
    let setup = Setup::new(&[]);
    let (mut client, mut listener) = (setup.client(), setup.client());
    client.ok("CONFIG SET notify-keyspace-events K$");
    listener.call("PSUBSCRIBE __keyspace@0__:*");
    client.ok("MSET a 1 b 1 c 1");
    let mut events = [(); 3].map(|()| show(&listener.receive().as_array().unwrap()[2]));
    events.sort();
    assert_eq!(events, ["a", "b", "c"].map(|key| format!("__keyspace@0__:{key}")));
    listener.check_silent();
}

#[test]
fn messages_stay_out_of_a_transactions_reply() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.call("HELLO 3");
    client.call("SUBSCRIBE news");
    let commands = ["MULTI", "PUBLISH news x", "WAIT 1 0", "GET a", "EXEC"];
    assert!(at_once(&mut client, &commands).ends_with("QUEUED | [1, 0, (nil)]"));
    client.check_next("[message, news, x]");

    let commands = ["MULTI", "SUBSCRIBE a", "CLIENT GETNAME", "EXEC"];
    assert!(at_once(&mut setup.client(), &commands).ends_with("[[subscribe, a, 1], (nil)]"));
}

#[test]
fn a_subscription_is_confirmed_though_replies_are_off() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.send("CLIENT REPLY OFF");
    client.check("SUBSCRIBE news", "[subscribe, news, 1]");
}

#[test]
fn a_subscriber_whose_messages_a_node_has_dropped_loses_its_connection() {
    let setup = Setup::new(&[]);
    let (mut subscriber, mut hub) = (setup.client(), setup.cluster.nodes[0].client());
    hub.ok("CONFIG SET client-output-buffer-limit 'pubsub 1kb 0 0'");
    subscriber.call("SUBSCRIBE news");
    hub.call_args(&["PUBLISH", "news", &"x".repeat(100_000)]);
    subscriber.check_closed();
}

#[test]
fn a_closed_feed_that_had_no_subscription_costs_its_client_nothing() {
    let setup = Setup::new(&[]);
    let (mut client, mut hub) = (setup.client(), setup.cluster.nodes[0].client());
    at_once(&mut client, &["SUBSCRIBE news", "UNSUBSCRIBE news"]);
    let clients = hub.text("CLIENT LIST");
    let feed = clients.lines().find(|line| line.contains("resp=3"));
    let id = feed.unwrap().split([' ', '=']).nth(1).unwrap();
    hub.check(&format!("CLIENT KILL ID {id}"), "1");
    wait_until("the loss", || setup.proxy.metric("slotmesh_proxy_link_failures_total") > 0.0);
    client.check("SUBSCRIBE news", "[subscribe, news, 1]");
}
