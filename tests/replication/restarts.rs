//! A master or a replica stops and comes back.

use crate::*;

#[test]
fn clean_restarts_of_either_side_give_partial_resyncs() {
    let mut pair = Pair::start(&[]);
    let write = |pair: &Pair| drop(pair.master.client().pipeline(["SELECT 3", "INCR count"]));
    write(&pair);
    pair.await_same_data();
    pair.replica.stop();
    write(&pair);
    pair.replica.start();
    pair.await_same_data();
    assert_eq!(syncs(&pair.master), [1, 1]);

    for writes in [1, 0, 0, 1] {
        pair.master.restart();
        (0..writes).for_each(|_| write(&pair));
        pair.await_same_data();
        assert_eq!(syncs(&pair.master), [0, 1]);
    }
}

#[test]
fn a_master_that_comes_back_empty_does_not_overwrite_its_replica() {
    let mut master = Server::node(&["--save", ""]);
    master.client().ok("SET key 1");
    let mut replica = replica_of(master.port(), &[]);
    master.kill();
    master.start();
    master.client().ok("SET other 1");
    await_link_error(&replica, "BEHIND");
    replica.restart();
    await_link_error(&replica, "BEHIND");
    replica.client().check("KEYS *", "[key]");

    replica.client().ok("REPLICAOF NO ONE");
    follow(&master, replica.port());
    master.client().check_eventually("KEYS *", "[key]");
}

#[test]
fn a_master_that_comes_back_from_an_older_snapshot_overwrites_only_when_told_to() {
    for is_by_setting in [false, true] {
        let mut pair = Pair::start(&[]);
        pair.master.client().pipeline(["SET key saved", "SAVE", "SET key later"]);
        pair.await_same_data();
        pair.master.kill();
        pair.master.start();
        await_link_error(&pair.replica, "BEHIND");
        pair.replica.client().check("GET key", "later");
        match is_by_setting {
            true => pair.replica.client().ok("CONFIG SET replica-keep-history no"),
            false => follow(&pair.replica, pair.relay.port()),
        }
        pair.await_same_data();
    }
}

#[test]
fn a_master_that_comes_back_from_its_aof_is_followed() {
    let mut pair = Pair::start(&["--appendonly", "yes"]);
    pair.master.client().ok("SET key 1");
    pair.await_same_data();
    pair.master.kill();
    pair.master.start();
    pair.master.client().check("INCR key", "2");
    pair.await_same_data();
}

#[test]
fn a_master_that_has_lost_its_aof_does_not_overwrite_its_replica() {
    let mut pair = Pair::start(&["--appendonly", "yes"]);
    pair.master.client().pipeline(["SET key saved", "SAVE", "SET key later"]);
    pair.await_same_data();
    pair.master.kill();
    std::fs::remove_dir_all(pair.master.dir().join("appendonlydir")).unwrap();
    pair.master.start();
    await_link_error(&pair.replica, "BEHIND");

    // Nor once it has an AOF again.
    pair.replica.stop();
    pair.master.restart();
    pair.replica.start();
    await_link_error(&pair.replica, "BEHIND");
    pair.replica.client().check("GET key", "later");
}

#[test]
fn a_replica_that_comes_back_from_its_aof_syncs_in_full_but_not_from_an_empty_master() {
    for preamble in ["yes", "no"] {
        let mut master = Server::node(&["--save", ""]);
        let args = ["--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
        let mut replica = replica_of(master.port(), &args);
        for count in ["1", "2"] {
            await_info(&replica, "aof_rewrite_in_progress", "0");
            master.client().check("INCR key", count);
            await_same_data(&master, &replica);
            replica.restart();
            await_info(&replica, "master_link_status", "up");
        }
        assert_eq!(syncs(&master)[0], 3);
        await_info(&replica, "aof_rewrite_in_progress", "0");
        replica.kill();
        // The base alone names the place too.
        for entry in std::fs::read_dir(replica.dir().join("appendonlydir")).unwrap() {
            let path = entry.unwrap().path();
            if path.to_string_lossy().ends_with("incr.aof") {
                std::fs::write(path, "").unwrap();
            }
        }
        master.kill();
        master.start();
        replica.start();
        await_link_error(&replica, "BEHIND");
        replica.client().check("GET key", "2");
    }
}

const AOF: [&str; 4] = ["--appendonly", "yes", "--save", ""];

fn crash(node: &mut Server) {
    await_info(node, "aof_rewrite_in_progress", "0");
    node.kill();
    node.start();
}

#[test]
fn a_promoted_master_that_restarts_is_followed_by_an_old_master_that_wrote_more() {
    for old_master_restarts in [false, true] {
        let mut old = Server::node(&AOF);
        let mut new = replica_of(old.port(), &AOF);
        new.client().ok("REPLICAOF NO ONE");
        new.args.truncate(AOF.len());
        if old_master_restarts {
            crash(&mut old);
        }
        write_bulk(&old, 1);
        old.kill();
        new.client().ok("SET answered 1");
        crash(&mut new);
        old.args.extend(["--replicaof".into(), "127.0.0.1".into(), new.port().to_string()]);
        old.start();
        await_same_data(&new, &old);
        old.client().check("KEYS *", "[answered]");
    }
}

#[test]
fn a_master_is_followed_after_several_restarts_from_its_aof() {
    let mut pair = Pair::start(&AOF);
    // Each `WAIT` moves the stream without a write, which the AOF notes at most once a second.
    for _ in 0..3 {
        pair.master.client().pipeline(["INCR key", "WAIT 1 0"]);
    }
    pair.await_same_data();
    pair.replica.freeze();
    (0..3).for_each(|_| crash(&mut pair.master));
    pair.master.client().check("INCR key", "4");
    pair.replica.thaw();
    pair.await_same_data();
}

#[test]
fn a_master_that_came_back_empty_stays_behind_whatever_it_writes() {
    for preamble in ["yes", "no"] {
        let mut master = Server::node(&[&AOF[..], &["--aof-use-rdb-preamble", preamble]].concat());
        master.client().ok("SET key 1");
        let mut replica = replica_of(master.port(), &[]);
        master.kill();
        std::fs::remove_dir_all(master.dir().join("appendonlydir")).unwrap();
        master.start();
        await_link_error(&replica, "BEHIND");
        for step in ["PING", "BGREWRITEAOF"] {
            replica.stop();
            write_bulk(&master, 1);
            master.client().text(step);
            crash(&mut master);
            replica.start();
            await_link_error(&replica, "BEHIND");
            replica.client().check("KEYS *", "[key]");
        }
    }
}
