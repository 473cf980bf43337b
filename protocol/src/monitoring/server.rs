//! An HTTP server that idle or slow peers cannot make use up the process's descriptors.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::stream::AsyncStream;
use crate::tls::Tls;

/// Further connections wait in the listen queue.
const MAX_CONNECTIONS: usize = 128;
/// How long a connection may take to send its next request's headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_HEADER_BYTES: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

/// Serves `routes` until the future is dropped.
pub async fn serve(listener: TcpListener, routes: Router) {
    serve_with(listener, None, routes).await;
}

/// Like [`serve`], and as HTTPS if `tls` is given.
pub async fn serve_with(listener: TcpListener, tls: Option<Tls>, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES);
    while let Ok(place) = places.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let service = TowerToHyperService::new(routes.clone());
                let (http, tls) = (http.clone(), tls.clone());
                let connection = async move {
                    let stream = AsyncStream::accept(stream, tls.as_ref()).await?;
                    let served = http.serve_connection(TokioIo::new(stream), service).await;
                    served.map_err(std::io::Error::other)
                };
                tokio::spawn(async move {
                    if let Err(error) = connection.await {
                        tracing::debug!("an HTTP connection ended: {error}");
                    }
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}
