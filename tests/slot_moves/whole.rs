//! What a move of whole slots carries, hides and refuses.

use slotmesh_harness::{Client, Cluster, Server, show, wait_until};

use crate::{MOVED, Move, id_of, is_moved, record, run_all, stored_keys};

/// Every type, small and large, with the states that are hard to rebuild.
fn every_type() -> Vec<String> {
    let many = |item: fn(usize) -> String| Vec::from_iter((0..3000).map(item)).join(" ");
    let mut commands = vec![
        format!("SET {{b}}long {} PX 9000000", "x".repeat(100_000)),
        format!("RPUSH {{b}}biglist {}", many(|n| format!("item-number-{n}"))),
        format!("SADD {{b}}bigset {}", many(|n| format!("member-number-{n}"))),
        format!("ZADD {{b}}bigzset {}", many(|n| format!("{n}.1 member-{n}"))),
        format!("HSET {{b}}bighash {}", many(|n| format!("f{n} value-{n}"))),
    ];
    commands.extend((1..400).map(|n| format!("XADD {{b}}bigstream {n}-1 n {}", "y".repeat(200))));
    let small = "SET {b}text v EX 9000; RPUSH {b}list a b; SADD {b}set 1 2; ZADD {b}zset inf a; \
        HSET {b}hash a 1 b 2; HEXPIRE {b}hash 9000 FIELDS 1 a; HEXPIRE {b}bighash 9000 FIELDS 1 f7; \
        XADD {b}stream 1-1 a b; PFADD {b}hll a; EXPIRE {b}list 9000; \
        XGROUP CREATE {b}bigstream g 0; XREADGROUP GROUP g c COUNT 3 STREAMS {b}bigstream >; \
        XDEL {b}bigstream 2-1 399-1; RPUSH {f}stays a b c; SADD {f}set 7 8; SET {f}text old";
    commands.extend(small.split("; ").map(String::from));
    commands
}

/// Writes that the target can repeat, and writes that it cannot, as they have keys that stay.
const WRITES: &str = "APPEND {b}long y; HINCRBY {b}bighash n 2; SPOP {b}bigset 0; DEL {b}set; \
    LMOVE {f}stays {b}biglist LEFT RIGHT; RPOPLPUSH {b}biglist {f}stays; LMOVE {f}stays {b}list LEFT LEFT; \
    SMOVE {f}set {b}bigset 7; SUNIONSTORE {b}union {f}set {b}bigset; SADD {b}union late; \
    RENAME {f}text {b}renamed; APPEND {b}renamed er; RENAME {b}zset {f}zset; MSET {b}m 1 {f}m 2; \
    INCR {b}m; SORT {b}list ALPHA BY {f}* STORE {b}sorted; XACK {b}bigstream g 1-1; MOVE {b}hll 3";

fn contents(client: &mut Client) -> Vec<String> {
    let mut found = Vec::new();
    for db in [0, 3, 15] {
        client.ok(&format!("SELECT {db}"));
        let keys = client.call("KEYS *");
        for key in keys.as_array().unwrap().iter().map(show) {
            let read = match client.text(&format!("TYPE {key}")).as_str() {
                "string" => format!("GET {key}"),
                "list" => format!("LRANGE {key} 0 -1"),
                "set" => format!("SORT {key} ALPHA"),
                "zset" => format!("ZRANGE {key} 0 -1 WITHSCORES"),
                "hash" => format!("HGETALL {key}"),
                _ => format!("XRANGE {key} - +"),
            };
            let mut items = Vec::from_iter(
                client.text(&read).split([',', '[', ']']).map(|it| it.trim().to_owned()),
            );
            if read.starts_with("HGETALL") {
                items.sort();
            }
            let expires = client.integer(&format!("TTL {key}")) > 0;
            found.push(format!("{db} {key} {expires} {items:?}"));
        }
    }
    found.sort();
    found
}

#[test]
fn every_type_in_every_database_arrives_with_the_writes_since() {
    let (cluster, oracle) = (Cluster::start(3, 1, &[]), Server::node(&[]));
    let proxy = cluster.proxy(&[]);
    let mut clients = [proxy.client(), oracle.client()];
    for (client, db) in [0, 1].into_iter().flat_map(|client| [(client, 15), (client, 0)]) {
        clients[client].ok(&format!("SELECT {db}"));
        run_all(&mut clients[client], every_type());
    }
    let mut moving = Move::start(&cluster, 0, 1, "HOLD following", MOVED);
    moving.wait_for_stage("following");
    clients.iter_mut().for_each(|client| run_all(client, WRITES.split("; ")));
    let exact = ["XINFO GROUPS {b}bigstream", "XPENDING {b}bigstream g", "PEXPIRETIME {b}long"]
        .into_iter()
        .chain(["HPEXPIRETIME {b}bighash FIELDS 2 f7 f8", "HPEXPIRETIME {b}hash FIELDS 2 a b"]);
    let before = clients[0].pipeline(exact.clone());
    moving.finish();

    assert_eq!(cluster.owner_of("{b}"), 1);
    assert_eq!(clients[0].pipeline(exact), before);
    clients[0].check_error("XADD {b}bigstream 399-1 a b", "ERR The ID specified");
    let [ours, theirs] = clients.each_mut().map(contents);
    assert_eq!(ours.len(), theirs.len());
    ours.iter().zip(&theirs).for_each(|(a, b)| assert!(a == b, "{a:.80} differs from {b:.80}"));
    assert_eq!(moving.field("keys-done"), "26");
    assert_eq!(stored_keys(&cluster.nodes[0]) + stored_keys(&cluster.nodes[1]), ours.len());
    for master in [0, 1] {
        let [master, replica] = [master, master + 3].map(|index| &cluster.nodes[index]);
        wait_until("the replica to match", || stored_keys(master) == stored_keys(replica));
        assert_eq!(replica.client().info("unexpected_error_replies"), "0");
    }
}

#[test]
fn keys_on_their_way_are_seen_once_and_a_cancel_takes_them_back() {
    let cluster = Cluster::start(3, 0, &["--notify-keyspace-events", "KEA"]);
    let (proxy, mut target) = (cluster.proxy(&[]), cluster.nodes[1].client());
    let mut client = proxy.client();
    run_all(&mut client, (0..50).map(|n| format!("SET {{b}}{n} {n}")));
    let mut events = cluster.nodes[1].client();
    events.check("PSUBSCRIBE __key*", "[psubscribe, __key*, 1]");

    for canceller in [0, 1] {
        let mut moving = Move::start(&cluster, 0, 1, "HOLD following", MOVED);
        moving.wait_for_stage("following");
        assert_eq!(stored_keys(&cluster.nodes[1]), 50);
        let hidden =
            ["DBSIZE", "KEYS *", "SCAN 0 COUNT 99", "RANDOMKEY", "CLUSTER COUNTKEYSINSLOT 3300"];
        let replies = Vec::from_iter(target.pipeline(hidden).iter().map(show));
        assert_eq!(replies, ["0", "[]", "[0, []]", "(nil)", "0"]);
        client.check("DBSIZE", "50");
        target.check_error("GET {b}1", "MOVED");
        moving.source.check_error("CLUSTER SETSLOT 3300 STABLE", "ERR Slot 3300 is part of a move");

        cluster.nodes[canceller].client().check("CLUSTER CANCELMOVE ALL", "1");
        moving.wait_for_stage("cancelled");
        wait_until("the target to delete its copy", || stored_keys(&cluster.nodes[1]) == 0);
        assert_eq!(record(&mut target, &moving.id)["stage"], "cancelled");
    }

    let mut moving = Move::start(&cluster, 0, 1, "HOLD cleaning", MOVED);
    moving.wait_for_stage("cleaning");
    assert_eq!(stored_keys(&cluster.nodes[0]), 50);
    moving.source.check("CLUSTER CANCELMOVE ALL", "0");
    moving.source.check("DBSIZE", "0");
    client.check("DBSIZE", "50");
    moving.finish();
    assert_eq!(stored_keys(&cluster.nodes[0]), 0);
    events.check_silent();
}

#[test]
fn only_the_moving_slots_pause_and_waiters_follow_them() {
    let cluster = Cluster::start(3, 0, &[]);
    let proxy = cluster.proxy(&[]);
    let [mut client, mut paused, mut watcher, mut blocked] = [(); 4].map(|()| proxy.client());
    client.ok("SET {b}watched 1");
    client.ok("SET {b}fleeting 1 PX 9000000");
    watcher.ok("WATCH {b}watched");
    blocked.send("BLPOP {b}queue 0");
    wait_until("the client to block", || cluster.nodes[0].client().info("blocked_clients") == "1");

    let mut moving = Move::start(&cluster, 0, 1, "HOLD following", MOVED);
    moving.wait_for_stage("following");
    client.check("PEXPIRE {b}fleeting 20", "1");
    moving.hold("paused");
    moving.wait_for_stage("paused");
    paused.send("INCR {b}watched");
    client.check("INCR {f}free", "1");
    client.check("EVAL \"return redis.call('INCR', KEYS[1])\" 1 {f}free", "2");
    paused.check_silent();
    moving.finish();

    paused.check_next("2");
    let replies = watcher.pipeline(["MULTI", "SET {b}watched lost", "EXEC"]);
    assert_eq!(show(&replies[2]), "(nil)");
    client.check("RPUSH {b}queue job", "1");
    blocked.check_next("[{b}queue, job]");
    wait_until("the key to expire", || stored_keys(&cluster.nodes[1]) == 1);
}

#[test]
fn a_move_that_cannot_work_is_refused_with_its_cause() {
    let cluster = Cluster::start(3, 0, &[]);
    let (mut source, mut target) = (cluster.nodes[0].client(), cluster.nodes[1].client());
    let [me, other] = [0, 1].map(|index| id_of(&cluster.nodes[index]));
    for (arguments, error) in [
        (format!("{other} SLOTS 0 16384"), "ERR Invalid or out of range slot"),
        (format!("{other} SLOTS 0 9000"), "ERR Slot 546"),
        (format!("{other} HOLD soon SLOTS 0 1"), "ERR Unknown stage"),
        (format!("{me} SLOTS 0 1"), "ERR The source and the target"),
        (format!("{} SLOTS 0 1", "0".repeat(39) + "1"), "ERR Unknown node"),
    ] {
        source.check_error(&format!("CLUSTER MOVESLOTS {arguments}"), error);
    }

    source.check("SETRANGE {b}large 8000000 x", "8000001");
    let used: u64 = target.info("used_memory").parse().unwrap();
    target.ok(&format!("CONFIG SET maxmemory {}", used + 4_000_000));
    let mut moving = Move::start(&cluster, 0, 1, "", MOVED);
    moving.wait_for_stage("failed");
    assert!(moving.field("error").contains("not enough memory"));
    assert_eq!((moving.field("bytes-done").as_str(), stored_keys(&cluster.nodes[1])), ("0", 0));

    target.ok("CONFIG SET maxmemory 0");
    let mut moving = Move::start(&cluster, 0, 1, "RATE 1000", MOVED);
    wait_until("the copy to begin", || moving.field("bytes-done") != "0");
    source.check_error(&format!("CLUSTER MOVESLOTS {other} SLOTS 5000 5000"), "TRYAGAIN");
    assert!(moving.field("bytes-done").parse::<u64>().unwrap() < 1_000_000, "the rate is ignored");
    source.ok("FLUSHALL");
    moving.wait_for_stage("failed");
    assert!(moving.field("error").contains("flushed"));
    wait_until("the target to delete its copy", || stored_keys(&cluster.nodes[1]) == 0);
}

#[test]
fn slot_usage_counts_keys_memory_and_traffic_in_all_databases() {
    let cluster = Cluster::start(3, 0, &[]);
    let mut node = cluster.nodes[0].client();
    assert!(is_moved("{b}") && !is_moved("{f}"));
    run_all(&mut node, ["SETRANGE {b}1 50000 x", "GET {b}2", "SELECT 9", "MSET {b}1 a {b}2 b"]);
    let rows = node.call("CLUSTER SLOTUSAGE 3300 9000");
    let rows = rows.as_array().unwrap();
    let row = Vec::from_iter(rows[0].as_array().unwrap().iter().map(|it| it.as_integer().unwrap()));
    assert_eq!([row[0], row[1], row[3], row[4]], [3300, 3, 1, 2]);
    assert!((50_000..200_000).contains(&row[2]) && (2161..=2162).contains(&rows.len()), "{row:?}");
}
