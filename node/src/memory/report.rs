//! `MEMORY`, and what `INFO` and the metrics say of memory.

use slotmesh_commands::{CommandResult, Error, ExpiredKeys, Scope};
use slotmesh_protocol::monitoring::Metrics;
use slotmesh_store::{Entry, heap};

use super::eviction::uncounted_bytes;
use crate::admin::{self, Info, Section};
use crate::dispatch::Call;
use crate::node::Node;
use crate::{persistence, replication, scripting};

/// Below this, ratios say more about the process than about the data.
const MIN_DIAGNOSED_BYTES: usize = 5 << 20;

/// Where the memory is, in bytes.
struct Figures {
    used: usize,
    resident: usize,
    peak: usize,
    startup: usize,
    clients: usize,
    replicas: usize,
    backlog: usize,
    aof: usize,
    /// The cells of the tables, were they full.
    tables: usize,
}

impl Figures {
    fn of(node: &Node) -> Figures {
        let used = heap::used_bytes();
        Figures {
            used,
            resident: heap::resident_bytes(),
            peak: node.memory.peak_bytes.max(used),
            startup: node.memory.startup_bytes,
            clients: admin::client_memory(node),
            replicas: replication::buffered_bytes(node),
            backlog: replication::backlog_bytes(node),
            aof: persistence::buffered_bytes(node),
            tables: node.data.keyspace().total_len() * size_of::<Entry>(),
        }
    }

    fn overhead(&self) -> usize {
        self.startup + self.clients + self.replicas + self.backlog + self.aof + self.tables
    }

    fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }

    fn fragmentation_bytes(&self) -> i64 {
        self.resident as i64 - self.used as i64
    }
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

pub(super) fn info(node: &Node, section: Section, info: &mut Info) {
    match section {
        Section::Memory => memory_info(node, info),
        Section::Stats => {
            let stats = &node.memory.expiry.stats;
            info.field("expired_stale_perc", format_args!("{:.2}", stats.stale_percent));
            info.field("expired_time_cap_reached_count", stats.slices_used_up);
            info.field("expire_cycle_cpu_milliseconds", stats.time.as_millis());
            let (total, current) = node.memory.eviction.time_over_limit(node.clock.now());
            info.field("total_eviction_exceeded_time", total.as_millis());
            info.field("current_eviction_exceeded_time", current.as_millis());
        }
        _ => {}
    }
}

fn memory_info(node: &Node, info: &mut Info) {
    let (it, lua, reaper) = (Figures::of(node), scripting::memory_bytes(node), node.data.reaper());
    info.bytes("used_memory", it.used as u64);
    info.bytes("used_memory_rss", it.resident as u64);
    info.bytes("used_memory_peak", it.peak as u64);
    info.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(it.used, it.peak)));
    info.field("used_memory_overhead", it.overhead());
    info.field("used_memory_startup", it.startup);
    info.field("used_memory_dataset", it.dataset());
    info.field("used_memory_dataset_perc", format_args!("{:.2}%", it.dataset_percent()));
    info.field("allocator_allocated", it.used);
    info.field("allocator_active", it.resident);
    info.field("allocator_resident", it.resident);
    info.bytes("total_system_memory", crate::host::total_memory_bytes());
    info.bytes("used_memory_lua", lua as u64);
    info.bytes("used_memory_vm_total", lua as u64);
    info.bytes("maxmemory", node.settings.maxmemory);
    info.field("maxmemory_policy", node.settings.get("maxmemory-policy").unwrap_or_default());
    for name in ["allocator_frag", "mem_fragmentation"] {
        info.field(
            format_args!("{name}_ratio"),
            format_args!("{:.2}", ratio(it.resident, it.used)),
        );
        info.field(format_args!("{name}_bytes"), it.fragmentation_bytes());
    }
    // `allocator_active`, `allocator_resident` and `used_memory_rss` are one figure here.
    for name in ["allocator_rss", "rss_overhead"] {
        info.field(format_args!("{name}_ratio"), "1.00");
        info.field(format_args!("{name}_bytes"), 0);
    }
    info.field("mem_cluster_links", crate::cluster::bus_usage(node).1);
    info.field("mem_not_counted_for_evict", uncounted_bytes(node));
    info.field("mem_replication_backlog", it.backlog);
    info.field("mem_total_replication_buffers", it.backlog + it.replicas);
    info.field("mem_clients_slaves", it.replicas);
    info.field("mem_clients_normal", it.clients);
    info.field("mem_aof_buffer", it.aof);
    info.field("mem_allocator", "mimalloc");
    info.flag("active_defrag_running", false);
    info.field("lazyfree_pending_objects", reaper.pending());
    info.field("lazyfreed_objects", reaper.freed());
}

pub(super) fn metrics(node: &Node, metrics: &mut Metrics) {
    let mut gauge = |name, help, bytes: u64| metrics.gauge(name, help, &[], bytes as f64);
    gauge("slotmesh_node_memory_used_bytes", "Bytes allocated.", heap::used_bytes() as u64);
    gauge("slotmesh_node_memory_max_bytes", "maxmemory; 0 for no limit.", node.settings.maxmemory);
    let policy = [("policy", node.settings.maxmemory_policy.name())];
    let help = "Always 1; the label is maxmemory-policy.";
    metrics.gauge("slotmesh_node_memory_policy_info", help, &policy, 1.0);
}

/// `SAMPLES` is checked and has no use, as every value knows its size.
pub(super) fn usage(node: &mut Node, call: &mut Call) -> CommandResult {
    let key = call.args.key()?;
    while !call.args.is_empty() {
        if !call.args.accept("SAMPLES") || call.args.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    let scope = Scope { expired: ExpiredKeys::Hide, ..node.scope(call.caller.db) };
    match node.data.db(scope).find(key) {
        Some(entry) => call.reply.integer(entry.memory_bytes() as i64),
        None => call.reply.null(),
    }
    Ok(())
}

pub(super) fn stats(node: &mut Node, call: &mut Call) -> CommandResult {
    let (it, keyspace, reply) = (Figures::of(node), node.data.keyspace(), &mut *call.reply);
    let keys = keyspace.total_len();
    let counts = [
        ("peak.allocated", it.peak),
        ("total.allocated", it.used),
        ("startup.allocated", it.startup),
        ("replication.backlog", it.backlog),
        ("clients.slaves", it.replicas),
        ("clients.normal", it.clients),
        ("aof.buffer", it.aof),
        ("lua.caches", scripting::memory_bytes(node)),
        ("overhead.total", it.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", it.used.saturating_sub(it.startup).checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", it.dataset()),
        ("allocator.allocated", it.used),
        ("allocator.resident", it.resident),
    ];
    let ratios = [
        ("dataset.percentage", it.dataset_percent()),
        ("peak.percentage", 100.0 * ratio(it.used, it.peak)),
        ("fragmentation", ratio(it.resident, it.used)),
    ];
    let databases = keyspace.databases_in_use();
    reply.map(counts.len() + databases.clone().count() + ratios.len() + 1);
    for (name, count) in counts {
        reply.bulk(name);
        reply.count(count);
    }
    for db in databases {
        reply.bulk(format!("db.{db}"));
        reply.map(2);
        reply.bulk("overhead.hashtable.main");
        reply.count(keyspace.len(db) * size_of::<Entry>());
        reply.bulk("overhead.hashtable.expires");
        reply.count(0);
    }
    for (name, ratio) in ratios {
        reply.bulk(name);
        reply.double(ratio);
    }
    reply.bulk("fragmentation.bytes");
    reply.integer(it.fragmentation_bytes());
    Ok(())
}

pub(super) fn doctor(node: &mut Node, call: &mut Call) -> CommandResult {
    let it = Figures::of(node);
    let findings = [
        (
            ratio(it.peak, it.used) > 1.5,
            "The peak was over 150% of present use. MEMORY PURGE returns free pages.",
        ),
        (
            ratio(it.resident, it.used) > 1.4,
            "Resident memory is over 140% of use. A restart packs the data again.",
        ),
        (
            ratio(it.clients, it.used) > 0.25,
            "Unread replies take over a quarter of memory. See CLIENT LIST.",
        ),
        (
            ratio(it.replicas, it.used) > 0.25,
            "Lagging replicas take over a quarter of memory. See INFO replication.",
        ),
    ];
    let found: Vec<_> =
        findings.iter().filter(|(holds, _)| *holds).map(|(_, text)| *text).collect();
    call.reply.verbatim(match &found[..] {
        _ if it.used < MIN_DIAGNOSED_BYTES => {
            "This node uses too little memory to diagnose.\n".into()
        }
        [] => "No memory problem was found.\n".into(),
        found => found.join("\n") + "\n",
    });
    Ok(())
}

pub(super) fn malloc_stats(_: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.verbatim("Stats not supported for the current allocator");
    Ok(())
}

pub(super) fn purge(_: &mut Node, call: &mut Call) -> CommandResult {
    heap::release_free_pages();
    call.reply.ok();
    Ok(())
}
