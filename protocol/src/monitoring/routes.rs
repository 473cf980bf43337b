//! The handlers of `/metrics`, `/healthz` and `/readyz`.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::task::spawn_blocking;

use super::{MetricFamily, process, serve};

/// Threads that may be inside a [`Probe`] at once, when it is served by [`spawn`].
const MAX_PROBE_THREADS: usize = 4;

/// A role's view of itself. Its methods run on threads of their own, and may block for a moment.
pub trait Probe: Send + Sync + 'static {
    /// The current figures; [`Metrics`](super::Metrics) builds them.
    fn metrics(&self) -> Vec<MetricFamily>;

    /// Whether the role can do its work now, or else why not.
    fn ready(&self) -> Result<(), String>;
}

/// The three routes, for a role that serves others too.
pub fn routes(probe: Arc<dyn Probe>) -> Router {
    let started = SystemTime::now();
    Router::new()
        .route("/metrics", get(move |State(probe)| scrape(probe, started)))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .with_state(probe)
}

/// Serves the three routes on a thread of their own, until the process ends.
pub fn spawn(listener: std::net::TcpListener, probe: Arc<dyn Probe>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_PROBE_THREADS)
        .enable_all()
        .build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let thread = std::thread::Builder::new().name("monitoring".into());
    thread.spawn(move || runtime.block_on(serve(listener, routes(probe))))?;
    Ok(())
}

async fn scrape(probe: Arc<dyn Probe>, started: SystemTime) -> Response {
    match spawn_blocking(move || render(probe.metrics(), started)).await {
        Ok(Ok(text)) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Ok(Err(error)) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn render(mut families: Vec<MetricFamily>, started: SystemTime) -> prometheus::Result<String> {
    families.extend(process::metrics(started).finish());
    families.retain(|family| !family.get_metric().is_empty());
    prometheus::TextEncoder::new().encode_to_string(&families)
}

async fn readiness(State(probe): State<Arc<dyn Probe>>) -> (StatusCode, String) {
    match spawn_blocking(move || probe.ready()).await.unwrap_or_else(|error| Err(error.to_string()))
    {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::monitoring::Metrics;

    struct Loading;

    impl Probe for Loading {
        fn metrics(&self) -> Vec<MetricFamily> {
            let mut metrics = Metrics::default();
            metrics.counter("slotmesh_calls_total", "Calls.", &[("command", "get")], 2.0);
            metrics.histogram(
                "slotmesh_wait_seconds",
                "Waits.",
                &[],
                [(0.1, 1), (1.0, 2), (f64::INFINITY, 1)],
                9.0,
            );
            metrics.counter("slotmesh_calls_total", "Calls.", &[("command", "a\"b")], 3.0);
            metrics.finish()
        }

        fn ready(&self) -> Result<(), String> {
            Err("loading".into())
        }
    }

    #[test]
    fn serves_metrics_health_and_readiness() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        spawn(listener, Arc::new(Loading)).unwrap();
        let get = |path: &str| {
            let mut stream = TcpStream::connect(address).unwrap();
            write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
            let mut response = String::new();
            stream.read_to_string(&mut response).unwrap();
            response
        };
        assert!(get("/healthz").contains(" 200 "));
        let readiness = get("/readyz");
        assert!(readiness.contains(" 503 ") && readiness.ends_with("loading\n"));
        let metrics = get("/metrics");
        for expected in [
            "slotmesh_calls_total{command=\"get\"} 2\nslotmesh_calls_total{command=\"a\\\"b\"} 3\n",
            "slotmesh_wait_seconds_bucket{le=\"1\"} 3\nslotmesh_wait_seconds_bucket{le=\"+Inf\"} 4\n",
            "slotmesh_build_info{version=",
        ] {
            assert!(metrics.contains(expected), "{metrics}");
        }
        let process = |name: &str| -> f64 {
            let prefix = format!("slotmesh_process_{name} ");
            metrics.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
        };
        assert!((3.0..process("max_fds")).contains(&process("open_fds")));
        assert!(process("resident_memory_bytes") > 1e6);
    }
}
