//! Metrics and, with the `http` feature, what every role serves: `/metrics`, `/healthz` and `/readyz`.

mod metrics;
mod process;
#[cfg(feature = "http")]
mod routes;
#[cfg(feature = "http")]
mod server;

pub use metrics::{Labels, Metrics};
pub use process::CpuTime;
pub use prometheus::proto::MetricFamily;
#[cfg(feature = "http")]
pub use routes::{Probe, routes, spawn};
#[cfg(feature = "http")]
pub use server::{serve, serve_with};
