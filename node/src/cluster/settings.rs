//! The node's directives, as the protocol takes them.

use slotmesh_cluster::Settings;
use slotmesh_config::NodeSettings;

use super::secret::Secrets;
use crate::node::Node;

/// Below this, a node would be failed over between two of its own heartbeats.
const MIN_NODE_TIMEOUT_MS: u64 = 100;
/// A year, which keeps sums of times far from overflow.
const MAX_NODE_TIMEOUT_MS: u64 = 365 * 24 * 3600 * 1000;

pub(super) fn of(settings: &NodeSettings) -> Result<Settings, String> {
    let announced = |port: u16, actual: u16| if port == 0 { actual } else { port };
    let announce_ip = settings.cluster_announce_ip.as_ref().map(|text| {
        text.parse().map_err(|_| {
            format!(
                "cluster-announce-ip '{text}' is not an IP address; use cluster-announce-hostname"
            )
        })
    });
    if !(MIN_NODE_TIMEOUT_MS..=MAX_NODE_TIMEOUT_MS).contains(&settings.cluster_node_timeout) {
        return Err(format!(
            "cluster-node-timeout must be between {MIN_NODE_TIMEOUT_MS} and {MAX_NODE_TIMEOUT_MS}"
        ));
    }
    if settings.member_port() == 0 {
        return Err(match settings.tls_cluster {
            true => "tls-cluster needs tls-port".into(),
            false => {
                "a cluster node needs a TCP port: set port, or tls-port and tls-cluster".into()
            }
        });
    }
    if settings.port == 0 && !settings.tls_replication {
        return Err("a cluster node with port 0 needs tls-replication".into());
    } else if settings.tls_port == 0 && settings.tls_replication {
        return Err("a cluster node with tls-replication needs tls-port".into());
    }
    let plain_port = announced(settings.cluster_announce_port, settings.port);
    let tls_port = announced(settings.cluster_announce_tls_port, settings.tls_port);
    let (port, other_port) =
        if settings.tls_cluster { (tls_port, plain_port) } else { (plain_port, tls_port) };
    Ok(Settings {
        port,
        other_port,
        tls: settings.tls_cluster,
        tls_replication: settings.tls_replication,
        bus_port: announced(settings.cluster_announce_bus_port, settings.bus_port()),
        announce_ip: announce_ip.transpose()?,
        hostname: settings.cluster_announce_hostname.clone(),
        human_name: settings.cluster_announce_human_nodename.clone(),
        node_timeout_ms: settings.cluster_node_timeout,
        require_full_coverage: settings.cluster_require_full_coverage,
        replica_validity_factor: settings.cluster_replica_validity_factor,
        replica_no_failover: settings.cluster_replica_no_failover,
        replica_ping_period_ms: settings.repl_ping_replica_period.saturating_mul(1000),
        migration_barrier: settings.cluster_migration_barrier,
        allow_replica_migration: settings.cluster_allow_replica_migration,
        sync_replication: settings.sync_replication,
    })
}

pub(super) fn reconfigure(node: &mut Node, _name: &str) -> Result<(), String> {
    if let Some(cluster) = &mut node.cluster {
        cluster.view.configure(of(&node.settings)?);
        cluster.bus.secrets = Secrets::of(&node.settings);
    }
    Ok(())
}
