//! `slotmesh cluster import` from one of our own servers. `tests/interop` has Redis and Valkey.

use std::fs;

use slotmesh_harness::operator::{run, run_json, start};
use slotmesh_harness::{Cluster, Server, Signal, wait_until};

use crate::run_all;

/// Two shards, their proxy, and the source as `@2`.
fn setting() -> (Cluster, Server) {
    let mut cluster = Cluster::start(2, 0, &[]);
    let proxy = cluster.proxy(&[]);
    cluster.nodes.push(Server::node(&["--repl-diskless-sync-delay", "0"]));
    (cluster, proxy)
}

#[test]
fn a_server_is_followed_through_a_slot_move_and_a_broken_link_until_it_is_safe_to_switch() {
    let (cluster, proxy) = setting();
    let (mut source, mut client) = (cluster.nodes[2].client(), proxy.client());
    run_all(&mut source, ["SET a 1", "RPUSH b x", "SELECT 7", "SET a seven", "SELECT 0"]);
    let mut import = start(&cluster, "import @0 --from @2 --yes --verify");
    import.wait_for_output("In step");
    run_all(
        &mut source,
        ["MULTI", "INCR a", "LMOVE b d LEFT LEFT", "SWAPDB 7 8", "INCR a", "EXEC"],
    );
    client.check_eventually("GET a", "3");
    run(&cluster, "move @0 --slots 15000-16383 --to @0 --yes", 0);
    source.check("CLIENT KILL TYPE replica", "1");
    run_all(&mut source, ["INCR a", "RENAME a c"]);
    import.signal(Signal::INT);
    assert_eq!(import.wait().code(), Some(0));
    assert!(import.output().contains("Safe to switch"));
    assert_eq!(source.info("sync_full"), "1");
    client.check("MGET a c", "[(nil), 4]");
    run(&cluster, "import @0 --from @2 --verify-only", 0);

    run_all(&mut client, ["RPUSH d y", "EXPIRE c 1000", "SET extra 1", "SELECT 8", "DEL a"]);
    let result = run_json(&cluster, "import @0 --from @2 --verify-only", 4);
    assert_eq!(result["verification"]["different"], 4, "{result}");
}

#[test]
fn a_key_that_is_given_longer_to_live_survives_the_lag() {
    let (cluster, proxy) = setting();
    let (mut source, mut client) = (cluster.nodes[2].client(), proxy.client());
    let mut import = start(&cluster, "import @0 --from @2 --yes");
    import.wait_for_output("In step");
    import.signal(Signal::STOP);
    run_all(&mut source, ["MULTI", "SET session here PX 50", "PEXPIRE session 9000000", "EXEC"]);
    run_all(&mut source, ["SET brief gone PX 100"]);
    source.check_eventually("EXISTS brief", "0");
    import.signal(Signal::CONT);
    client.check_eventually("GET session", "here");
    client.check("PEXPIRETIME session", &source.text("PEXPIRETIME session"));
    import.signal(Signal::TERM);
    assert_eq!(import.wait().code(), Some(0));
    client.ok("SET later 1 PX 1");
    client.check_eventually("DBSIZE", "1");
}

#[test]
fn what_the_cluster_holds_is_overwritten_only_when_told() {
    let (cluster, proxy) = setting();
    let (mut source, mut client) = (cluster.nodes[2].client(), proxy.client());
    run_all(&mut source, ["RPUSH both new", "SET theirs 1"]);
    run_all(&mut client, ["RPUSH both old", "SET ours 1"]);
    let line = "import @0 --from @2 --yes --until caught-up";
    assert!(run(&cluster, line, 3).contains("\"both\" in database 0"));
    client.check("EXISTS theirs", "0");
    let result = run_json(&cluster, &format!("{line} --replace --verify"), 0);
    assert_eq!(result["verification"]["unrelated"], 1);
    client.check("LRANGE both 0 -1", "[new]");

    let mut import = start(&cluster, "import @0 --from @2 --yes --replace");
    import.wait_for_output("In step");
    source.ok("FLUSHALL");
    wait_until("the refusal", || !import.is_running());
    assert_eq!(import.wait().code(), Some(1));
    client.check("GET ours", "1");
    run(&cluster, &format!("{line} --flush"), 0);
    client.check("DBSIZE", "0");
}

#[test]
fn a_file_is_loaded_whole_or_not_at_all() {
    let (cluster, proxy) = setting();
    let (mut source, mut client) = (cluster.nodes[2].client(), proxy.client());
    run_all(&mut source, (0..5000).map(|number| format!("HSET large field{number} {number}")));
    run_all(&mut source, ["SELECT 15", "SET a 1 PXAT 9999999999999", "SAVE"]);
    let path = cluster.nodes[2].dir().join("dump.rdb");
    let (bytes, line) =
        (fs::read(&path).unwrap(), format!("import @0 --rdb {} --yes", path.display()));
    fs::write(&path, &bytes[..bytes.len() - 5]).unwrap();
    assert!(run(&cluster, &line, 3).contains("ends too soon"));
    client.check("DBSIZE", "0");

    fs::write(&path, bytes).unwrap();
    assert!(run(&cluster, &format!("{line} --verify"), 0).contains("equal in 2 keys"));
    client.check("HLEN large", "5000");
    client.ok("SELECT 15");
    client.check("PEXPIRETIME a", "9999999999999");
    assert!(run(&cluster, &line, 3).contains("already has 2"));
}
