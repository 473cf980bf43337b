//! The proxies, known from what they tell the nodes.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::Serialize;
use slotmesh_protocol::resp::Value;

use super::history::Figures;
use super::merge::Reports;
use super::traffic::{Latencies, Meter, Totals};
use slotmesh_operations::member::{Info, number_at, text_at};

const MAX_PROXIES: usize = 1024;
/// A silent proxy stays listed for this long, so that an alert has time to fire.
const KEPT_FOR_MS: u64 = 15 * 60 * 1000;
/// A proxy is silent when it has missed this many announcements.
const MISSED: u64 = 6;

#[derive(Debug, Serialize)]
pub(crate) struct ProxyView {
    pub addr: String,
    pub metrics_addr: Option<String>,
    pub up: bool,
    pub last_seen_ms: u64,
    pub version: String,
    pub run_id: String,
    pub uptime_seconds: u64,
    pub threads: u64,
    /// Requests that wait for a failover or a move to end.
    pub holding: u64,
    #[serde(flatten)]
    pub figures: Figures,
}

/// One row of `MESH PROXIES`.
#[derive(Clone)]
pub(super) struct Announcement {
    address: SocketAddr,
    metrics: Option<SocketAddr>,
    heard_at_ms: u64,
    info: Info,
}

impl Announcement {
    pub fn parse(row: &Value, node: IpAddr, now_ms: u64) -> Option<Self> {
        let peer: IpAddr = text_at(row, 0)?.parse().ok()?;
        let host = if peer.is_loopback() && !node.is_loopback() { node } else { peer };
        let listen: SocketAddr = text_at(row, 1)?.parse().ok()?;
        let info = Info::parse(&text_at(row, 3)?);
        Some(Announcement {
            address: reachable(listen, host).unwrap_or(SocketAddr::new(host, listen.port())),
            metrics: metrics_address(&info, host),
            heard_at_ms: now_ms.saturating_sub(number_at(row, 2)?),
            info,
        })
    }

    fn totals(&self) -> Totals {
        let (info, mut latencies) = (&self.info, Latencies::default());
        latencies.add_cumulative(info.text("latency_usec").split(',').filter_map(|row| {
            let (bound, count) = row.split_once('=')?;
            bound.parse().ok().zip(count.parse().ok())
        }));
        Totals {
            series: info.text("run_id").into(),
            at_ms: info.number("uptime_ms"),
            requests: info.number("requests"),
            errors: info.number("errors"),
            latencies,
        }
    }
}

/// Where to scrape a process on `host`.
pub(super) fn metrics_address(info: &Info, host: IpAddr) -> Option<SocketAddr> {
    reachable(info.text("metrics_listen").parse().ok()?, host)
}

/// A listener on `host` as others can reach it, which they cannot on another machine's loopback.
fn reachable(listen: SocketAddr, host: IpAddr) -> Option<SocketAddr> {
    if listen.ip().is_unspecified() {
        return Some(SocketAddr::new(host, listen.port()));
    }
    (host.is_loopback() || !listen.ip().is_loopback()).then_some(listen)
}

struct Known {
    latest: Announcement,
    meter: Meter,
    is_up: bool,
}

#[derive(Default)]
pub(super) struct Proxies(BTreeMap<SocketAddr, Known>);

impl Proxies {
    pub fn listen(&mut self, reports: &Reports, now_ms: u64, poll_interval_ms: u64) {
        for heard in reports.values().flat_map(|report| &report.proxies) {
            if let Some(known) = self.0.get_mut(&heard.address) {
                if heard.heard_at_ms > known.latest.heard_at_ms {
                    known.latest = heard.clone();
                }
            } else if self.0.len() < MAX_PROXIES {
                let known = Known { latest: heard.clone(), meter: Meter::default(), is_up: true };
                self.0.insert(heard.address, known);
            }
        }
        self.0.retain(|_, Known { latest, is_up, .. }| {
            let silence_ms = now_ms.saturating_sub(latest.heard_at_ms);
            let patience_ms = latest.info.number::<u64>("interval_ms").saturating_mul(MISSED);
            *is_up = silence_ms <= patience_ms.saturating_add(poll_interval_ms);
            silence_ms < KEPT_FOR_MS
        });
    }

    /// Takes a reading of each, and gives their figures together.
    pub fn advance(&mut self) -> Figures {
        let up = self.0.values_mut().filter(|known| known.is_up);
        up.for_each(|known| _ = known.meter.advance(&known.latest.totals()));
        let up = || self.0.values().filter(|known| known.is_up);
        let clients = up().map(|it| it.latest.info.number("clients")).reduce(u64::saturating_add);
        Figures::of(&Vec::from_iter(up().filter_map(|known| known.meter.rates())), clients)
    }

    pub fn views(&self) -> Vec<ProxyView> {
        let view = |Known { latest, meter, is_up }: &Known| ProxyView {
            addr: latest.address.to_string(),
            metrics_addr: latest.metrics.map(|it| it.to_string()),
            up: *is_up,
            last_seen_ms: latest.heard_at_ms,
            version: latest.info.text("version").into(),
            run_id: latest.info.text("run_id").into(),
            uptime_seconds: latest.info.number::<u64>("uptime_ms") / 1000,
            threads: latest.info.number("threads"),
            holding: latest.info.number("holding"),
            figures: match is_up {
                true => Figures::of(meter.rates().as_slice(), Some(latest.info.number("clients"))),
                false => Figures::default(),
            },
        };
        self.0.values().map(view).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_is_named_as_others_reach_it() {
        for (listen, host, expected) in [
            ("0.0.0.0:1", "192.0.2.1", Some("192.0.2.1:1")),
            ("192.0.2.9:1", "192.0.2.1", Some("192.0.2.9:1")),
            ("127.0.0.2:1", "127.0.0.1", Some("127.0.0.2:1")),
            ("127.0.0.1:1", "192.0.2.1", None),
        ] {
            let found = reachable(listen.parse().unwrap(), host.parse().unwrap());
            assert_eq!(found.map(|it| it.to_string()).as_deref(), expected);
        }
    }
}
