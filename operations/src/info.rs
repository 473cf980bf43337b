//! What a server says of itself in `INFO`.

use std::collections::HashMap;
use std::str::FromStr;

/// The `name:value` lines of an `INFO` reply.
#[derive(Clone, Debug, Default)]
pub struct Info(HashMap<String, String>);

impl Info {
    pub fn parse(text: &str) -> Self {
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// Zero if the node does not report the field.
    pub fn number<T: FromStr + Default>(&self, name: &str) -> T {
        self.text(name).parse().unwrap_or_default()
    }

    pub fn is_slotmesh(&self) -> bool {
        !self.text("slotmesh_version").is_empty()
    }

    pub fn is_valkey(&self) -> bool {
        !self.text("valkey_version").is_empty()
    }

    /// Its product and version.
    pub fn server(&self) -> Option<String> {
        ["slotmesh", "valkey", "redis"].into_iter().find_map(|product| {
            let version = self.text(&format!("{product}_version"));
            (!version.is_empty()).then(|| format!("{product} {}", version.escape_debug()))
        })
    }

    /// About what the keys take.
    pub fn data_bytes(&self) -> u64 {
        let grown =
            self.number::<u64>("used_memory").saturating_sub(self.number("used_memory_startup"));
        grown.min(self.number("used_memory_dataset"))
    }

    /// What is left under `maxmemory`, or else of the machine's memory.
    pub fn free_memory(&self) -> Option<u64> {
        let limits = ["maxmemory", "total_system_memory"].map(|name| self.number::<u64>(name));
        let limit = limits.into_iter().find(|&limit| limit > 0)?;
        Some(limit.saturating_sub(self.number("used_memory")))
    }

    /// The databases that hold keys, in order.
    pub fn databases(&self) -> Vec<u32> {
        let mut numbers =
            Vec::from_iter(self.0.keys().filter_map(|it| it.strip_prefix("db")?.parse().ok()));
        numbers.sort_unstable();
        numbers
    }

    /// The keys of all databases.
    pub fn keys(&self) -> u64 {
        self.sum_over_databases("keys=")
    }

    /// Those of them that have an expiry time.
    pub fn expiring_keys(&self) -> u64 {
        self.sum_over_databases("expires=")
    }

    fn sum_over_databases(&self, prefix: &str) -> u64 {
        let databases = self.0.iter().filter(|(name, _)| name.starts_with("db"));
        let figures = databases.flat_map(|(_, value)| value.split(','));
        figures.filter_map(|it| it.strip_prefix(prefix)?.parse().ok()).fold(0, u64::saturating_add)
    }

    pub fn is_loading(&self) -> bool {
        self.text("loading") == "1"
    }

    pub fn is_replica(&self) -> bool {
        self.text("role") == "slave"
    }

    /// Whether it is a replica that has its link, and has applied all that came over it.
    pub fn is_in_sync(&self) -> bool {
        self.text("master_link_status") == "up" && self.divergence().is_none()
    }

    /// The cause, while it is a replica that has failed to apply one of its master's writes.
    pub fn divergence(&self) -> Option<&str> {
        (self.text("replica_diverged") == "1").then(|| self.text("replica_diverged_reason"))
    }

    /// Why a replica is not in sync. A stock one tells only its log.
    pub fn sync_error(&self) -> Option<&str> {
        self.divergence().or(Some(self.text("master_link_last_error"))).filter(|it| !it.is_empty())
    }

    /// What is wrong with a replica that is not in sync, worded to follow its address.
    pub fn sync_fault(&self) -> Option<String> {
        if let Some(cause) = self.divergence() {
            return Some(format!("has failed to apply a write, and needs a full sync: {cause}"));
        }
        let cause = self.sync_error().map(|error| format!(": {error}")).unwrap_or_default();
        (!self.is_in_sync()).then(|| format!("is not in step with its master{cause}"))
    }

    /// The ID of its replication stream, and that of the stream which that one continues.
    pub fn stream_ids(&self) -> [&str; 2] {
        [self.text("master_replid"), self.text("master_replid2")]
    }

    /// What a master says of each replica that is connected to it.
    pub fn replica_lines(&self) -> impl Iterator<Item = &str> {
        (0..).map(|index| self.text(&format!("slave{index}"))).take_while(|line| !line.is_empty())
    }
}
