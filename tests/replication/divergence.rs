//! A replica that cannot apply a write, and syncs that keep failing.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use slotmesh_harness::Cluster;

use crate::by_hand::*;
use crate::*;

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

fn full_sync() -> Vec<u8> {
    let snapshot = with_length(&read_snapshot(&mut ask(&Server::node(&[]), "SYNC")));
    [format!("+FULLRESYNC {ID} 100\r\n").as_bytes(), &snapshot].concat()
}

/// Has a master send a write that its replicas cannot apply, and refuse to sync them until
/// [`allow_syncs`]. The key that is renamed is on the master alone.
fn diverge(master: &Server, tag: &str) {
    let mut client = master.client();
    client.ok("ACL SETUSER default -psync");
    client.ok(&format!("DEBUG POPULATE 1 {{{tag}}}"));
    let rename = format!("RENAME {{{tag}}}:0 {{{tag}}}renamed");
    client.pipeline(["MULTI", &format!("INCR {{{tag}}}count"), &rename, "EXEC"]);
}

fn allow_syncs(master: &Server) {
    master.client().ok("ACL SETUSER default +psync");
}

#[test]
fn every_failure_is_found_and_nothing_from_it_on_is_acknowledged() {
    let (replica, start) = (Server::node(&[]), full_sync());
    let cases = [
        ("DELIFEQ a secret", "DELIFEQ failed: ERR unknown command 'DELIFEQ'"),
        ("SET a 2 IFEQ 1", "SET failed: ERR syntax error"),
        ("SET a", "SET failed: ERR wrong number of arguments"),
        ("LPUSH a x", "LPUSH failed: WRONGTYPE"),
        ("MULTI\r\nSET a 2 IFEQ 1\r\nSET b 1\r\nEXEC", "SET failed: ERR syntax error"),
        ("MULTI\r\nSET b 1\r\nLPUSH a x\r\nSET c 1\r\nEXEC", "LPUSH failed"),
        ("MULTI\r\nSET b 1\r\nRENAME none c\r\nEXEC", "RENAME failed: ERR no such key"),
        ("MULTI\r\nSET b 1\r\nDELIFEQ a secret\r\nEXEC", "DELIFEQ failed"),
        ("EVAL \"redis.pcall('LPUSH', 'a', 'x') return 1\" 0", "LPUSH failed"),
        ("EVAL \"redis.pcall('DELIFEQ', 'a', 'x') return 1\" 0", "DELIFEQ failed"),
        ("MULTI\r\nSET b 1\r\nEVAL \"error('no')\" 0\r\nEXEC", "EVAL failed"),
        ("EVALSHA 0123456789012345678901234567890123456789 0", "EVALSHA failed: NOSCRIPT"),
        ("SELECT 99", "database 99"),
        ("*1\r\n$x", "Protocol error"),
    ];
    for (count, (write, reason)) in cases.into_iter().enumerate() {
        let fake = FakeMaster::new();
        let mut link = fake.serve(&replica, &start);
        await_info(&replica, "master_link_status", "up");
        assert_eq!(replica.client().info("replica_diverged"), "0");
        let stream = format!("SET a 1\r\n{write}\r\nSET later 1\r\nREPLCONF GETACK *\r\n");
        link.write_all(stream.as_bytes()).unwrap();
        await_info(&replica, "replica_diverged", "1");

        let (mut client, mut acks) = (replica.client(), String::new());
        let said = client.info("replica_diverged_reason");
        assert!(said.contains(reason) && !said.contains("secret"), "{write}: {said}");
        let fields = ["slave_repl_offset", "master_link_status", "slave_priority"];
        assert_eq!(fields.map(|field| client.info(field)), ["109", "down", "0"], "{write}");
        client.check("EXISTS later", "0");
        link.read_to_string(&mut acks).unwrap();
        assert!(acks.lines().filter_map(|line| line.parse::<u64>().ok()).all(|it| it <= 109));
        assert_eq!(replica.metric("slotmesh_node_replica_diverged"), 1.0);
        assert_eq!(replica.metric("slotmesh_node_replica_divergences_total"), count as f64 + 1.0);
    }
    assert!(replica.log().contains("Cannot apply a write from the master"));
}

#[test]
fn it_is_not_counted_nor_are_its_replicas_until_a_full_sync() {
    let master = Server::node(&DEBUG);
    let replica = replica_of(master.port(), &["--appendonly", "yes"]);
    let last = replica_of(replica.port(), &[]);
    diverge(&master, "a");
    let mut client = master.client();
    client.ok("SET later 1");
    client.check("WAIT 1 200", "0");
    client.check("WAITAOF 0 1 200", "[0, 0]");
    await_info(&last, "master_link_status", "down");
    last.client().check("DBSIZE", "0");
    await_info(&master, "connected_slaves", "0");
    client.check_error("FAILOVER", "ERR FAILOVER requires connected replicas");
    client.ok("CONFIG SET sync-replication-timeout 50 sync-replication yes");
    client.check_error("SET refused 1", "NOREPLICAS");

    allow_syncs(&master);
    client.check("WAITAOF 0 1 0", "[0, 1]");
    await_same_data(&master, &replica);
    await_same_data(&master, &last);
    let fields = ["replica_diverged", "replica_diverged_reason", "slave_priority"];
    assert_eq!(fields.map(|field| replica.client().info(field)), ["0", "", "100"]);
    assert_eq!(syncs(&master)[0], 2);
}

#[test]
fn only_an_operator_promotes_it() {
    let master = Server::node(&DEBUG);
    let mut replica = replica_of(master.port(), &["--appendonly", "yes"]);
    diverge(&master, "a");
    await_info(&replica, "replica_diverged", "1");
    let mut client = replica.client();
    let handover = format!("PSYNC {} 1 FAILOVER", client.info("master_replid"));
    client.check_error(&handover, "ERR This replica could not apply a write");
    client.pipeline(["MULTI", "SLAVEOF NO ONE", "EXEC"]);
    assert_eq!(client.info("role"), "slave");

    client.ok("REPLICAOF NO ONE");
    client.ok("SET own 1");
    client.check("WAITAOF 1 0 0", "[1, 0]");
    replica.kill();
    replica.start();
    assert_eq!(replica.client().info("replica_diverged"), "0");
}

#[test]
fn it_has_still_diverged_after_a_restart_from_any_file() {
    let plain = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    let aof = &plain[..2];
    for (args, save) in
        [(&[][..], "SAVE"), (aof, ""), (aof, "BGREWRITEAOF"), (&plain, "BGREWRITEAOF")]
    {
        let master = Server::node(&DEBUG);
        let mut replica = replica_of(master.port(), args);
        let await_aof = |replica: &Server| {
            await_info(replica, "aof_rewrite_scheduled", "0");
            await_info(replica, "aof_rewrite_in_progress", "0");
        };
        await_aof(&replica);
        diverge(&master, "a");
        await_info(&replica, "replica_diverged", "1");
        if !save.is_empty() {
            replica.client().call(save);
        }
        await_aof(&replica);
        replica.kill();
        replica.start();
        let mut client = replica.client();
        assert!(client.info("replica_diverged_reason").starts_with("RENAME failed"), "{save}");
        assert_eq!(client.info("slave_priority"), "0");

        allow_syncs(&master);
        await_same_data(&master, &replica);
        master.client().ok("ACL SETUSER default -psync");
        replica.restart();
        assert_eq!(replica.client().info("replica_diverged"), "0", "{save}");
    }
}

#[test]
fn a_master_that_restarts_empty_does_not_overwrite_it() {
    let mut master = Server::node(&[&DEBUG[..], &["--save", ""]].concat());
    let mut replica = replica_of(master.port(), &[]);
    master.client().ok("SET kept 1");
    diverge(&master, "a");
    await_info(&replica, "replica_diverged", "1");
    replica.stop();
    master.kill();
    master.start();
    replica.start();
    await_link_error(&replica, "BEHIND");
    replica.client().check("GET kept", "1");
}

#[test]
fn a_cluster_does_not_elect_it_or_read_from_it() {
    let flags = ["--cluster-node-timeout", "2000", "--cluster-replica-validity-factor", "0"];
    let mut cluster = Cluster::start(3, 1, &[&DEBUG[..], &flags].concat());
    let (tag, proxy) = (cluster.key_on(0, "key"), cluster.proxy(&["--read-from", "replicas"]));
    diverge(&cluster.nodes[0], &tag);
    await_info(&cluster.nodes[3], "replica_diverged", "1");
    proxy.client().check_eventually(&format!("GET {{{tag}}}renamed"), "value:0");
    let refusal = "ERR This replica could not apply a write";
    cluster.nodes[3].client().check_error("CLUSTER FAILOVER", refusal);

    cluster.nodes[3].stop();
    cluster.nodes[0].stop();
    cluster.nodes[3].start();
    wait_until("its verdict", || cluster.nodes[3].log().contains("does not stand: it could not"));
    cluster.nodes[3].client().check_error("CLUSTER FAILOVER FORCE", refusal);

    cluster.nodes[0].start();
    allow_syncs(&cluster.nodes[0]);
    await_info(&cluster.nodes[3], "replica_diverged", "0");
    cluster.nodes[0].kill();
    cluster.nodes[3].client().check_eventually(&format!("GET {{{tag}}}renamed"), "value:0");
}

/// Gives a replica the same answer each time that it asks, and returns the time from its first
/// request to its fourth.
fn time_four_syncs(answer: &[u8]) -> Duration {
    let (replica, fake) = (Server::node(&[]), FakeMaster::new());
    follow(&replica, fake.port.get());
    let (mut first, mut syncs) = (None, 0);
    loop {
        let (mut link, _) = fake.greet();
        let elapsed = first.get_or_insert_with(Instant::now).elapsed();
        syncs += 1;
        if syncs == 4 {
            return elapsed;
        }
        link.write_all(answer).unwrap();
    }
}

#[test]
fn syncs_that_come_to_nothing_back_off() {
    let start = full_sync();
    let cases = [
        (start[..start.len() - 9].to_vec(), 1 + 2 + 4),
        ([&start[..], b"SET a 2 IFEQ 1\r\n"].concat(), 1 + 2 + 4),
        (b"-ERR BGSAVE failed, replication can't continue\r\n".to_vec(), 1 + 2 + 4),
        // The first link that breaks is retried at once.
        (start, 1 + 2),
    ];
    std::thread::scope(|scope| {
        for (answer, seconds) in cases {
            scope.spawn(move || {
                assert!(time_four_syncs(&answer).as_secs_f64() > seconds as f64 - 0.1)
            });
        }
    });
}
