//! The HTTP API and web page of slotmesh.
//!
//! `observe` polls the nodes and publishes one [`observe::Picture`] at a time, of which `http` reads
//! the latest. `inspect` puts the costlier questions, and `actions` runs [`operations`] for the
//! page. A stock Redis is asked only what it knows, and the cluster runs without any of this.

mod actions;
mod http;
mod inspect;
mod metrics;
mod observe;

use std::io;
use std::net::SocketAddr;

use slotmesh_config::DashboardSettings;
pub use slotmesh_operations as operations;
pub use slotmesh_operations::member::{Access, Member, MemberError};
use slotmesh_protocol::descriptors::Descriptors;
use slotmesh_protocol::monitoring;
use slotmesh_protocol::tls::Tls;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

/// Why the dashboard cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot listen on {address}: {cause}; choose another with --listen")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error(transparent)]
    Tls(#[from] slotmesh_protocol::tls::Error),
    #[error("cannot handle signals: {0}")]
    Signals(#[from] io::Error),
}

/// Runs a dashboard until SIGINT or SIGTERM.
pub async fn run(settings: DashboardSettings) -> Result<(), Error> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Descriptors::raise_limit();
    let tls = Tls::load(settings.tls())?;
    let address = settings.listen;
    let listener =
        TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
    let scheme = if settings.https { "https" } else { "http" };
    tracing::info!("The dashboard is at {scheme}://{}", listener.local_addr().unwrap_or(address));
    let observer = observe::Observer::new(&settings, tls.clone().filter(|_| settings.tls_backend));
    let routes = http::routes(&settings, &observer, tls.clone());
    tokio::select! {
        () = observer.run() => {}
        () = monitoring::serve_with(listener, tls.filter(|_| settings.https), routes) => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}
