//! What the dashboard learns from our nodes: events, keys, traffic and proxies.

use serde_json::{Value, json};
use slotmesh_harness::{Cluster, wait_for};

use super::{BRISK, await_event, await_level, get};

#[test]
fn a_failure_and_its_repair_between_two_polls_are_told_once() {
    let mut cluster = Cluster::start(3, 1, &["--cluster-node-timeout", "1000"]);
    let mut dashboard = cluster.dashboard(&["--poll-interval", "50ms", "--poll-timeout", "60s"]);
    await_level(&dashboard, "healthy");
    let seen = get(&dashboard, "/api/events")["events"].as_array().unwrap().len();
    let [master, replica] = [0, 3].map(|index| cluster.nodes[index].address());

    dashboard.freeze();
    cluster.nodes[0].freeze();
    let mut heir = cluster.nodes[3].client();
    wait_for("the election", || (heir.info("role") == "master").then_some(()));
    cluster.nodes[0].thaw();
    let is_mended = |index| {
        let view = cluster.view_of(index)?;
        view.nodes.iter().all(|node| !node.has_failed()).then_some(())
    };
    (0..6).for_each(|index| wait_for("the flags to clear", || is_mended(index)));
    dashboard.thaw();

    await_event(&dashboard, "pfail", &format!("{master} is suspected"));
    let failed = await_event(&dashboard, "fail", &format!("{master} was marked FAIL"));
    let elected = await_event(&dashboard, "elected", &format!("{replica} was elected master"));
    assert!(failed["at_ms"].as_u64() <= elected["at_ms"].as_u64());
    await_event(&dashboard, "recovered", &master.to_string());
    await_event(
        &dashboard,
        "partial_sync",
        &format!("{master} made a partial resync from {replica}"),
    );
    let events = get(&dashboard, &format!("/api/events?after={seen}"));
    for kind in ["fail", "elected"] {
        let told = events["events"].as_array().unwrap().iter().filter(|it| it["kind"] == kind);
        assert_eq!(told.count(), 1, "{events:#}");
    }
}

#[test]
fn traffic_shows_in_keys_slots_history_and_the_proxies() {
    let cluster = Cluster::start(2, 1, &[]);
    let (mut proxy, dashboard) = (cluster.proxy(&[]), cluster.dashboard(BRISK));
    let mut client = proxy.client();
    client.pipeline((0..500).map(|n| format!("SET small:{n} x")));
    client.pipeline((0..500).map(|n| format!("RPUSH queue item-{n}")));
    client.call_args(&[&b"SET"[..], &[0xff; 300], &[b'x'; 100_000]]);
    let mut under_load = |path: &str, is_ready: &dyn Fn(&Value) -> bool| {
        wait_for(path, || {
            client.pipeline((0..100).map(|n| if n % 4 == 0 { "INCR bar" } else { "GET foo" }));
            Some(get(&dashboard, path)).filter(is_ready)
        })
    };
    let is_positive = |value: &Value| value.as_f64().is_some_and(|it| it > 0.0);

    let keys = under_load("/api/keys", &|it| {
        it["measured_percent"] == 100
            && it["hot"][0]["name"] == "foo"
            && it["hot"][1]["name"] == "bar"
    });
    let (hot, large) = (&keys["hot"], &keys["large"]);
    assert_eq!((&hot[0]["slot"], &hot[0]["writes_per_second"]), (&json!(12182), &json!(0)));
    assert!(is_positive(&hot[0]["reads_per_second"]) && is_positive(&hot[1]["writes_per_second"]));
    assert_eq!(
        (&large[0]["name"], &large[0]["truncated"]),
        (&json!("\\xff".repeat(256)), &json!(true))
    );
    assert_eq!((&large[1]["name"], &large[1]["type"]), (&json!("queue"), &json!("list")));

    let slots = under_load("/api/slots", &|it| is_positive(&it["requests_per_second"][12182]));
    let keys = slots["keys"].as_array().unwrap().iter().map(|it| it.as_u64().unwrap());
    assert_eq!((keys.sum::<u64>(), &slots["requests_per_second"][0]), (503, &json!(0.0)));

    under_load("/api/history", &|it| {
        let Some(last) = it["samples"].as_array().unwrap().last() else { return false };
        let figures = ["requests_per_second", "p50_us", "p99_us", "clients"];
        figures
            .iter()
            .all(|it| is_positive(&last["nodes"][it]) && is_positive(&last["proxies"][it]))
    });

    let listed = &get(&dashboard, "/api/cluster")["proxies"][0];
    assert_eq!(listed["addr"], proxy.address().to_string());
    assert_eq!(listed["metrics_addr"], proxy.metrics_address().to_string());
    proxy.kill();
    await_event(&dashboard, "proxy_lost", &proxy.address().to_string());
    assert_eq!(await_level(&dashboard, "degraded")["proxies"][0]["up"], false);
}

#[test]
fn the_slow_logs_become_one() {
    let cluster = Cluster::start(2, 0, &[]);
    for (node, key) in cluster.nodes.iter().zip(["bar", "foo"]) {
        let mut client = node.client();
        client.ok(&format!("CLIENT SETNAME <{key}>"));
        client.pipeline([
            "CONFIG SET slowlog-log-slower-than 0",
            &format!("GET {key}"),
            "CONFIG SET slowlog-log-slower-than -1",
        ]);
    }
    let dashboard = cluster.dashboard(BRISK);
    await_level(&dashboard, "degraded");
    let log = get(&dashboard, "/api/slowlog");
    for (node, key) in cluster.nodes.iter().zip(["bar", "foo"]) {
        let mut entries = log["entries"].as_array().unwrap().iter();
        let entry = entries.find(|it| it["command"] == json!(["GET", key])).unwrap();
        assert_eq!(entry["addr"], node.address().to_string());
        assert_eq!(entry["client_name"], format!("<{key}>"));
    }
}
