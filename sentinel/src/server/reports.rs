//! What `INFO`, `/metrics` and `/readyz` say.

use slotmesh_protocol::REDIS_VERSION;
use slotmesh_protocol::monitoring::{MetricFamily, Metrics, Probe};

use super::hub::Hub;
use crate::{Sentinel, Summary};

impl Hub {
    pub fn info(&self, wanted: &[&str]) -> String {
        let sentinel = &self.lock().sentinel;
        let server = vec![
            format!("redis_version:{REDIS_VERSION}"),
            format!("slotmesh_version:{}", env!("CARGO_PKG_VERSION")),
            "redis_mode:sentinel".into(),
            format!("process_id:{}", std::process::id()),
            format!("run_id:{}", sentinel.id()),
            format!(
                "tcp_port:{}",
                if self.settings.port == 0 { self.settings.tls_port } else { self.settings.port }
            ),
            format!("uptime_in_seconds:{}", self.now() / 1_000),
            format!("config_file:{}", self.settings.file.path().display()),
        ];
        let clients = vec![
            format!("connected_clients:{}", self.clients()),
            format!("maxclients:{}", self.settings.maxclients),
        ];
        let is_wanted = |title: &str| {
            let names = [title, "all", "default", "everything"];
            wanted.is_empty()
                || wanted.iter().any(|it| names.iter().any(|name| name.eq_ignore_ascii_case(it)))
        };
        let sections = [("Server", server), ("Clients", clients), ("Sentinel", describe(sentinel))];
        let sections = sections.iter().filter(|(title, _)| is_wanted(title));
        let sections =
            sections.map(|(title, lines)| format!("# {title}\r\n{}\r\n", lines.join("\r\n")));
        Vec::from_iter(sections).join("\r\n")
    }
}

fn describe(sentinel: &Sentinel) -> Vec<String> {
    let tilt_seconds = sentinel.tilted_for().map(|ms| (ms / 1_000) as i64);
    let mut lines = vec![
        format!("sentinel_masters:{}", sentinel.summaries().count()),
        format!("sentinel_tilt:{}", u8::from(tilt_seconds.is_some())),
        format!("sentinel_tilt_since_seconds:{}", tilt_seconds.unwrap_or(-1)),
        "sentinel_running_scripts:0".into(),
        "sentinel_scripts_queue_length:0".into(),
        "sentinel_simulate_failure_flags:0".into(),
    ];
    for (index, master) in sentinel.summaries().enumerate() {
        let Summary { name, address, replicas, sentinels, .. } = &master;
        let status = match (master.is_objectively_down, master.is_subjectively_down) {
            (true, _) => "odown",
            (_, true) => "sdown",
            _ => "ok",
        };
        lines.push(format!(
            "master{index}:name={name},status={status},address={}:{},\
             slaves={replicas},sentinels={sentinels}",
            address.host, address.port
        ));
    }
    lines
}

impl Probe for Hub {
    fn metrics(&self) -> Vec<MetricFamily> {
        let (inner, mut metrics) = (self.lock(), Metrics::default());
        let sentinel = &inner.sentinel;
        let own = [
            (
                "tilt",
                "1 while it does not trust its timings.",
                flag(sentinel.tilted_for().is_some()),
            ),
            (
                "save_failing",
                "1 while its state cannot be saved.",
                flag(inner.save_failure.is_some()),
            ),
            (
                "current_epoch",
                "The highest epoch that it has seen.",
                sentinel.current_epoch().0 as f64,
            ),
            ("clients", "Connections from clients and other sentinels.", self.clients() as f64),
            ("max_clients", "The maxclients setting.", self.settings.maxclients as f64),
        ];
        for (name, help, value) in own {
            metrics.gauge(&format!("slotmesh_sentinel_{name}"), help, &[], value);
        }
        for master in sentinel.summaries() {
            for (name, help, value) in gauges_of(&master) {
                let labels = [("master", master.name.as_str())];
                metrics.gauge(&format!("slotmesh_sentinel_{name}"), help, &labels, value);
            }
        }
        for (event, count) in &inner.event_counts {
            let (name, help) = ("slotmesh_sentinel_events_total", "Events, by their channel.");
            metrics.counter(name, help, &[("event", event)], *count as f64);
        }
        inner.traffic.metrics(&mut metrics);
        self.tls.iter().for_each(|tls| tls.report(&mut metrics));
        metrics.finish()
    }

    fn ready(&self) -> Result<(), String> {
        let inner = self.lock();
        match &inner.save_failure {
            Some((_, cause)) => Err(format!("the state cannot be saved: {cause}")),
            None if inner.sentinel.tilted_for().is_some() => Err("in TILT after a stall".into()),
            None => Ok(()),
        }
    }
}

fn gauges_of(it: &Summary) -> [(&'static str, &'static str, f64); 9] {
    [
        ("master_sdown", "1 if it holds the master to be down.", flag(it.is_subjectively_down)),
        ("master_odown", "1 if a quorum does.", flag(it.is_objectively_down)),
        ("failover_in_progress", "1 while it leads or stands.", flag(it.is_failing_over)),
        ("quorum_reachable", "1 if enough sentinels answer for a failover.", flag(it.has_quorum)),
        ("config_epoch", "The epoch of the last failover.", it.config_epoch.0 as f64),
        ("replicas", "Known replicas.", it.replicas as f64),
        ("replicas_down", "Replicas that do not answer.", it.replicas_down as f64),
        ("sentinels", "Known sentinels, this one included.", it.sentinels as f64),
        ("sentinels_down", "Sentinels that do not answer.", it.sentinels_down as f64),
    ]
}

fn flag(is_set: bool) -> f64 {
    u8::from(is_set).into()
}
