//! What is sure to fail is refused by a dry run and by the real one, before anything changes.

use slotmesh_harness::operator::{command, run};
use slotmesh_harness::{Cluster, Process, Server};

use crate::{check_contains, check_refused, cut_off, fail_save, fill, id_of};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";

#[test]
fn a_node_that_cannot_join_or_sync() {
    let mut cluster = Cluster::start(1, 0, &[]);
    for args in
        [&["--cluster-secret", "other"], &["--databases", "2"], &["--sync-replication", "yes"]]
    {
        cluster.nodes.extend(Cluster::unformed(1, args).nodes);
    }
    let mut master = cluster.nodes[0].client();
    master.pipeline(["SELECT 5", "SET a 1"]);
    master.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    check_refused(&cluster, "add-node @0 @1", "the same cluster-secret");
    check_refused(&cluster, "create @1 @2", "the same cluster-secret");
    check_refused(&cluster, "add-node @0 @2 --replica", "keys in database 5, which it lacks");
    check_refused(&cluster, "add-node @0 @3", "cannot be given the cluster's functions");

    master.ok("ACL SETUSER copier on >secret +ping +replconf");
    cluster.nodes[3].client().ok("CONFIG SET masteruser copier masterauth secret");
    check_refused(&cluster, "add-node @0 @3 --replica", "'psync'");
    master.ok("ACL SETUSER copier +psync");
    run(&cluster, "add-node @0 @3 --replica --dry-run", 0);
    fail_save(&mut cluster.nodes[0]);
    check_refused(&cluster, "add-node @0 @3 --replica", "takes no new replica");
    assert_eq!(master.info("cluster_known_nodes"), "1");
}

#[test]
fn slots_that_cannot_move() {
    let mut cluster = Cluster::start(2, 1, &[]);
    let [mut source, mut target] = [0, 1].map(|index| cluster.nodes[index].client());
    let line = "move @0 --slots 3300 --to @1";
    fill(&cluster.nodes[0], 0..10, 1);
    check_contains(&run(&cluster, &format!("{line} --hold nowhere --dry-run"), 2), "nowhere");

    target.ok("CONFIG SET min-replicas-to-write 2");
    check_refused(&cluster, line, "the target refuses writes");
    target.ok("CONFIG SET min-replicas-to-write 0");

    source.ok("CONFIG SET masteruser nobody masterauth wrong");
    check_refused(&cluster, line, "the source cannot log in");
    source.ok("CONFIG SET masteruser '' masterauth ''");

    let open = format!("CLUSTER SETSLOT 3300 IMPORTING {}", id_of(&cluster.nodes[0]));
    target.pipeline([&open, "ASKING", "SET {b}stray 1", "CLUSTER SETSLOT 3300 STABLE"]);
    check_refused(&cluster, line, "the target has keys of slot 3300");

    target.ok(&open);
    source.ok("CONFIG SET min-replicas-to-write 2");
    check_refused(&cluster, "fix @0", "the source refuses writes, and so MIGRATE");
    source.ok("CONFIG SET min-replicas-to-write 0");
    target.pipeline(["ASKING", "DEL {b}stray", "CLUSTER SETSLOT 3300 STABLE"]);

    cut_off(&cluster.nodes[3]);
    check_refused(&cluster, line, "the target's replica");

    cluster.nodes.extend(Cluster::unformed(1, &["--databases", "4"]).nodes);
    run(&cluster, "add-node @0 @4 --yes", 0);
    check_refused(&cluster, "move @0 --slots 3300 --to @4", "16 databases, and the target 4");
    source.check("CLUSTER MOVES", "[]");
}

#[test]
fn a_master_without_slots_that_cannot_be_reset() {
    let mut cluster = Cluster::start(1, 0, &[]);
    cluster.nodes.extend(Cluster::unformed(1, &[]).nodes);
    run(&cluster, "add-node @0 @1 --yes", 0);
    let mut stray = cluster.nodes[1].client();
    stray.wait_for_info("cluster_state", "ok");
    let open = format!("CLUSTER SETSLOT 3300 IMPORTING {}", id_of(&cluster.nodes[0]));
    stray.pipeline([&open, "ASKING", "SET b 1", "CLUSTER SETSLOT 3300 STABLE"]);
    check_refused(&cluster, "del-node @0 @1", "holds keys of slots that it does not own");
}

#[test]
fn a_user_without_the_rights() {
    let cluster = Cluster::start(2, 1, &[]);
    let rules = "on >secret ~* +@all -cluster|failover -cluster|moveslots -cluster|forget";
    cluster.nodes.iter().for_each(|it| it.client().ok(&format!("ACL SETUSER viewer {rules}")));
    for (line, name) in [
        ("failover @0 --to @2", "CLUSTER FAILOVER"),
        ("move @0 --slots 1 --to @1", "CLUSTER MOVESLOTS"),
        ("del-node @0 @2", "CLUSTER FORGET"),
    ] {
        let mut command = command(&cluster, &format!("{line} --dry-run"));
        command.env("SLOTMESH_USER", "viewer").env("SLOTMESH_PASSWORD", "secret");
        let mut process = Process::spawn(command);
        assert_eq!(process.wait().code(), Some(3), "{line}");
        check_contains(&process.output(), &format!("refuses {name}: NOPERM"));
    }
}

#[test]
fn an_import_that_cannot_be_read_or_written() {
    let mut cluster = Cluster::start(1, 0, &[]);
    cluster.nodes.push(Server::node(&[]));
    let [mut master, mut source] = [0, 1].map(|index| cluster.nodes[index].client());
    let line = "import @0 --from @1 --until caught-up";
    master.ok("CONFIG SET min-replicas-to-write 1");
    check_refused(&cluster, line, "refuses writes");
    master.ok("CONFIG SET min-replicas-to-write 0");

    source.ok("ACL SETUSER default -psync");
    check_refused(&cluster, line, "'psync'");
    source.ok("ACL SETUSER default +psync");

    for client in [&mut master, &mut source] {
        client.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    }
    source.ok("SAVE");
    let file = format!("import @0 --rdb {}", cluster.nodes[1].dir().join("dump.rdb").display());
    for line in [line, &file] {
        check_refused(&cluster, line, "function library \"lib\"");
    }
    run(&cluster, &format!("{line} --replace --yes"), 0);

    fail_save(&mut cluster.nodes[1]);
    check_refused(&cluster, &format!("{line} --replace"), "takes no new replica");
}
