//! The directives that the protocol depends on.

use std::net::IpAddr;

/// One node's cluster settings. Each is the Redis directive of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The client port, as announced.
    pub port: u16,
    /// See [`Node::other_port`](crate::Node::other_port).
    pub other_port: u16,
    /// Whether `port` and the bus are TLS.
    pub tls: bool,
    pub tls_replication: bool,
    /// The bus port, as announced.
    pub bus_port: u16,
    pub announce_ip: Option<IpAddr>,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    pub node_timeout_ms: u64,
    pub require_full_coverage: bool,
    pub replica_validity_factor: u64,
    pub replica_no_failover: bool,
    pub replica_ping_period_ms: u64,
    pub migration_barrier: usize,
    pub allow_replica_migration: bool,
    pub sync_replication: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            port: 6379,
            other_port: 0,
            tls: false,
            tls_replication: false,
            bus_port: 16379,
            announce_ip: None,
            hostname: None,
            human_name: None,
            node_timeout_ms: 15_000,
            require_full_coverage: true,
            replica_validity_factor: 10,
            replica_no_failover: false,
            replica_ping_period_ms: 10_000,
            migration_barrier: 1,
            allow_replica_migration: true,
            sync_replication: false,
        }
    }
}

const MAX_NAME_BYTES: usize = 255;

/// Whether a node may announce this host name.
pub fn is_valid_hostname(name: &str) -> bool {
    is_name(name, b"-.")
}

/// Whether a node may announce this name for people to know it by.
pub fn is_valid_human_name(name: &str) -> bool {
    is_name(name, b"-._:/@+")
}

fn is_name(name: &str, punctuation: &[u8]) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}
