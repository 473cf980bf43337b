//! Prometheus's HTTP service discovery: where the metrics of every node and proxy are.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::observe::{self, ClusterView, Pictures};

pub(super) fn routes(pictures: Pictures) -> Router {
    Router::new().route("/api/prometheus/targets", get(targets)).with_state(pictures)
}

async fn targets(State(pictures): State<Pictures>) -> Response {
    let picture = pictures.borrow().clone();
    if picture.cluster.state == observe::State::Unknown {
        // After an error Prometheus keeps its targets. An empty list would end their alerts.
        return (StatusCode::SERVICE_UNAVAILABLE, "No node answers the dashboard.\n")
            .into_response();
    }
    Json(groups(&picture.cluster)).into_response()
}

/// The label `instance` is the address that clients use, which is how everything else names a
/// process. Master or replica is no label, because a failover would break every series.
fn groups(cluster: &ClusterView) -> Vec<Value> {
    let nodes =
        cluster.nodes.iter().map(|it| (it.stats.is_some(), "node", &it.addr, &it.metrics_addr));
    let proxies = cluster.proxies.iter().map(|it| (it.up, "proxy", &it.addr, &it.metrics_addr));
    let mut processes = Vec::from_iter(nodes.chain(proxies));
    // A process that answers displaces a dead one that had its address.
    processes.sort_by_key(|&(is_up, ..)| is_up);
    let by_address =
        BTreeMap::from_iter(processes.into_iter().map(|(_, role, addr, at)| ((role, addr), at)));
    let group = |((role, addr), target): (_, &Option<String>)| {
        Some(json!({ "targets": [target.as_ref()?], "labels": { "role": role, "instance": addr } }))
    };
    by_address.into_iter().filter_map(group).collect()
}
