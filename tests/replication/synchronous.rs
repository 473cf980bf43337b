//! `sync-replication`: no reply vouches for a write that a replica does not have.

use slotmesh_harness::{Cluster, Port, show};

use crate::*;

const PATIENT: &[&str] = &["--sync-replication", "yes", "--sync-replication-timeout", "100000"];
const UNKNOWN: &str =
    "-UNKNOWN The write was applied, but no replica has confirmed it, so it may be lost";

#[test]
fn replies_wait_for_the_replica_in_order_and_the_node_goes_on() {
    let pair = Pair::start(PATIENT);
    let [mut writer, mut other] = [(); 2].map(|()| pair.master.client());
    pair.relay.stall();
    writer.send_bytes(b"PING\r\nINCR count\r\nGET count\r\nINCR count\r\n");
    writer.check_next("PONG");
    other.check_eventually("GET count", "2");
    writer.check_silent();
    pair.relay.mend();
    ["1", "1", "2"].into_iter().for_each(|reply| writer.check_next(reply));
    pair.replica.client().check("GET count", "2");
}

#[test]
fn every_kind_of_write_is_held() {
    let pair = Pair::start(PATIENT);
    let [mut popper, mut pusher, mut repeater, mut script, mut batch, mut reader] =
        [(); 6].map(|()| pair.master.client());
    popper.send("BLPOP list 0");
    await_info(&pair.master, "blocked_clients", "1");
    pair.relay.stall();
    pusher.send("RPUSH list a");
    script.send("EVAL \"return redis.call('SADD', 'set', 'a')\" 0");
    reader.check_eventually("SCARD set", "1");
    // It changes nothing, but tells its client that the member is there.
    repeater.send("SADD set a");
    batch.ok("MULTI");
    batch.check("INCR count", "QUEUED");
    batch.send("EXEC");
    reader.check_eventually("GET count", "1");

    let mut held =
        [(popper, "[list, a]"), (pusher, "1"), (repeater, "0"), (script, "1"), (batch, "[1]")];
    held.iter_mut().for_each(|(client, _)| client.check_silent());
    pair.relay.mend();
    held.iter_mut().for_each(|(client, reply)| client.check_next(reply));
}

#[test]
fn a_write_that_is_not_confirmed_in_time_fails_and_later_ones_are_refused() {
    let pair = Pair::start(PATIENT);
    let [mut writer, mut operator] = [(); 2].map(|()| pair.master.client());
    writer.check("INCR count", "1");
    pair.relay.stall();
    writer.send_bytes(b"INCR count\r\nGET count\r\nINCR count\r\nPING\r\n");
    operator.check_eventually("GET count", "3");
    operator.ok("CONFIG SET sync-replication-timeout 1");
    [UNKNOWN, "2", UNKNOWN, "PONG"].into_iter().for_each(|reply| writer.check_next(reply));
    writer.check_error("INCR count", "NOREPLICAS sync-replication");
    assert_eq!(pair.master.metric("slotmesh_node_unconfirmed_writes_total"), 2.0);
    assert_eq!(pair.master.metric("slotmesh_node_writes_protected"), 0.0);

    operator.ok("CONFIG SET sync-replication-timeout 100000");
    pair.relay.mend();
    writer.check_eventually("INCR count", "4");
}

#[test]
fn without_a_replica_a_write_waits_and_is_then_refused_unapplied() {
    let master = Server::node(PATIENT);
    let [mut writer, mut operator] = [(); 2].map(|()| master.client());
    writer.send("SET key 1");
    writer.check_silent();
    operator.check("GET key", "(nil)");
    let mut replica = replica_of(master.port(), &[]);
    writer.check_next("OK");

    replica.kill();
    await_info(&master, "connected_slaves", "0");
    operator.ok("CONFIG SET sync-replication-timeout 20");
    writer.check_error(
        "SET key 2",
        "NOREPLICAS sync-replication cannot protect writes: this master has no",
    );
    writer.check("GET key", "1");
    operator.ok("CONFIG SET sync-replication no");
    writer.ok("SET key 2");
}

#[test]
fn turning_it_on_covers_the_very_next_write() {
    let master = Server::node(&["--sync-replication-timeout", "20"]);
    let mut client = master.client();
    client.send_bytes(b"CONFIG SET sync-replication yes\r\nSET key 1\r\n");
    client.check_next("OK");
    assert!(show(&client.receive()).starts_with("-NOREPLICAS"));
}

#[test]
fn a_master_that_becomes_a_replica_fails_what_it_holds() {
    let (pair, nobody) = (Pair::start(PATIENT), Port::reserve());
    let mut client = pair.master.client();
    pair.relay.stall();
    client.send_bytes(format!("SET key 1\r\nREPLICAOF 127.0.0.1 {nobody}\r\n").as_bytes());
    client.check_next(UNKNOWN);
    client.check_next("OK");
}

#[test]
fn an_aof_loads_with_no_replica() {
    let mut node = Server::node(&["--appendonly", "yes"]);
    node.client().pipeline(["INCR count", "INCR count"]);
    node.args
        .extend(["--sync-replication", "yes", "--sync-replication-timeout", "1"].map(String::from));
    node.restart();
    node.client().check("GET count", "2");
}

#[test]
fn a_deposed_master_does_not_report_its_held_writes_as_done() {
    let mut cluster = Cluster::start(1, 1, PATIENT);
    let mut writer = cluster.nodes[0].client();
    writer.ok("SET key 1");
    cluster.nodes[1].freeze();
    writer.send("SET key 2");
    cluster.nodes[0].client().check_eventually("GET key", "2");
    // The replica comes back unable to sync, and takes over all the same.
    let replica = &mut cluster.nodes[1];
    replica.kill();
    replica.args.extend(["--masterauth", "wrong"].map(String::from));
    replica.start();
    replica.client().ok("CLUSTER FAILOVER TAKEOVER");
    writer.check_next(UNKNOWN);
}

#[test]
fn the_proxys_clients_are_held_and_told_too() {
    let mut cluster = Cluster::start(2, 1, PATIENT);
    let proxy = cluster.proxy(&[]);
    let [list, count, near] = ["list", "count", "near"].map(|name| cluster.key_on(0, name));
    let far = cluster.key_on(1, "far");
    let [mut popper, mut pusher, mut batch, mut spanning] = [(); 4].map(|()| proxy.client());
    spanning.check(&format!("MSETNX {near} 1 {far} 1"), "1");
    let mut master = cluster.nodes[0].client();
    for is_confirmed in [true, false] {
        popper.send(&format!("BLPOP {list} 0"));
        await_info(&cluster.nodes[0], "blocked_clients", "1");
        master.call(&format!("DEL {count}"));
        cluster.nodes[2].freeze();
        pusher.send(&format!("RPUSH {list} a"));
        batch.pipeline(["MULTI", &format!("INCR {count}")]);
        batch.send("EXEC");
        master.check_eventually(&format!("GET {count}"), "1");
        await_info(&cluster.nodes[0], "blocked_clients", "0");
        let popped = format!("[{list}, a]");
        let mut held = [(&mut popper, &popped[..]), (&mut pusher, "1"), (&mut batch, "[1]")];
        held.iter_mut().for_each(|(client, _)| client.check_silent());
        match is_confirmed {
            true => cluster.nodes[2].thaw(),
            false => master.ok("CONFIG SET sync-replication-timeout 1"),
        }
        for (client, reply) in held {
            client.check_next(if is_confirmed { reply } else { UNKNOWN });
        }
    }
    pusher.check_error(&format!("RPUSH {list} a"), "NOREPLICAS");
    pusher.ok(&format!("SET {far} 2"));
}

#[test]
fn the_deletion_of_a_migrated_key_is_held() {
    let (pair, target) = (Pair::start(PATIENT), Server::node(&[]));
    let mut client = pair.master.client();
    client.ok("SET k v");
    pair.relay.stall();
    client.send(&format!("MIGRATE 127.0.0.1 {} k 0 60000", target.port()));
    pair.master.client().check_eventually("DBSIZE", "0");
    client.check_silent();
    pair.relay.mend();
    client.check_next("OK");
}
