//! A replica goes on from where it was.

use crate::*;

#[test]
fn a_cut_link_gives_a_partial_resync_in_the_same_database() {
    let pair = Pair::start(&[]);
    let mut client = pair.master.client();
    client.pipeline(["SELECT 2", "INCR count"]);
    pair.await_same_data();
    pair.relay.cut();
    await_info(&pair.replica, "master_link_status", "down");
    client.check("INCR count", "2");
    pair.relay.mend();
    pair.await_same_data();
    assert_eq!(syncs(&pair.master), [1, 1]);

    pair.replica.client().check("CLIENT KILL TYPE master", "1");
    client.check("INCR count", "3");
    pair.await_same_data();
    assert_eq!(syncs(&pair.master), [1, 2]);
    assert_eq!(pair.master.metric("slotmesh_node_resyncs_total{kind=\"partial\""), 2.0);
}

#[test]
fn the_size_of_the_backlog_decides_and_can_be_changed() {
    let pair = Pair::start(&[]);
    for (size, expected) in [("4mb", [1, 1]), ("64kb", [2, 1])] {
        pair.master.client().ok(&format!("CONFIG SET repl-backlog-size {size}"));
        pair.relay.cut();
        await_info(&pair.master, "connected_slaves", "0");
        write_bulk(&pair.master, 24);
        pair.relay.mend();
        pair.await_same_data();
        assert_eq!(syncs(&pair.master), expected);
    }
}

#[test]
fn after_a_promotion_the_sibling_and_the_old_master_go_on() {
    let master = Server::node(&["--repl-ping-replica-period", "1000"]);
    let [heir, sibling] = [(); 2].map(|()| replica_of(master.port(), &[]));
    master.client().pipeline(["SELECT 1", "SET a 1"]);
    await_same_data(&master, &heir);
    heir.client().ok("REPLICAOF NO ONE");
    assert_eq!(heir.client().info("master_replid2"), master.client().info("master_replid"));
    heir.client().ok("SET b 2");
    for node in [&sibling, &master] {
        follow(node, heir.port());
        await_same_data(&heir, node);
    }
    assert_eq!(syncs(&heir), [0, 2]);
}

#[test]
fn an_old_master_that_wrote_after_the_promotion_starts_afresh() {
    let Pair { master, replica, relay: _relay } = Pair::start(&[]);
    replica.client().ok("REPLICAOF NO ONE");
    write_bulk(&replica, 1);
    master.client().ok("SET stray 1");
    follow(&master, replica.port());
    await_same_data(&replica, &master);
    assert_eq!(syncs(&replica), [1, 0]);
}

#[test]
fn a_silent_link_times_out_at_both_ends() {
    let pair = Pair::start(&[]);
    pair.relay.stall();
    for node in [&pair.master, &pair.replica] {
        node.client().ok("CONFIG SET repl-timeout 1");
    }
    await_info(&pair.master, "connected_slaves", "0");
    await_info(&pair.replica, "master_link_status", "down");
}
