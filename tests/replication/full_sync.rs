//! A replica gets a snapshot, and then the writes made since.

use std::io::{Read, Write};

use crate::by_hand::*;
use crate::*;

#[test]
fn a_replica_gets_the_snapshot_and_then_the_stream_with_or_without_a_disk() {
    for diskless in ["yes", "no"] {
        let master = Server::node(&["--repl-diskless-sync", diskless]);
        let mut client = master.client();
        client.pipeline(["SET text a EX 1000", "RPUSH list a b", "SELECT 3", "SADD set 1 2 3 4"]);
        client.call("FUNCTION LOAD \"#!lua name=lib\\nredis.register_function{function_name='one', callback=function() return 1 end, flags={'no-writes'}}\"");
        let replica = Server::node(&[]);
        replica.client().ok("SET old 1");
        follow(&replica, master.port());
        await_same_data(&master, &replica);
        replica.client().check("FCALL_RO one 0", "1");

        client.pipeline([
            "SPOP set 2",
            "XADD stream * a b",
            "INCRBYFLOAT sum 0.1",
            "EXPIRE sum 99",
        ]);
        client.pipeline(["MULTI", "INCR count", "SELECT 1", "ZADD board 1 a", "EXEC"]);
        client.ok("EVAL \"return redis.call('SET', 'now', redis.call('TIME')[2])\" 0");
        client.ok("SET brief 1 PX 1");
        client.check_eventually("EXISTS brief", "0");
        await_same_data(&master, &replica);
        assert_eq!(replica.client().info("db1"), client.info("db1"));
        assert_eq!(replica.client().info("unexpected_error_replies"), "0");
        assert_eq!(syncs(&master), [1, 0]);
    }
}

#[test]
fn a_replica_passes_the_stream_on_and_a_new_history_too() {
    let pair = Pair::start(&[]);
    let mut client = pair.master.client();
    client.pipeline(["SELECT 2", "SET a 1"]);
    pair.await_same_data();
    let last = replica_of(pair.replica.port(), &[]);
    client.ok("SET b 2");
    await_same_data(&pair.master, &last);

    let other = Server::node(&[]);
    other.client().ok("SET c 3");
    follow(&pair.replica, other.port());
    await_same_data(&other, &last);
}

#[test]
fn more_replicas_than_may_be_sent_a_snapshot_at_once_all_get_one() {
    let master = Server::node(&[]);
    let links = Vec::from_iter((0..12).map(|_| ask(&master, "PSYNC ? -1")));
    for mut link in links {
        assert!(read_line(&mut link).starts_with("+FULLRESYNC"));
        assert!(read_snapshot(&mut link).starts_with(b"REDIS0010"));
    }
}

#[test]
fn old_sync_gives_a_snapshot_and_the_stream() {
    let master = Server::node(&[]);
    let mut link = ask(&master, "SYNC");
    assert!(read_snapshot(&mut link).starts_with(b"REDIS0010"));
    master.client().ok("SET key value");
    let lines = std::iter::repeat_with(|| read_line(&mut link));
    let words = lines.filter(|line| !line.starts_with(['*', '$']) && line != "PING");
    assert_eq!(Vec::from_iter(words.take(5)), ["SELECT", "0", "SET", "key", "value"]);
}

#[test]
fn a_full_sync_finishes_though_the_writes_meanwhile_pass_the_buffer_limit() {
    let master = Server::node(&["--repl-backlog-size", "16kb"]);
    let mut client = master.client();
    client.ok("CONFIG SET client-output-buffer-limit 'replica 256kb 128kb 0'");
    // Reads nothing of the snapshot or the stream until the writes are made.
    let mut link = ask(&master, "PSYNC ? -1");
    let answer = read_line(&mut link);
    write_bulk(&master, 400);
    wait_until("the writes to leave memory", || {
        client.info("mem_total_replication_buffers").parse::<usize>().unwrap() < 1 << 20
    });

    let (snapshot, mut stream) = (read_snapshot(&mut link), Vec::new());
    let offset = client.info("master_repl_offset").parse().unwrap();
    link.take(offset).read_to_end(&mut stream).unwrap();
    let script = [answer.as_bytes(), b"\r\n", &with_length(&snapshot), &stream].concat();
    let (replica, fake) = (Server::node(&[]), FakeMaster::new());
    let _link = fake.serve(&replica, &script);
    await_info(&replica, "slave_repl_offset", &offset.to_string());
    assert_eq!(contents(&mut replica.client()), contents(&mut client));
}

#[test]
fn a_replica_that_was_in_sync_is_dropped_at_the_buffer_limit_and_comes_back() {
    let pair = Pair::start(&["--client-output-buffer-limit", "replica", "2mb", "0", "0"]);
    let mut client = pair.master.client();
    client.ok("SET key 1");
    client.check("WAIT 1 0", "1");
    pair.relay.stall();
    wait_until("the replica to be dropped", || {
        write_bulk(&pair.master, 32);
        client.info("client_output_buffer_limit_disconnections") == "1"
    });
    pair.relay.mend();
    pair.await_same_data();
}

#[test]
fn a_damaged_or_cut_snapshot_leaves_the_old_data() {
    let source = Server::node(&[]);
    source.client().ok("SET new 1234567890abcdef");
    let good = read_snapshot(&mut ask(&source, "SYNC"));
    let mut flipped = good.clone();
    flipped[good.len() - 12] ^= 1;
    let (whole, mark) = (with_length(&good), format!("$EOF:{ID}\r\n"));
    let answer = format!("+FULLRESYNC {ID} 7\r\n");

    let replica = Server::node(&[]);
    let mut client = replica.client();
    client.ok("SET old 1");
    for snapshot in [
        with_length(&flipped),
        whole[..whole.len() - 3].to_vec(),
        with_length(&[&good[..], b"more"].concat()),
        [mark.as_bytes(), &good, &[b'x'; 40]].concat(),
        b"$-1\r\n".to_vec(),
    ] {
        let fake = FakeMaster::new();
        drop(fake.serve(&replica, &[answer.as_bytes(), &snapshot].concat()));
        await_link_error(&replica, "snapshot is unusable");
        client.check("KEYS *", "[old]");
    }

    let fake = FakeMaster::new();
    let mut link = fake.serve(&replica, &[answer.as_bytes(), mark.as_bytes(), &good].concat());
    await_info(&replica, "master_sync_in_progress", "1");
    client.check("KEYS *", "[old]");
    link.write_all(ID.as_bytes()).unwrap();
    client.check_eventually("KEYS *", "[new]");
}

#[test]
fn the_offset_never_stands_inside_a_transaction() {
    let snapshot = with_length(&read_snapshot(&mut ask(&Server::node(&[]), "SYNC")));
    let (answer, stream) = (format!("+FULLRESYNC {ID} 100\r\n"), b"INCR a\r\nMULTI\r\nINCR a\r\n");
    let (replica, fake) = (Server::node(&[]), FakeMaster::new());
    drop(fake.serve(&replica, &[answer.as_bytes(), &snapshot, stream].concat()));
    let (mut link, asked) = fake.greet();
    assert_eq!(asked, "109");
    link.write_all(b"+CONTINUE\r\nMULTI\r\nINCR a\r\nEXEC\r\n").unwrap();
    await_info(&replica, "slave_repl_offset", "129");
    replica.client().check("GET a", "2");
}
