//! The routes that ask the nodes, each within `poll-timeout`.

use std::sync::Arc;

use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};

use crate::inspect::Inspector;

type Shared = State<Arc<Inspector>>;

pub(super) fn routes(inspector: Inspector) -> Router {
    Router::new()
        .route("/api/slots", get(async |it: Shared| Json(&*it.slots().await).into_response()))
        .route("/api/keys", get(async |it: Shared| Json(&*it.keys().await).into_response()))
        .route("/api/slowlog", get(async |it: Shared| Json(&*it.slowlog().await).into_response()))
        .with_state(Arc::new(inspector))
}
