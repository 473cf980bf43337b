//! Channels, patterns, shard channels and keyspace events.

use std::fs;

use slotmesh_harness::{Cluster, Value};

use crate::{node, replies, resp3_client};

#[test]
fn a_message_goes_once_to_each_matching_subscription() {
    let server = node(&[]);
    let (mut subscriber, mut client) = (server.client(), server.client());
    assert_eq!(
        replies(&mut subscriber, "SUBSCRIBE ab; SUBSCRIBE ab; PSUBSCRIBE a*; SSUBSCRIBE ab"),
        "[subscribe, ab, 1]; [subscribe, ab, 1]; [psubscribe, a*, 2]; [ssubscribe, ab, 1]"
    );
    assert_eq!(replies(&mut client, "PUBLISH ab 1; PUBLISH b 2; SPUBLISH ab 3"), "2; 0; 1");
    subscriber.check_next("[message, ab, 1]");
    subscriber.check_next("[pmessage, a*, ab, 1]");
    subscriber.check_next("[smessage, ab, 3]");
    assert_eq!(
        replies(&mut client, "PUBSUB CHANNELS a?; PUBSUB NUMSUB ab b; PUBSUB NUMPAT"),
        "[ab]; [ab, 1, b, 0]; 1"
    );
    drop(subscriber);
    client.check_eventually("PUBSUB SHARDCHANNELS", "[]");
    assert_eq!(replies(&mut client, "PUBSUB CHANNELS; PUBSUB NUMPAT"), "[]; 0");
}

#[test]
fn a_resp2_subscriber_can_do_little_until_it_unsubscribes() {
    let server = node(&[]);
    let mut client = server.client();
    client.call("SUBSCRIBE c");
    client.check_error("GET k", "ERR Can't execute 'get': only (P|S)SUBSCRIBE");
    assert_eq!(
        replies(&mut client, "PING; UNSUBSCRIBE; UNSUBSCRIBE; PING"),
        "[pong, ]; [unsubscribe, c, 0]; [unsubscribe, (nil), 0]; PONG"
    );
}

#[test]
fn a_message_to_oneself_comes_after_the_whole_reply() {
    let server = node(&[]);
    let mut client = resp3_client(&server);
    client.pipeline(["SUBSCRIBE c", "MULTI", "PUBLISH c m", "PING"]);
    client.check("EXEC", "[1, PONG]");
    assert!(matches!(client.receive(), Value::Push(_)));
}

#[test]
fn keyspace_events_follow_their_setting() {
    let server = node(&["--notify-keyspace-events", "Klx"]);
    let (mut subscriber, mut client) = (server.client(), server.client());
    subscriber.call("PSUBSCRIBE __key*");
    replies(&mut client, "SELECT 2; SET s v; RPUSH l a; PEXPIRE l 1");
    subscriber.check_next("[pmessage, __key*, __keyspace@2__:l, rpush]");
    subscriber.check_next("[pmessage, __key*, __keyspace@2__:l, expired]");
    replies(&mut client, "CONFIG SET notify-keyspace-events EAnm; GET k; SET k v; RENAME k j");
    let renaming = [("new", "j"), ("rename_from", "k"), ("rename_to", "j")];
    for (event, key) in [("keymiss", "k"), ("new", "k"), ("set", "k")].into_iter().chain(renaming) {
        subscriber.check_next(&format!("[pmessage, __key*, __keyevent@2__:{event}, {key}]"));
    }
}

#[test]
fn a_message_crosses_the_bus_and_a_shard_channel_follows_its_slot() {
    let cluster = Cluster::start(2, 0, &[]);
    let channel = cluster.key_on(1, "shard");
    let (mut subscriber, mut here) = (cluster.nodes[1].client(), cluster.nodes[1].client());
    let mut elsewhere = cluster.nodes[0].client();
    subscriber.pipeline(["SUBSCRIBE c", &format!("SSUBSCRIBE {channel}")]);
    elsewhere.check("PUBLISH c m", "0");
    subscriber.check_next("[message, c, m]");
    elsewhere.check_error(&format!("SPUBLISH {channel} m"), "MOVED");

    let slot = here.integer(&format!("CLUSTER KEYSLOT {channel}"));
    here.ok(&format!("CLUSTER SETSLOT {slot} NODE {}", elsewhere.text("CLUSTER MYID")));
    subscriber.check_next(&format!("[sunsubscribe, {channel}, 0]"));
}

#[test]
fn a_standalone_master_passes_messages_to_its_replica_but_not_to_its_aof() {
    let master = node(&["--repl-diskless-sync-delay", "0", "--appendonly", "yes"]);
    let replica = node(&["--replicaof", &format!("127.0.0.1 {}", master.port())]);
    let (mut publisher, mut subscriber) = (master.client(), replica.client());
    assert_eq!(replies(&mut publisher, "SET k v; WAIT 1 0"), "OK; 1");
    subscriber.call("SUBSCRIBE c");
    replies(&mut publisher, "publish c passing; SET k lasting; WAITAOF 1 0 0");
    subscriber.check_next("[message, c, passing]");
    let files = fs::read_dir(master.dir().join("appendonlydir")).unwrap().flatten();
    let aof = Vec::from_iter(files.flat_map(|file| fs::read(file.path()).unwrap()));
    let aof = String::from_utf8_lossy(&aof);
    assert!(aof.contains("lasting") && !aof.contains("passing"), "{aof}");
}
