//! Prints the logs of all hosts as one, each line with the true time and its host.

use std::cell::Cell;
use std::fmt;

use tracing::Level;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

use super::machine::Kernel;

thread_local! {
    static KERNEL: Cell<Option<&'static Kernel>> = const { Cell::new(None) };
}

struct Stamp;

impl FormatTime for Stamp {
    fn format_time(&self, out: &mut Writer) -> fmt::Result {
        let Some(kernel) = KERNEL.get() else { return Ok(()) };
        let host = kernel.running_host().map(|host| kernel.name(host)).unwrap_or_default();
        write!(out, "{:10.6} {host:8}", kernel.true_time().as_secs_f64())
    }
}

pub(super) fn start(kernel: &'static Kernel) {
    KERNEL.set(Some(kernel));
    tracing_subscriber::fmt()
        .with_max_level(Level::DEBUG)
        .with_target(false)
        .with_timer(Stamp)
        .init();
}
