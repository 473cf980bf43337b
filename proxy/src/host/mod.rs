//! What the proxy asks of the operating system besides what `slotmesh-host` and `slotmesh-net` offer:
//! signals, listening sockets, and passing those between processes.
//!
//! No other module of the proxy may call the operating system; `clippy.toml` sees to that.
#![allow(clippy::disallowed_methods)]

mod acceptor;
pub(crate) mod activation;
pub(crate) mod handover;
pub(crate) mod listeners;
pub(crate) mod send_queue;

use std::io;
use std::path::PathBuf;

pub(crate) use acceptor::{Acceptor, serve_metrics, turn_away_with_tls};
use slotmesh_config::ProxySettings;
use tokio::signal::unix::{SignalKind, signal};

use crate::{Error, Proxy};

pub(crate) fn cores() -> io::Result<usize> {
    Ok(std::thread::available_parallelism()?.get())
}

pub(crate) fn working_directory() -> PathBuf {
    std::env::current_dir().unwrap_or_default()
}

/// Runs a proxy until SIGTERM, SIGINT or a successor ends it, and reloads it on each SIGHUP.
pub(crate) fn run_until_signalled(
    settings: ProxySettings,
    read_again: impl Fn() -> Result<ProxySettings, slotmesh_config::Error>,
) -> Result<(), Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let proxy = Proxy::start(settings)?;
        loop {
            tokio::select! {
                _ = hangup.recv() => proxy.hang_up(read_again()),
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = proxy.shared.end_of_service() => break,
            }
        }
        tracing::info!("the proxy drains");
        proxy.stop();
        Ok(())
    })
}
