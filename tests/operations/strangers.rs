//! Another server has taken the address of a node, as when a pod's IP is used again.

use std::fs;

use slotmesh_harness::operator::{run, run_json, start};
use slotmesh_harness::{Cluster, Port, Server, Signal, http_get, http_send, wait_until};

use crate::{BRISK, await_verdict, check_contains, fill, id_of, run_after};

/// Kills a node, and starts another server on its port, with the key `theirs`.
fn replace(node: &mut Server, args: &[&str]) {
    node.kill();
    for file in ["nodes.conf", "dump.rdb"] {
        let _ = fs::remove_file(node.dir().join(file));
    }
    node.args = args.iter().map(|it| it.to_string()).collect();
    node.start();
    let mut client = node.client();
    if args.contains(&"--cluster-enabled") {
        client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    }
    client.check_eventually("SET theirs 1", "OK");
    client.ok("CONFIG RESETSTAT");
}

/// With its bus elsewhere, so that the other nodes do not notice it.
fn replace_with_master(node: &mut Server) -> Port {
    let bus = Port::reserve();
    replace(node, &["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()]);
    bus
}

/// The commands that a server has run since `replace`.
fn commands_run(server: &Server) -> Vec<String> {
    let stats = server.client().text("INFO commandstats");
    let names = stats.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split(':').next());
    names.filter(|name| *name != "config|resetstat").map(String::from).collect()
}

#[test]
fn check_names_a_stranger_and_asks_it_only_for_its_id() {
    let mut cluster = Cluster::start(2, 0, &[]);
    let id = id_of(&cluster.nodes[1]);
    replace(&mut cluster.nodes[1], &[]);
    let expected = format!("a server that is not in cluster mode has taken the place of {id}");
    check_contains(&run(&cluster, "check @0", 4), &expected);

    let _bus = replace_with_master(&mut cluster.nodes[1]);
    let status = run_json(&cluster, "check @0", 4);
    assert_eq!(commands_run(&cluster.nodes[1]), ["cluster|myid"]);
    let expected = format!("taken the place of {id}: it is {}", id_of(&cluster.nodes[1]));
    check_contains(&status["problems"].to_string(), &expected);
    assert_eq!(
        (status["nodes"].as_array().unwrap().len(), &status["nodes"][1]["keys"]),
        (2, &0.into())
    );
}

#[test]
fn seeds_of_two_clusters_are_refused_and_an_empty_node_among_them_is_passed_over() {
    let mut cluster = Cluster::start(2, 0, &[]);
    cluster.nodes.extend(Cluster::unformed(1, &[]).nodes);
    assert_eq!(run_json(&cluster, "check @2,@0", 0)["nodes"].as_array().unwrap().len(), 2);
    let _bus = replace_with_master(&mut cluster.nodes[0]);
    check_contains(&run(&cluster, "check @0,@1", 3), "belong to different clusters");
}

#[test]
fn an_import_writes_nothing_to_a_stranger_at_a_masters_address() {
    for source in ["--rdb", "--from"] {
        let mut cluster = Cluster::start(1, 0, &[]);
        cluster.nodes.push(Server::node(&[]));
        cluster.nodes[1].client().pipeline(["SET ours 1", "SAVE"]);
        let line = match source {
            "--rdb" => format!("--rdb {}", cluster.nodes[1].dir().join("dump.rdb").display()),
            _ => "--from @1 --until caught-up".into(),
        };
        let mut bus = None;
        let (code, errors) = run_after(&mut cluster, &format!("import @0 --flush {line}"), |it| {
            bus = Some(replace_with_master(&mut it.nodes[0]));
        });
        assert_eq!(commands_run(&cluster.nodes[0]), ["cluster|myid"]);
        cluster.nodes[0].client().check("KEYS *", "[theirs]");
        assert_eq!(code, Some(1));
        check_contains(&errors, "another node has taken the place");
    }
}

#[test]
fn an_import_takes_nothing_from_a_stranger_at_its_sources_address() {
    let mut cluster = Cluster::start(1, 0, &[]);
    cluster.nodes.push(Server::node(&[]));
    cluster.nodes[0].client().ok("SET ours 1");
    let line = "import @0 --from @1 --flush --until caught-up";
    let (code, errors) = run_after(&mut cluster, line, |it| replace(&mut it.nodes[1], &[]));
    cluster.nodes[0].client().check("KEYS *", "[ours]");
    assert_eq!((code, cluster.nodes[1].client().info("sync_full")), (Some(1), "0".into()));
    check_contains(&errors, "another server has its address");
}

#[test]
fn a_move_by_key_sends_no_key_to_a_stranger_at_the_targets_address() {
    let open = ["--cluster-require-full-coverage", "no", "--cluster-node-timeout", "60000"];
    let mut cluster = Cluster::start(3, 0, &open);
    fill(&cluster.nodes[0], 0..300, 1000);
    let [from, to] = [0, 1].map(|index| id_of(&cluster.nodes[index]));
    cluster.nodes[1].client().ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {from}"));
    cluster.nodes[0].client().ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {to}"));
    // At this rate the command rests for some seconds after each hundred keys.
    let mut mover = start(&cluster, "move @0 --slots 3300 --to @1 --rate 30kb --yes");
    cluster.nodes[0].client().check_eventually("CLUSTER COUNTKEYSINSLOT 3300", "200");
    mover.signal(Signal::STOP);
    replace(&mut cluster.nodes[1], &[]);
    mover.signal(Signal::CONT);
    assert_eq!(mover.wait().code(), Some(1));
    cluster.nodes[1].client().check("DBSIZE", "1");
    cluster.nodes[0].client().check("CLUSTER COUNTKEYSINSLOT 3300", "200");
    check_contains(&mover.output(), "not in cluster mode has taken the place");
}

#[test]
fn the_dashboard_reports_a_stranger_and_does_not_follow_it() {
    let mut cluster = Cluster::start(1, 0, &[]);
    let (dashboard, id) = (cluster.dashboard(BRISK), id_of(&cluster.nodes[0]));
    await_verdict(&dashboard, "degraded", "no working replica");
    let _bus = replace_with_master(&mut cluster.nodes[0]);
    let view = await_verdict(&dashboard, "unreachable", "another node answers at its address");
    let node = &view["nodes"][0];
    assert!(node["id"] == *id && node["replaced"] == true && node["stats"].is_null(), "{node}");
    assert!(commands_run(&cluster.nodes[0]).iter().all(|name| name == "cluster|nodes"));

    replace(&mut cluster.nodes[0], &[]);
    await_verdict(&dashboard, "unreachable", "not in cluster mode answers at its address");
}

#[test]
fn the_dashboard_keeps_reporting_a_stranger_after_the_nodes_have_dropped_its_address() {
    let mut cluster = Cluster::start(3, 0, &[]);
    let dashboard = Server::dashboard(&[cluster.nodes[0].address()], BRISK);
    await_verdict(&dashboard, "degraded", "no working replica");
    replace(&mut cluster.nodes[2], &["--cluster-enabled", "yes"]);
    wait_until("the address to be dropped", || {
        let mut views = cluster.nodes[..2].iter().map(|it| it.client().text("CLUSTER NODES"));
        views.all(|view| view.contains("noaddr"))
    });
    await_verdict(&dashboard, "down", "has failed");
    let words = format!("{} is gone: another node answers", cluster.nodes[2].address());
    assert_eq!(await_verdict(&dashboard, "down", &words)["nodes"].as_array().unwrap().len(), 3);
    check_contains(&run(&cluster, "check @0", 4), "when another node answers there");
}

#[test]
fn between_two_polls_the_dashboard_neither_reads_nor_plans_on_a_stranger() {
    let mut cluster = Cluster::start(1, 0, &[]);
    let dashboard = cluster.dashboard(&["--poll-interval", "60s"]);
    await_verdict(&dashboard, "degraded", "no working replica");
    let _bus = replace_with_master(&mut cluster.nodes[0]);
    for path in ["/api/slowlog", "/api/slots", "/api/keys"] {
        let errors = http_get(dashboard.address(), path).json()["errors"].to_string();
        check_contains(&errors, "another node has taken the place");
    }
    let headers = ["Host: localhost", "Content-Type: application/json"];
    let plan =
        http_send(dashboard.address(), "POST /api/plans", &headers, r#"{"operation": "fix"}"#);
    check_contains(&plan.body, "another node has taken the place");
    assert_eq!(commands_run(&cluster.nodes[0]), ["cluster|myid"]);
}
