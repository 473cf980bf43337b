//! The dashboard's routes.

mod api;
mod assets;
mod guard;

use std::sync::Arc;

use axum::{Router, middleware};
use slotmesh_config::DashboardSettings;
use slotmesh_protocol::monitoring;

use crate::metrics::ClusterProbe;
use crate::observe::Pictures;

pub(crate) fn routes(settings: &DashboardSettings, pictures: Pictures) -> Router {
    let guard = Arc::new(guard::Guard::new(settings));
    api::routes(pictures.clone())
        .merge(assets::routes())
        .merge(monitoring::routes(Arc::new(ClusterProbe(pictures))))
        .layer(middleware::from_fn_with_state(guard, guard::admit))
}
