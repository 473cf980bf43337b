//! Operations through the API: preview, start, progress and cancellation.

use serde_json::{Value, json};
use slotmesh_harness::{Cluster, Response, Server, http_send, wait_for};

use super::{BRISK, await_event, await_level, get};

fn post(dashboard: &Server, path: &str, body: Value) -> Response {
    let headers = ["Host: localhost", "Content-Type: application/json"];
    http_send(dashboard.address(), &format!("POST {path}"), &headers, &body.to_string())
}

fn start(dashboard: &Server, plan: &Value) -> u16 {
    post(dashboard, "/api/operations", json!({ "plan": plan["id"] })).status
}

#[track_caller]
fn await_state(dashboard: &Server, state: &str) {
    wait_for(state, || {
        (get(dashboard, "/api/operations")["operations"][0]["state"] == state).then_some(())
    });
}

#[test]
fn a_plan_runs_once_alone_and_only_on_the_cluster_that_it_was_made_for() {
    let cluster = Cluster::start(2, 0, &[]);
    let dashboard = cluster.dashboard(BRISK);
    await_level(&dashboard, "degraded");
    let mut client = cluster.nodes[0].client();
    client.pipeline((0..2000).map(|n| format!("SET {{bar}}{n} {}", "x".repeat(1000))));
    let request = json!({"operation": "move", "slots": "5061", "to": cluster.nodes[1].address()});
    let plan =
        |query: &str| post(&dashboard, &format!("/api/plans{query}"), request.clone()).json();
    let (slow, quick, late) = (plan("?rate=20000"), plan(""), plan(""));
    assert_eq!(
        (&slow["steps"][0]["step"], &slow["steps"][0]["keys"]),
        (&json!("move"), &json!(2000))
    );

    assert_eq!((start(&dashboard, &slow), start(&dashboard, &quick)), (202, 409));
    wait_for("an estimate", || {
        get(&dashboard, "/api/operations")["operations"][0]["progress"]["remaining_ms"].as_u64()
    });
    wait_for("the move on the map", || {
        (get(&dashboard, "/api/cluster")["moves"][0]["slots"] == json!([[5061, 5061]]))
            .then_some(())
    });
    let cancel = format!("/api/operations/{}/cancel", slow["id"].as_str().unwrap());
    assert_eq!(post(&dashboard, &cancel, Value::Null).json()["state"], "cancelling");
    await_state(&dashboard, "cancelled");
    await_event(&dashboard, "action", "An operator cancelled: Move slots 5061");
    client.check("DBSIZE", "2000");

    assert_eq!((start(&dashboard, &slow), start(&dashboard, &quick)), (404, 202));
    await_state(&dashboard, "done");
    await_event(&dashboard, "move", "has moved 1 slot to");
    assert_eq!((cluster.owner_of("bar"), start(&dashboard, &late)), (1, 409));

    for (request, cause) in [
        (json!({"operation": "del-node", "node": "nobody"}), "unknown node nobody"),
        (json!({"operation": "create", "nodes": []}), "its own cluster"),
        (json!({"operation": "rebalance", "by": "luck"}), "unknown variant `luck`"),
    ] {
        let refusal = post(&dashboard, "/api/plans", request);
        assert!(refusal.status == 422 && refusal.body.contains(cause), "{refusal:?}");
    }
}

#[test]
fn a_body_beyond_the_limit_is_refused() {
    let node = Server::node(&[]);
    let dashboard = Server::dashboard(&[node.address()], &[]);
    // One byte too long, so that the server has read it all when it closes the connection.
    let body = json!("x".repeat((2 << 20) - 1));
    assert_eq!(post(&dashboard, "/api/plans", body).status, 413);
}
