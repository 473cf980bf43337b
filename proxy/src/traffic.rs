//! What this proxy's clients have asked for and been refused, counted as `INFO` shows it.
//!
//! The nodes cannot give these figures: they never see what the proxy answers or refuses itself,
//! they see a split command once for each part, and they count the cluster's own commands.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use slotmesh_host::time;
use slotmesh_protocol::command::{self, Cmd};
use slotmesh_protocol::resp::{Header, frame_len};

use crate::metrics::Counter;
use crate::shared::Shared;

/// Scripts can make up error codes. Those past this many are counted in the total alone.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_BYTES: usize = 32;
/// The errors with which a node turns a command down before it runs.
const REFUSAL_CODES: &str =
    "BUSY CLUSTERDOWN CROSSSLOT LOADING MASTERDOWN MISCONF NOAUTH NOPERM NOREPLICAS OOM READONLY";
/// Rates look back over this many samples, which are at least so far apart.
const SAMPLES: usize = 2;
const MIN_SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Row {
    answered: Counter,
    failed: Counter,
    /// Those of the failed that did not run.
    rejected: Counter,
}

/// One worker's counts.
pub(crate) struct Traffic {
    rows: [Row; Cmd::COUNT],
    errors: Counter,
    errors_by_code: Mutex<BTreeMap<String, u64>>,
}

impl Default for Traffic {
    fn default() -> Traffic {
        let rows = std::array::from_fn(|_| Row::default());
        Traffic { rows, errors: Counter::default(), errors_by_code: Mutex::default() }
    }
}

impl Traffic {
    /// Counts a reply. `cmd` is `None` for an unknown command, and for one that is only queued.
    #[inline]
    pub(crate) fn count(&self, cmd: Option<Cmd>, reply: &[u8]) {
        cmd.into_iter().for_each(|cmd| self.rows[cmd.index()].answered.add(1));
        if let [b'-', error @ ..] = reply {
            self.count_error(cmd, error_code(error));
        }
    }

    #[cold]
    fn count_error(&self, cmd: Option<Cmd>, code: &str) {
        self.errors.add(1);
        let mut by_code = lock(&self.errors_by_code);
        if let Some(count) = by_code.get_mut(code) {
            *count += 1;
        } else if by_code.len() < MAX_ERROR_CODES {
            by_code.insert(code.into(), 1);
        }
        if let Some(cmd) = cmd {
            self.rows[cmd.index()].failed.add(1);
            self.rows[cmd.index()].rejected.add(is_refusal(code).into());
        }
    }

    /// Says of a counted error that the proxy gave it without running the command.
    pub(crate) fn note_rejection(&self, cmd: Cmd, error: &[u8]) {
        self.rows[cmd.index()].rejected.add((!is_refusal(error_code(error))).into());
    }

    /// Counts the commands inside a transaction, if `reply` says that they ran.
    pub(crate) fn count_within(&self, commands: impl IntoIterator<Item = Cmd>, reply: &[u8]) {
        let header = Header::parse(reply).ok().flatten().filter(|header| header.kind == b'*');
        let mut rest = header.map_or(&[][..], |header| &reply[header.len..]);
        let items = std::iter::from_fn(|| rest.split_off(..frame_len(rest).ok()??));
        commands.into_iter().zip(items).for_each(|(cmd, item)| self.count(Some(cmd), item));
    }
}

fn is_refusal(code: &str) -> bool {
    REFUSAL_CODES.split(' ').any(|known| known == code)
}

/// The first word of an error, if that is fit to be a field's name.
fn error_code(error: &[u8]) -> &str {
    let is_fit = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-".contains(byte);
    let end = error.iter().take(MAX_ERROR_CODE_BYTES).position(|byte| !is_fit(byte));
    let code = end.filter(|end| *end > 0 && error[*end] == b' ').map(|end| &error[..end]);
    code.and_then(|code| str::from_utf8(code).ok()).unwrap_or("ERR")
}

fn lock<T>(counts: &Mutex<T>) -> MutexGuard<'_, T> {
    counts.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Calls {
    pub(crate) calls: u64,
    pub(crate) rejected: u64,
    pub(crate) failed: u64,
}

/// The counts of all workers together.
#[derive(Clone, Default)]
pub(crate) struct Totals {
    /// The commands that have been asked for, by name.
    pub(crate) commands: BTreeMap<&'static str, Calls>,
    pub(crate) errors_by_code: BTreeMap<String, u64>,
    pub(crate) errors: u64,
    pub(crate) connections: u64,
    pub(crate) rejected_connections: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
}

impl Totals {
    fn since_start(shared: &Shared) -> Totals {
        let mut totals = Totals {
            connections: shared.accepts.accepted.get(),
            rejected_connections: shared.accepts.rejected.get(),
            ..Totals::default()
        };
        for counters in &shared.counters {
            let traffic = &counters.traffic;
            for (spec, row) in command::all().iter().zip(&traffic.rows) {
                let (rejected, failed) = (row.rejected.get(), row.failed.get());
                if row.answered.get() > 0 {
                    let sum = totals.commands.entry(spec.name).or_default();
                    sum.calls += row.answered.get().saturating_sub(rejected);
                    sum.failed += failed.saturating_sub(rejected);
                    sum.rejected += rejected;
                }
            }
            for (code, count) in lock(&traffic.errors_by_code).iter() {
                *totals.errors_by_code.entry(code.clone()).or_default() += count;
            }
            totals.errors += traffic.errors.get();
            totals.bytes_in += counters.events.bytes_received.get();
            totals.bytes_out += counters.events.bytes_sent.get();
        }
        totals
    }

    fn since(mut self, earlier: &Totals) -> Totals {
        let lower = |count: &mut u64, by: u64| *count = count.saturating_sub(by);
        self.commands.retain(|name, row| {
            let before = earlier.commands.get(name).copied().unwrap_or_default();
            lower(&mut row.calls, before.calls);
            lower(&mut row.rejected, before.rejected);
            lower(&mut row.failed, before.failed);
            *row != Calls::default()
        });
        self.errors_by_code.retain(|code, count| {
            lower(count, earlier.errors_by_code.get(code).copied().unwrap_or(0));
            *count > 0
        });
        lower(&mut self.errors, earlier.errors);
        lower(&mut self.connections, earlier.connections);
        lower(&mut self.rejected_connections, earlier.rejected_connections);
        lower(&mut self.bytes_in, earlier.bytes_in);
        lower(&mut self.bytes_out, earlier.bytes_out);
        self
    }

    pub(crate) fn calls(&self) -> u64 {
        self.commands.values().map(|row| row.calls).sum()
    }

    fn rated(&self) -> [u64; 3] {
        [self.calls(), self.bytes_in, self.bytes_out]
    }
}

/// Earlier totals. The counters themselves never go back, because metrics share some of them.
#[derive(Default)]
pub(crate) struct History {
    at_reset: Mutex<Totals>,
    samples: Mutex<VecDeque<(Instant, [u64; 3])>>,
}

impl Shared {
    /// The counts since the start, or since `CONFIG RESETSTAT`.
    pub(crate) fn traffic(&self) -> Totals {
        Totals::since_start(self).since(&lock(&self.history.at_reset))
    }

    pub(crate) fn reset_traffic(&self) {
        *lock(&self.history.at_reset) = Totals::since_start(self);
    }

    /// Call it every few seconds.
    pub(crate) fn sample_traffic(&self) {
        let mut samples = lock(&self.history.samples);
        if samples.back().is_none_or(|(at, _)| time::since(*at) >= MIN_SAMPLE_INTERVAL) {
            if samples.len() == SAMPLES {
                samples.pop_front();
            }
            samples.push_back((time::now(), Totals::since_start(self).rated()));
        }
    }

    /// The commands, bytes read and bytes written per second, lately.
    pub(crate) fn traffic_rates(&self) -> [f64; 3] {
        let oldest = lock(&self.history.samples).front().copied();
        let (at, old) = oldest.unwrap_or((self.started, [0; 3]));
        let (new, seconds) = (Totals::since_start(self).rated(), time::since(at).as_secs_f64());
        [0, 1, 2].map(|it| new[it].saturating_sub(old[it]) as f64 / seconds.max(f64::EPSILON))
    }
}
