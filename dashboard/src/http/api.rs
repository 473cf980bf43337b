//! The routes that answer from the latest picture, and so never wait for a node.

use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::sse::{Event, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use slotmesh_protocol::slot::Slot;

use crate::observe::{Pictures, SAMPLE_INTERVAL_MS};

/// How soon a browser opens the stream again after losing it.
const RECONNECT: Duration = Duration::from_secs(1);

pub(super) fn routes(pictures: Pictures) -> Router {
    Router::new()
        .route("/api/cluster", get(cluster))
        .route("/api/events", get(events))
        .route("/api/history", get(history))
        .route("/api/key", get(key))
        .with_state(pictures)
}

async fn cluster(State(pictures): State<Pictures>) -> Response {
    Json(&pictures.borrow().cluster).into_response()
}

#[derive(Deserialize)]
struct After {
    #[serde(default)]
    after: u64,
}

async fn events(
    State(pictures): State<Pictures>,
    Query(query): Query<After>,
    headers: HeaderMap,
) -> Response {
    let accept = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    if accept.is_some_and(|accept| accept.contains("text/event-stream")) {
        return Sse::new(follow(pictures, query.after)).into_response();
    }
    Json(json!({ "events": pictures.borrow().timeline.after(query.after) })).into_response()
}

/// A `timeline` message for each batch of events, and a `cluster` message for each picture. A slow
/// reader skips pictures, so nothing queues up for it.
fn follow(mut pictures: Pictures, after: u64) -> impl Stream<Item = Result<Event, axum::Error>> {
    pictures.mark_changed();
    stream::unfold((pictures, after), async |(mut pictures, after)| {
        pictures.changed().await.ok()?;
        let picture = pictures.borrow_and_update().clone();
        let events = picture.timeline.after(after);
        let timeline =
            (!events.is_empty()).then(|| Event::default().event("timeline").json_data(events));
        let cluster =
            Event::default().event("cluster").retry(RECONNECT).json_data(&picture.cluster);
        Some((
            stream::iter(timeline.into_iter().chain([cluster])),
            (pictures, picture.timeline.last_id()),
        ))
    })
    .flatten()
}

async fn history(State(pictures): State<Pictures>, Query(query): Query<After>) -> Response {
    let history = pictures.borrow().history.clone();
    Json(json!({ "interval_ms": SAMPLE_INTERVAL_MS, "samples": history.after(query.after) }))
        .into_response()
}

#[derive(Deserialize)]
struct KeyQuery {
    name: String,
}

async fn key(State(pictures): State<Pictures>, Query(query): Query<KeyQuery>) -> Response {
    let slot = Slot::of(query.name.as_bytes());
    let picture = pictures.borrow();
    let owner = picture.cluster.owner(slot);
    let (id, addr) = owner.map(|node| (&node.id, &node.addr)).unzip();
    Json(json!({ "name": query.name, "slot": slot.get(), "node_id": id, "addr": addr }))
        .into_response()
}
