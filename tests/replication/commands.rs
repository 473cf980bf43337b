//! `ROLE`, `WAIT`, `WAITAOF`, `FAILOVER`, and the settings that guard a pair.

use slotmesh_harness::Port;

use crate::*;

#[test]
fn role_and_info_describe_both_ends() {
    let pair = Pair::start(&["--repl-ping-replica-period", "1000", "--replica-priority", "7"]);
    let (mut master, mut replica) = (pair.master.client(), pair.replica.client());
    master.ok("SET key 1");
    master.check("WAIT 1 0", "1");
    let (offset, port) = (master.info("master_repl_offset"), pair.replica.port());
    master
        .check_eventually("ROLE", &format!("[master, {offset}, [[127.0.0.1, {port}, {offset}]]]"));
    replica
        .check("ROLE", &format!("[slave, 127.0.0.1, {}, connected, {offset}]", pair.relay.port()));
    assert!(master.info("slave0").starts_with(&format!("ip=127.0.0.1,port={port},state=online")));
    assert_eq!(replica.info("slave_priority"), "7");
    let again = format!("SLAVEOF 127.0.0.1 {}", pair.relay.port());
    replica.check(&again, "OK Already connected to specified master");
    replica.check_error("REPLICAOF 127.0.0.1 65536", "ERR Invalid master port");
}

#[test]
fn a_replica_refuses_writes_and_stale_reads_as_set() {
    let pair = Pair::start(&[]);
    let mut replica = pair.replica.client();
    replica.check_error("SET key 1", "READONLY");
    replica.check_error("EVAL \"return redis.call('SET', 'key', 1)\" 0", "READONLY");
    replica.ok("CONFIG SET replica-read-only no");
    replica.ok("SET key 1");

    pair.relay.cut();
    await_info(&pair.replica, "master_link_status", "down");
    replica.check("GET key", "1");
    replica.ok("CONFIG SET replica-serve-stale-data no");
    replica.check_error("GET key", "MASTERDOWN");
    assert_eq!(replica.info("role"), "slave");
    pair.relay.mend();
    replica.check_eventually("GET key", "1");
}

#[test]
fn a_replica_hides_an_expired_key_but_leaves_its_deletion_to_the_master() {
    let pair = Pair::start(&[]);
    let (mut master, mut replica) = (pair.master.client(), pair.replica.client());
    master.pipeline(["MULTI", "SET key 1 PX 200", "CLIENT PAUSE 100000 WRITE", "EXEC"]);
    replica.check_eventually("DBSIZE", "1");
    replica.check_eventually("GET key", "(nil)");
    replica.check("DBSIZE", "1");
    master.ok("CLIENT UNPAUSE");
    replica.check_eventually("DBSIZE", "0");
}

#[test]
fn a_replica_logs_in_with_masterauth() {
    let master = Server::node(&["--requirepass", "secret"]);
    master.client().pipeline(["AUTH secret", "SET key 1"]);
    let replica = Server::node(&["--replicaof", "127.0.0.1", &master.port().to_string()]);
    await_link_error(&replica, "NOAUTH");
    replica.client().ok("CONFIG SET masterauth wrong");
    await_link_error(&replica, "WRONGPASS");
    replica.client().ok("CONFIG SET masterauth secret masteruser default");
    replica.client().check_eventually("GET key", "1");
}

#[test]
fn min_replicas_counts_those_that_have_answered_lately() {
    let pair = Pair::start(&[]);
    let mut master = pair.master.client();
    master.ok("CONFIG SET min-replicas-to-write 2");
    master.check_error("SET key 1", "NOREPLICAS");
    master.check("GET key", "(nil)");
    master.ok("CONFIG SET min-replicas-to-write 1");
    master.ok("SET key 1");
    master.ok("CONFIG SET min-replicas-max-lag 1");
    pair.relay.stall();
    master.check_eventually("SET key 1", "-NOREPLICAS Not enough good replicas to write.");
    pair.relay.mend();
    master.check_eventually("SET key 1", "OK");
}

#[test]
fn wait_counts_the_replicas_that_have_the_callers_writes() {
    let pair = Pair::start(&[]);
    let mut master = pair.master.client();
    pair.relay.stall();
    master.ok("SET key 1");
    master.check("WAIT 1 20", "0");
    assert_eq!(
        master
            .pipeline(["MULTI", "WAIT 1 0", "EXEC"])
            .iter()
            .map(slotmesh_harness::show)
            .next_back()
            .unwrap(),
        "[0]"
    );
    master.send("WAIT 1 0");
    master.check_silent();
    pair.master.client().check("WAIT 1 0", "1");
    pair.relay.mend();
    master.check_next("1");
    pair.replica.client().check_error("WAIT 0 0", "ERR WAIT cannot be used with replica");
}

#[test]
fn waitaof_counts_disks() {
    let pair = Pair::start(&[]);
    let mut master = pair.master.client();
    master.check_error("WAITAOF 1 0 0", "ERR WAITAOF cannot be used when numlocal");
    master.ok("CONFIG SET appendonly yes appendfsync always");
    master.ok("SET key 1");
    master.check("WAITAOF 1 0 0", "[1, 0]");
    master.check("WAITAOF 1 1 20", "[1, 0]");
    pair.replica.client().ok("CONFIG SET appendonly yes");
    master.ok("SET key 2");
    master.check("WAITAOF 1 1 0", "[1, 1]");
}

#[test]
fn a_master_that_becomes_a_replica_ends_its_clients_waits() {
    let (node, nobody) = (Server::node(&[]), Port::reserve());
    let mut waiters = ["BLPOP list 0", "WAIT 1 0"].map(|command| {
        let mut client = node.client();
        client.send(command);
        client
    });
    await_info(&node, "blocked_clients", "2");
    follow(&node, nobody.get());
    for waiter in &mut waiters {
        assert!(slotmesh_harness::show(&waiter.receive()).starts_with("-UNBLOCKED"));
    }
}

#[test]
fn writes_before_replicaof_in_a_transaction_are_in_the_stream() {
    let (pair, nobody) = (Pair::start(&[]), Port::reserve());
    let replicaof = format!("REPLICAOF 127.0.0.1 {nobody}");
    pair.master.client().pipeline(["MULTI", "SET key 1", &replicaof, "EXEC"]);
    pair.replica.client().check_eventually("GET key", "1");
}

#[test]
fn failover_swaps_the_roles_once_the_replica_has_every_write() {
    let pair = Pair::start(&[]);
    let (mut master, mut writer) = (pair.master.client(), pair.master.client());
    pair.relay.stall();
    master.ok("SET key 1");
    master.ok("FAILOVER");
    writer.send("SET key 2");
    writer.check_silent();
    assert_eq!(master.info("master_failover_state"), "waiting-for-sync");
    pair.relay.mend();
    writer.check_next("-READONLY You can't write against a read only replica.");
    pair.replica.client().check("INCR key", "2");
    await_same_data(&pair.replica, &pair.master);
    assert_eq!(syncs(&pair.replica), [0, 1]);
}

#[test]
fn a_failover_can_time_out_be_aborted_or_be_forced() {
    let pair = Pair::start(&[]);
    let (mut master, port) = (pair.master.client(), pair.replica.port());
    master.check_error("FAILOVER ABORT", "ERR No failover in progress");
    master.check_error("FAILOVER FORCE", "ERR FAILOVER with force option requires");
    master.check_error("FAILOVER TO 127.0.0.1 1", "ERR FAILOVER target HOST and PORT is not");
    pair.replica.client().check_error("FAILOVER", "ERR FAILOVER is not valid");

    pair.relay.stall();
    for command in ["FAILOVER TIMEOUT 20", "SET key 1", "FAILOVER", "FAILOVER ABORT", "SET key 2"] {
        master.ok(command);
    }
    master.ok(&format!("FAILOVER TO 127.0.0.1 {port} FORCE TIMEOUT 20"));
    await_info(&pair.replica, "role", "master");
    await_same_data(&pair.replica, &pair.master);
}

#[test]
fn writes_to_a_database_that_a_replica_lacks_do_not_reach_another() {
    let master = Server::node(&[]);
    let replica = replica_of(master.port(), &["--databases", "4"]);
    let writes = ["MULTI", "SET a 0", "SELECT 9", "FLUSHDB", "SET b 9", "EXEC"];
    master.client().ok("SET kept 1");
    replica.client().check_eventually("GET kept", "1");
    master.client().pipeline(writes);
    await_link_error(&replica, "database 9, and `databases` is only 4");
    replica.client().check("KEYS *", "[kept]");

    master.client().pipeline(["SELECT 9", "DEL b", "SELECT 0", "SET c 0"]);
    await_same_data(&master, &replica);
}

#[test]
fn a_replica_applies_writes_beyond_its_own_limit_on_a_strings_length() {
    let pair = Pair::start(&[]);
    let (mut master, mut replica) = (pair.master.client(), pair.replica.client());
    replica.ok("CONFIG SET proto-max-bulk-len 1mb");
    master.pipeline(["SETRANGE a 2000000 x", "SETBIT b 20000000 1"]);
    replica.check_eventually("EXISTS a b", "2");
}
