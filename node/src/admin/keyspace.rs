//! The keys and their counters, as `INFO` and Prometheus show them.

use slotmesh_protocol::monitoring::Metrics;

use super::{Info, Part, Section};
use crate::node::Node;

/// How many keys `avg_ttl` is estimated from.
const TTL_SAMPLES: usize = 20;

pub(super) const PART: Part = Part { info, metrics, ..Part::NONE };

/// The first database, and each other that has keys.
fn shown_databases(node: &Node) -> impl Iterator<Item = usize> {
    let keyspace = node.data.keyspace();
    (0..keyspace.databases()).filter(|db| *db == 0 || keyspace.len(*db) > 0)
}

fn info(node: &Node, section: Section, info: &mut Info) {
    let (keyspace, counters) = (node.data.keyspace(), node.data.counters());
    match section {
        Section::Stats => {
            info.field("expired_keys", counters.expired_keys);
            info.field("expired_subkeys", counters.expired_fields);
            info.field("evicted_keys", counters.evicted_keys);
            info.field("keyspace_hits", counters.hits.get());
            info.field("keyspace_misses", counters.misses.get());
        }
        Section::Keyspace => {
            let counts =
                shown_databases(node).map(|db| (db, node.data.rules.visible_len(keyspace, db)));
            for (db, keys) in counts.filter(|(_, keys)| *keys > 0) {
                let expires = keyspace.expiring_len(db).min(keys);
                let row =
                    format!("keys={keys},expires={expires},avg_ttl={}", mean_ttl_ms(node, db));
                info.field(format_args!("db{db}"), row);
            }
        }
        _ => {}
    }
}

fn mean_ttl_ms(node: &Node, db: usize) -> u128 {
    let (keyspace, now_ms) = (node.data.keyspace(), node.clock.unix_ms());
    let mut rng = fastrand::Rng::with_seed(now_ms);
    let times = (0..TTL_SAMPLES).map_while(|_| keyspace.random_expiring(db, &mut rng));
    let ttls = Vec::from_iter(times.filter_map(|it| it.expires_at_ms()?.checked_sub(now_ms)));
    ttls.iter().copied().map(u128::from).sum::<u128>() / ttls.len().max(1) as u128
}

fn metrics(node: &Node, metrics: &mut Metrics) {
    let (keyspace, counters) = (node.data.keyspace(), node.data.counters());
    for db in shown_databases(node) {
        let labels = [("db", &*db.to_string())];
        let (keys, expiring) = (keyspace.len(db) as f64, keyspace.expiring_len(db) as f64);
        metrics.gauge("slotmesh_node_keys", "Keys held.", &labels, keys);
        metrics.gauge("slotmesh_node_expiring_keys", "Keys with an expiry.", &labels, expiring);
    }
    for (name, help, value) in [
        ("keyspace_hits", "Reads that found their key.", counters.hits.get()),
        ("keyspace_misses", "Reads that did not find their key.", counters.misses.get()),
        ("expired_keys", "Keys deleted because their time was past.", counters.expired_keys),
        ("evicted_keys", "Keys deleted at maxmemory.", counters.evicted_keys),
    ] {
        metrics.counter(&format!("slotmesh_node_{name}_total"), help, &[], value as f64);
    }
}
