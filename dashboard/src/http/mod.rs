//! The dashboard's routes.

mod actions;
mod api;
mod assets;
mod guard;
mod inspect;
mod targets;

use std::sync::Arc;

use axum::{Router, middleware};
use slotmesh_config::DashboardSettings;
use slotmesh_protocol::monitoring;
use slotmesh_protocol::tls::Tls;

use crate::actions::Actions;
use crate::inspect::Inspector;
use crate::metrics::ClusterProbe;
use crate::observe::Observer;

pub(crate) fn routes(
    settings: &DashboardSettings,
    observer: &Observer,
    tls: Option<Tls>,
) -> Router {
    let (pictures, access) = (observer.pictures(), observer.access());
    let actions = Actions::new(pictures.clone(), access.clone(), observer.notes());
    let guard = Arc::new(guard::Guard::new(settings));
    api::routes(pictures.clone())
        .merge(inspect::routes(Inspector::new(pictures.clone(), access)))
        .merge(actions::routes(actions))
        .merge(targets::routes(pictures.clone()))
        .merge(assets::routes())
        .merge(monitoring::routes(Arc::new(ClusterProbe(pictures, tls))))
        .layer(middleware::from_fn_with_state(guard, guard::admit))
}
