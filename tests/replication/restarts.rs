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
