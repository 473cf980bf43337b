//! The routes that preview, run, list and cancel operations.

use std::num::NonZeroU64;
use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::guard::Right;
use crate::actions::{Actions, Operation, Preview, Refusal};
use slotmesh_operations::Request;

type Shared = State<Arc<Actions>>;

pub(super) fn routes(actions: Actions) -> Router {
    Router::new()
        .route("/api/plans", post(plan))
        .route("/api/operations", get(list).post(start))
        .route("/api/operations/{id}/cancel", post(cancel))
        .with_state(Arc::new(actions))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pace {
    rate: Option<NonZeroU64>,
}

async fn plan(
    State(actions): Shared,
    Query(pace): Query<Pace>,
    Json(request): Json<Request>,
) -> Result<Json<Preview>, Refusal> {
    actions.plan(request, pace.rate.map(NonZeroU64::get)).await.map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Consent {
    plan: String,
}

async fn start(
    State(actions): Shared,
    Json(consent): Json<Consent>,
) -> Result<(StatusCode, Json<Operation>), Refusal> {
    Ok((StatusCode::ACCEPTED, Json(actions.start(&consent.plan).await?)))
}

async fn list(State(actions): Shared, Extension(right): Extension<Right>) -> Json<Value> {
    Json(json!({ "may_act": right == Right::Act, "operations": actions.operations() }))
}

async fn cancel(
    State(actions): Shared,
    Path(id): Path<String>,
) -> Result<Json<Operation>, Refusal> {
    actions.cancel(&id).map(Json)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Unplannable(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::UnknownPlan | Self::UnknownOperation => StatusCode::NOT_FOUND,
            Self::Outdated | Self::Busy => StatusCode::CONFLICT,
        };
        (status, format!("{self}\n")).into_response()
    }
}
