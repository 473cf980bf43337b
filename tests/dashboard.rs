//! The dashboard's API, and who may call it.

use serde_json::{Value, json};
use slotmesh_harness::{Cluster, Port, Server, http_get, http_request, wait_for};

#[track_caller]
fn await_level(dashboard: &Server, level: &str) -> Value {
    wait_for(level, || {
        Some(http_get(dashboard.address(), "/api/cluster").json())
            .filter(|view| view["health"]["level"] == level)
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
    cluster.nodes[0].thaw();
    await_level(&dashboard, "healthy");

    cluster.nodes.iter_mut().for_each(Server::kill);
    let view = await_level(&dashboard, "unreachable");
    assert_eq!((&view["state"], view["nodes"].as_array().unwrap().len()), (&json!("unknown"), 4));
    assert_eq!(http_get(dashboard.address(), "/readyz").status, 503);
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
fn other_sites_and_unknown_host_names_are_refused() {
    let seed = Port::reserve();
    let dashboard = Server::dashboard(&[seed.address()], &["--allowed-hosts", "ops.example"]);
    for (headers, status) in [
        (&["Host: localhost:1"][..], 200),
        (&["Host: [::1]:1"], 200),
        (&["Host: OPS.example", "Origin: https://ops.example"], 200),
        (&[], 403),
        (&["Host: localhost.other.example"], 403),
        (&["Host: localhost:1", "Origin: http://localhost:2"], 403),
        (&["Host: localhost:1", "Origin: null"], 403),
        (&["Host: localhost:1", "Sec-Fetch-Site: cross-site"], 403),
    ] {
        assert_eq!(
            http_request(dashboard.address(), "GET /api/cluster", headers).status,
            status,
            "{headers:?}"
        );
    }
    assert!(http_get(dashboard.address(), "/").head.contains("default-src 'self'"));
}

#[test]
fn a_token_closes_everything_but_the_probes() {
    let seed = Port::reserve();
    let dashboard = Server::dashboard(&[seed.address()], &["--token", "ab"]);
    for (path, credentials, status) in [
        ("/api/cluster", "Bearer ab", 200),
        ("/", "Basic dTphYg==", 200),
        ("/", "Basic dTph", 401),
        ("/api/events", "Bearer abab", 401),
        ("/metrics", "", 401),
        ("/healthz", "", 200),
    ] {
        let headers = ["Host: localhost", &format!("Authorization: {credentials}")];
        assert_eq!(
            http_request(dashboard.address(), &format!("GET {path}"), &headers).status,
            status,
            "{path} {credentials}"
        );
    }
}
