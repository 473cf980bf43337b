//! What the process costs its machine, which every role exports alike.

use std::fs;
use std::time::SystemTime;

use rustix::process::{Resource, getrlimit};

use super::Metrics;

/// Seconds spent on a processor.
#[derive(Default)]
pub struct CpuTime {
    pub user: f64,
    pub system: f64,
}

impl CpuTime {
    /// That of an entry of /proc, such as `self` or `thread-self`.
    pub fn of(task: &str) -> Self {
        let stat = fs::read_to_string(format!("/proc/{task}/stat")).unwrap_or_default();
        // The program's name, in brackets, may hold spaces.
        let after_name = stat.rsplit_once(") ").map_or("", |(_, rest)| rest);
        let seconds =
            |index| number_at(after_name, index) / rustix::param::clock_ticks_per_second() as f64;
        CpuTime { user: seconds(11), system: seconds(12) }
    }
}

fn number_at(words: &str, index: usize) -> f64 {
    words.split(' ').nth(index).and_then(|word| word.parse().ok()).unwrap_or_default()
}

#[cfg_attr(not(feature = "http"), expect(dead_code))]
pub(super) fn metrics(started: SystemTime) -> Metrics {
    let mut metrics = Metrics::default();
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    metrics.gauge("slotmesh_build_info", "Always 1; the label is the version.", &version, 1.0);
    let time = CpuTime::of("self");
    for (mode, seconds) in [("user", time.user), ("system", time.system)] {
        let (name, help) = ("slotmesh_process_cpu_seconds_total", "CPU time of all threads.");
        metrics.counter(name, help, &[("mode", mode)], seconds);
    }
    let since_1970 = started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let pages = number_at(&fs::read_to_string("/proc/self/statm").unwrap_or_default(), 1);
    let max_fds = getrlimit(Resource::Nofile).current.map_or(f64::INFINITY, |max| max as f64);
    // Listing the descriptors takes one, so it fails just when they have run out.
    let open_fds = match fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.count() as f64,
        Err(cause)
            if rustix::io::Errno::from_io_error(&cause) == Some(rustix::io::Errno::MFILE) =>
        {
            max_fds
        }
        Err(_) => f64::NAN,
    };
    for (name, help, value) in [
        ("start_time_seconds", "When it started, in Unix time.", since_1970.as_secs_f64()),
        ("resident_memory_bytes", "Memory in RAM.", pages * rustix::param::page_size() as f64),
        ("open_fds", "Open file descriptors.", open_fds),
        ("max_fds", "The limit on file descriptors.", max_fds),
    ] {
        metrics.gauge(&format!("slotmesh_process_{name}"), help, &[], value);
    }
    metrics
}
