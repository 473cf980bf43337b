//! What a data server says of itself in `INFO`.

use slotmesh_protocol::topology::Address;

use crate::context::parse_address;
use crate::effect::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Master,
    Replica,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Role::Master => "master",
            Role::Replica => "slave",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    pub run_id: String,
    pub role: Role,
    pub replicas: Vec<Address>,
    /// Whether a `FAILOVER` command is in progress on it.
    pub is_handing_over: bool,
    pub has_keys: bool,
    pub uptime_ms: Option<Millis>,
    pub replication: Replication,
}

/// What only a replica reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Replication {
    pub master: Option<Address>,
    pub is_linked: bool,
    pub link_down_ms: Millis,
    pub has_never_synced: bool,
    /// A slotmesh replica reports this when its master restarted without writes that the replica
    /// has.
    pub master_lost_writes: bool,
    pub priority: u64,
    pub offset: u64,
    pub is_announced: bool,
}

impl Default for Replication {
    fn default() -> Self {
        Self {
            master: None,
            is_linked: false,
            link_down_ms: 0,
            has_never_synced: true,
            master_lost_writes: false,
            priority: 100,
            offset: 0,
            is_announced: true,
        }
    }
}

impl Report {
    /// `None` if the text names no role.
    pub fn parse(info: &str) -> Option<Report> {
        let fields = Vec::from_iter(info.lines().filter_map(|line| line.split_once(':')));
        let text = |name| fields.iter().find(|field| field.0 == name).map(|field| field.1);
        let number = |name| text(name)?.parse::<u64>().ok();
        let role = match text("role")? {
            "master" => Role::Master,
            "slave" => Role::Replica,
            _ => return None,
        };
        // -1 stands for a link that has not been up since the server started.
        let link_down_seconds = text("master_link_down_since_seconds")
            .and_then(|seconds| seconds.parse().ok().or(number("uptime_in_seconds")));
        let replication = Replication {
            master: text("master_host").and_then(|host| parse_address(host, text("master_port")?)),
            is_linked: text("master_link_status") == Some("up"),
            link_down_ms: link_down_seconds.unwrap_or(0).saturating_mul(1_000),
            has_never_synced: text("master_link_down_since_seconds") == Some("-1"),
            master_lost_writes: text("master_link_last_error")
                .is_some_and(|error| error.contains("BEHIND ")),
            priority: number("slave_priority").unwrap_or(Replication::default().priority),
            offset: number("slave_repl_offset").unwrap_or(0),
            is_announced: text("replica_announced") != Some("0"),
        };
        Some(Report {
            run_id: text("run_id").unwrap_or_default().chars().take(40).collect(),
            role,
            replicas: fields.iter().filter_map(|(name, value)| replica(name, value)).collect(),
            is_handing_over: text("master_failover_state").is_some_and(|it| it != "no-failover"),
            has_keys: fields
                .iter()
                .any(|(name, it)| name.starts_with("db") && it.starts_with("keys=")),
            uptime_ms: number("uptime_in_seconds").map(|seconds| seconds.saturating_mul(1_000)),
            replication,
        })
    }
}

/// Reads `slave0:ip=10.0.0.2,port=6379,...`.
fn replica(name: &str, value: &str) -> Option<Address> {
    name.strip_prefix("slave")?.parse::<usize>().ok()?;
    let part = |prefix| value.split(',').find_map(|part| part.strip_prefix(prefix));
    parse_address(part("ip=")?, part("port=")?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_was_never_up_has_been_down_since_the_start() {
        let info = "uptime_in_seconds:7\r\nrole:slave\r\nmaster_link_down_since_seconds:-1\r\n";
        let replication = Report::parse(info).unwrap().replication;
        assert_eq!((replication.link_down_ms, replication.has_never_synced), (7_000, true));
    }
}
