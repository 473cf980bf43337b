//! The dashboard's API, and who may call it.

mod access;
mod actions;
mod insight;

use serde_json::{Value, json};
use slotmesh_harness::{Cluster, Port, Server, http_get, wait_for};

#[track_caller]
fn await_level(dashboard: &Server, level: &str) -> Value {
    wait_for(level, || {
        Some(http_get(dashboard.address(), "/api/cluster").json())
            .filter(|view| view["health"]["level"] == level)
    })
}

const BRISK: &[&str] = &["--poll-interval", "50ms"];

fn get(dashboard: &Server, path: &str) -> Value {
    http_get(dashboard.address(), path).json()
}

/// Waits for an event of this kind whose text has these words.
#[track_caller]
fn await_event(dashboard: &Server, kind: &str, words: &str) -> Value {
    wait_for(&format!("{kind}: {words}"), || {
        let is_it =
            |it: &&Value| it["kind"] == kind && it["text"].as_str().unwrap().contains(words);
        get(dashboard, "/api/events")["events"].as_array()?.iter().find(is_it).cloned()
    })
}

#[test]
fn one_live_seed_shows_the_cluster_and_a_frozen_node_delays_nothing() {
    let mut cluster = Cluster::start(2, 1, &[]);
    let dead_seed = Port::reserve();
    let seeds = [dead_seed.address(), cluster.nodes[0].address()];
    let dashboard =
        Server::dashboard(&seeds, &["--poll-interval", "50ms", "--poll-timeout", "500ms"]);
    let get = |path: &str| http_get(dashboard.address(), path).json();

    let view = await_level(&dashboard, "healthy");
    let node = |index: usize| {
        let addr = cluster.nodes[index].address().to_string();
        view["nodes"].as_array().unwrap().iter().find(|node| node["addr"] == addr).unwrap()
    };
    assert_eq!((&view["state"], &view["slots_served"]), (&json!("ok"), &json!(16384)));
    assert_eq!((&node(0)["role"], &node(0)["slots"]), (&json!("master"), &json!([[0, 8191]])));
    assert_eq!((&node(3)["role"], &node(3)["master_id"]), (&json!("replica"), &node(1)["id"]));
    assert_eq!((&node(1)["config_epoch"], &node(1)["flags"]), (&json!(2), &json!([])));
    assert_eq!(
        get("/api/key?name=%7Bfoo%7Dx"),
        json!({"name": "{foo}x", "slot": 12182, "node_id": node(1)["id"], "addr": node(1)["addr"]})
    );
    assert_eq!(dashboard.metric("slotmesh_dashboard_node_slots"), 16384.0);

    let frozen = node(0)["id"].clone();
    let seen = get("/api/events")["events"].as_array().unwrap().len();
    cluster.nodes[0].freeze();
    wait_for("the frozen node on the timeline", || {
        let events = get(&format!("/api/events?after={seen}"));
        events["events"]
            .as_array()?
            .iter()
            .find(|event| event["kind"] == "unreachable" && event["node_id"] == frozen)
            .cloned()
    });
    await_level(&dashboard, "degraded");
    for path in ["/api/slots", "/api/keys", "/api/slowlog"] {
        let missing = format!("{}: it does not answer", cluster.nodes[0].address());
        assert_eq!(get(path)["errors"][0], missing);
    }
    cluster.nodes[0].thaw();
    await_level(&dashboard, "healthy");

    cluster.nodes.iter_mut().for_each(Server::kill);
    let view = await_level(&dashboard, "unreachable");
    assert_eq!((&view["state"], view["nodes"].as_array().unwrap().len()), (&json!("unknown"), 4));
    assert_eq!(http_get(dashboard.address(), "/readyz").status, 503);
    let last_seen = view["nodes"][0]["last_seen_ms"].as_u64().unwrap();
    let later = wait_for("the data to age", || {
        Some(get("/api/cluster")).filter(|it| it["observed_at_ms"].as_u64() > Some(last_seen + 300))
    });
    assert_eq!(later["nodes"][0]["last_seen_ms"], last_seen);
}

#[test]
fn a_master_that_refuses_writes_for_want_of_replicas_is_an_outage() {
    let cluster = Cluster::start(1, 1, &[]);
    let dashboard = Server::dashboard(&[cluster.nodes[0].address()], BRISK);
    let mut master = cluster.nodes[0].client();
    await_level(&dashboard, "healthy");
    master.ok("CONFIG SET min-replicas-to-write 2");
    let reason = &await_level(&dashboard, "down")["health"]["reasons"][0]["text"];
    assert!(reason.as_str().unwrap().contains("min-replicas-to-write"), "{reason}");
    master.ok("CONFIG SET min-replicas-to-write 1");
    await_level(&dashboard, "healthy");
}

#[test]
fn a_seed_that_cannot_be_used_is_named_with_the_cause() {
    let node = Server::node(&["--requirepass", "secret"]);
    for (args, cause) in
        [(&[][..], "NOAUTH"), (&["--node-password", "secret"], "cluster support disabled")]
    {
        let view = await_level(&Server::dashboard(&[node.address()], args), "unreachable");
        let reason = view["health"]["reasons"][0]["text"].as_str().unwrap();
        assert!(
            reason.starts_with(&node.address().to_string()) && reason.contains(cause),
            "{reason}"
        );
    }
}

#[test]
fn the_cluster_outlasts_a_silence_in_which_only_its_removed_seed_answers() {
    let mut cluster = Cluster::start(1, 1, &[]);
    let [master, seed] = &mut cluster.nodes[..] else { unreachable!() };
    let dashboard = Server::dashboard(
        &[seed.address()],
        &["--poll-interval", "50ms", "--poll-timeout", "500ms"],
    );
    let view = await_level(&dashboard, "healthy");
    let replica = view["nodes"].as_array().unwrap().iter().find(|it| it["role"] == "replica");
    master.client().ok(&format!("CLUSTER FORGET {}", replica.unwrap()["id"].as_str().unwrap()));
    seed.client().ok("CLUSTER RESET");
    await_event(&dashboard, "left", &seed.address().to_string());

    master.freeze();
    let view = await_level(&dashboard, "unreachable");
    assert_eq!(view["nodes"][0]["addr"], master.address().to_string());
    master.thaw();
    assert_eq!(await_level(&dashboard, "degraded")["slots_served"], 16384);
}
