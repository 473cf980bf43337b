//! Everything that the node's thread owns, one field for each concern.

use slotmesh_commands::{Dataset, ExpiredKeys, Scope, UsagePolicy};
use slotmesh_config::{KeyspaceEvents, MaxmemoryPolicy, NodeSettings};
use slotmesh_host::{process, random};
use slotmesh_store::Packing;

use crate::clock::Clock;
use crate::{
    Error, access, admin, blocking, clients, cluster, effects, insight, memory, mesh, migration,
    net, pause, persistence, pubsub, replication, scripting, shutdown, stats, tracking,
    transaction,
};

pub(crate) struct Node {
    pub(crate) settings: NodeSettings,
    pub(crate) clock: Clock,
    pub(crate) rng: fastrand::Rng,
    pub(crate) net: net::Net,
    pub(crate) clients: clients::Clients,
    pub(crate) data: Dataset,
    pub(crate) unit: effects::Unit,
    pub(crate) watches: transaction::Watches,
    pub(crate) blocking: blocking::Blocking,
    pub(crate) pause: pause::Pause,
    pub(crate) shutdown: shutdown::Shutdown,
    pub(crate) mesh: mesh::Mesh,
    pub(crate) migration: migration::Migration,
    pub(crate) access: access::Access,
    pub(crate) admin: admin::Admin,
    pub(crate) stats: stats::Stats,
    pub(crate) insight: insight::Insight,
    pub(crate) pubsub: pubsub::PubSub,
    pub(crate) tracking: tracking::Tracking,
    pub(crate) scripting: scripting::Scripting,
    pub(crate) memory: memory::Memory,
    pub(crate) persistence: persistence::Persistence,
    pub(crate) replication: replication::Replication,
    /// `None` on a standalone server.
    pub(crate) cluster: Option<Box<cluster::Cluster>>,
}

impl Node {
    pub(crate) fn new(mut settings: NodeSettings) -> Result<Self, Error> {
        let dir = &settings.dir;
        settings.dir = process::enter_directory(dir).map_err(|cause| Error::file(dir, cause))?;
        let mut rng = fastrand::Rng::with_seed(random::seed()?);
        let mut node = Node {
            clock: Clock::new(),
            net: net::Net::open(&mut settings)?,
            clients: Default::default(),
            data: Dataset::new(settings.databases, rng.u64(..)),
            unit: Default::default(),
            watches: Default::default(),
            blocking: Default::default(),
            pause: Default::default(),
            shutdown: Default::default(),
            mesh: Default::default(),
            migration: Default::default(),
            access: Default::default(),
            admin: Default::default(),
            stats: Default::default(),
            insight: Default::default(),
            pubsub: Default::default(),
            tracking: Default::default(),
            scripting: Default::default(),
            memory: Default::default(),
            persistence: Default::default(),
            replication: Default::default(),
            cluster: None,
            settings,
            rng,
        };
        node.refresh_rules();
        Ok(node)
    }

    /// Tells the commands what the settings say, and whether anyone reads their log. Call it
    /// after either has changed.
    pub(crate) fn refresh_rules(&mut self) {
        let keeps_log = replication::reads_log(self)
            || persistence::reads_log(self)
            || migration::reads_log(self);
        let (settings, rules) = (&self.settings, &mut self.data.rules);
        rules.keeps_log = keeps_log;
        rules.packing = packing(settings);
        rules.usage = usage_policy(settings);
        rules.max_string_bytes = settings.proto_max_bulk_len;
        rules.max_reply_bytes = settings.max_combined_reply;
        let lookups = KeyspaceEvents::NEW | KeyspaceEvents::KEY_MISS;
        rules.reports_lookups = settings.notify_keyspace_events.intersects(lookups);
    }

    /// The circumstances of a client's command, or the server's own write, on `db` at this moment.
    #[inline]
    pub(crate) fn scope<'a>(&self, db: usize) -> Scope<'a> {
        let may_delete = !replication::is_replica(self) && !self.pause.holds_writes();
        let expired = if memory::keeps_expired(self) {
            ExpiredKeys::Keep
        } else if may_delete {
            ExpiredKeys::Delete
        } else {
            ExpiredKeys::Hide
        };
        Scope { expired, ..Scope::new(db, self.clock.unix_ms()) }
    }
}

fn packing(settings: &NodeSettings) -> Packing {
    Packing {
        hash_entries: settings.hash_max_listpack_entries,
        hash_value_bytes: settings.hash_max_listpack_value,
        set_integers: settings.set_max_intset_entries,
        set_entries: settings.set_max_listpack_entries,
        set_value_bytes: settings.set_max_listpack_value,
        sorted_set_entries: settings.zset_max_listpack_entries,
        sorted_set_value_bytes: settings.zset_max_listpack_value,
        list_node_size: settings.list_max_listpack_size,
        stream_node_entries: settings.stream_node_max_entries,
        stream_node_bytes: settings.stream_node_max_bytes,
        sparse_hyperloglog_bytes: settings.hll_sparse_max_bytes,
    }
}

fn usage_policy(settings: &NodeSettings) -> UsagePolicy {
    match settings.maxmemory_policy {
        MaxmemoryPolicy::AllkeysLfu | MaxmemoryPolicy::VolatileLfu => UsagePolicy::Frequency {
            log_factor: settings.lfu_log_factor,
            decay_minutes: settings.lfu_decay_time,
        },
        _ => UsagePolicy::Recency,
    }
}
