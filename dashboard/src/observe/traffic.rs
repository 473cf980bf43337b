//! Turns the running totals of a node or a proxy into rates and percentiles.

use slotmesh_protocol::command::{self, Cmd, Flags, Group, Spec};
use slotmesh_protocol::resp::Value;

use slotmesh_operations::member::Info;

const BUCKETS: usize = 32;

/// Durations, counted in buckets. Bucket `n` ends at 2 to the `n` microseconds.
#[derive(Clone, Debug, Default)]
pub(super) struct Latencies([u64; BUCKETS]);

impl Latencies {
    /// Adds a histogram of rising bounds in microseconds, each with the count up to it.
    pub fn add_cumulative(&mut self, rows: impl Iterator<Item = (u64, u64)>) {
        let mut below = 0;
        for (bound, count) in rows {
            let bucket = &mut self.0[((bound as f64).log2().round() as usize).min(BUCKETS - 1)];
            *bucket = bucket.saturating_add(count.saturating_sub(below));
            below = count;
        }
    }

    pub fn add(&mut self, other: &Latencies) {
        self.0 = std::array::from_fn(|n| self.0[n].saturating_add(other.0[n]));
    }

    /// In microseconds, taking the durations in a bucket to be spread evenly.
    pub fn percentile(&self, percent: f64) -> Option<f64> {
        let mut rank = self.0.iter().map(|&count| count as f64).sum::<f64>() * percent / 100.0;
        for (n, count) in self.0.iter().map(|&count| count as f64).enumerate() {
            if count > 0.0 && rank <= count {
                return Some(rounded((n as f64 - 1.0).exp2() * (1.0 + rank / count)));
            }
            rank -= count;
        }
        None
    }
}

/// To a tenth, which keeps the JSON short.
pub(crate) fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

/// What has been counted up to one moment.
#[derive(Clone, Debug, Default)]
pub(super) struct Totals {
    /// Totals can be compared only while this stays the same.
    pub series: String,
    /// On any clock that is the same throughout the series.
    pub at_ms: u64,
    pub requests: u64,
    pub errors: u64,
    pub latencies: Latencies,
}

impl Totals {
    /// From the reply to `LATENCY HISTOGRAM`. Without one, every command counts as a request.
    pub fn of_node(info: &Info, histograms: &Value, at_ms: u64) -> Self {
        let (is_replica, rows) = (info.text("role") == "slave", pairs(histograms));
        let mut totals = Totals {
            series: format!("{} {is_replica} {}", info.text("run_id"), rows.is_empty()),
            at_ms,
            errors: info.number("total_error_replies"),
            ..Totals::default()
        };
        if rows.is_empty() && !is_replica {
            totals.requests = info.number("total_commands_processed");
        }
        let number = |value: &Value| value.as_integer().unwrap_or(0).unsigned_abs();
        for [name, fields] in rows {
            let spec = name.as_bytes().and_then(command::find);
            // A replica's writes are its master's over again.
            let counts = |spec: &Spec| {
                is_applications(spec) && (!is_replica || spec.flags.contains(Flags::READONLY))
            };
            if let [[_, calls], [_, histogram]] = pairs(fields)
                && spec.map_or(!is_replica, counts)
            {
                totals.requests = totals.requests.saturating_add(number(calls));
                let rows = pairs(histogram).iter().map(|[usec, n]| (number(usec), number(n)));
                totals.latencies.add_cumulative(rows);
            }
        }
        totals
    }
}

fn pairs(value: &Value) -> &[[Value; 2]] {
    value.as_array().unwrap_or_default().as_chunks().0
}

/// As against what dashboards, proxies and replicas send for themselves.
fn is_applications(spec: &Spec) -> bool {
    !matches!(spec.group, Group::Server | Group::Cluster | Group::Mesh | Group::Connection)
        && spec.id != Cmd::Migrate
}

/// What happened between two totals.
#[derive(Clone, Debug, Default)]
pub(super) struct Rates {
    pub requests_per_second: f64,
    pub errors_per_second: f64,
    pub latencies: Latencies,
}

#[derive(Default)]
pub(super) struct Meter {
    last: Totals,
    rates: Option<Rates>,
}

impl Meter {
    /// The rates since the last newer totals. `None` at the start of a series.
    pub fn advance(&mut self, now: &Totals) -> Option<&Rates> {
        let last = &self.last;
        if now.series != last.series {
            self.rates = None;
        } else if now.at_ms > last.at_ms {
            let seconds = (now.at_ms - last.at_ms) as f64 / 1000.0;
            let rate = |now: u64, last| now.saturating_sub(last) as f64 / seconds;
            let grown = |n: usize| now.latencies.0[n].saturating_sub(last.latencies.0[n]);
            self.rates = Some(Rates {
                requests_per_second: rate(now.requests, last.requests),
                errors_per_second: rate(now.errors, last.errors),
                latencies: Latencies(std::array::from_fn(grown)),
            });
        } else {
            return self.rates();
        }
        self.last = now.clone();
        self.rates()
    }

    pub fn rates(&self) -> Option<&Rates> {
        self.rates.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals(series: &str, at_ms: u64, rows: &[(u64, u64)]) -> Totals {
        let mut latencies = Latencies::default();
        latencies.add_cumulative(rows.iter().copied());
        let requests = rows.last().map_or(0, |row| row.1);
        Totals { series: series.into(), at_ms, requests, errors: 0, latencies }
    }

    #[test]
    fn percentiles_are_of_the_interval_and_a_restart_is_no_spike() {
        let mut meter = Meter::default();
        assert!(meter.advance(&totals("a", 0, &[(2, 5000)])).is_none());
        let rates = meter.advance(&totals("a", 2000, &[(2, 5000), (66, 5098), (1056, 5100)]));
        let Rates { requests_per_second, latencies, .. } = rates.unwrap();
        assert_eq!(*requests_per_second, 50.0);
        assert_eq!([50.0, 99.0].map(|it| latencies.percentile(it)), [Some(48.3), Some(768.0)]);
        assert!(meter.advance(&totals("b", 4000, &[(2, 9999)])).is_none());
        assert_eq!(Latencies::default().percentile(50.0), None);
    }
}
