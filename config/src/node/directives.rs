//! The table of every directive that a node knows, under Redis's names, defaults and ranges.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::choices::*;
use super::events::*;
use super::limits::*;
use super::network::*;
use super::persistence::*;
use super::users::UserLine;
use crate::kind::*;
use crate::logging::{LogFormat, LogLevel};
use crate::tls::settings_with_tls;

const PORT: Number = Number(0, 65535);
const ANY_SIZE: Size = Size(0, u64::MAX as i128);

settings_with_tls! {
    tls_auth_clients = "yes";
    /// The settings of a node. Numbers are in the directive's own unit, which is seconds for
    /// times unless the line says otherwise.
    pub struct NodeSettings {
        // Clients
        /// The port that clients connect to.
        port: u16 = "6379", PORT, fixed;
        /// The addresses to listen on. A leading - marks one that may be missing.
        bind: Vec<BindAddress> = "127.0.0.1 -::1", List(Interface), fixed;
        /// The address of /metrics, /healthz and /readyz.
        metrics_listen: Option<SocketAddr> = "", Optional(Listen), fixed;
        /// The password that clients must give.
        requirepass: Option<String> = "", Optional(Text), secret;
        /// The file of users and their rules.
        aclfile: Option<PathBuf> = "", Optional(Text), fixed;
        acllog_max_len: usize = "128", Number(0, LONG);
        acl_pubsub_default: PubsubDefault = "resetchannels", Choice;
        protected_mode: bool = "yes", YesNo;
        unixsocket: Option<PathBuf> = "", Optional(Text), fixed;
        unixsocketperm: u32 = "0", Mode, fixed;
        tcp_backlog: i32 = "511", Number(0, INT), fixed;
        tcp_keepalive: u64 = "300", Number(0, INT);
        timeout: u64 = "0", Number(0, INT);
        maxclients: usize = "10000", Number(1, u32::MAX as i128);
        proto_max_bulk_len: usize = "512mb", Size(1 << 20, LONG);
        client_query_buffer_limit: usize = "1gb", Size(1 << 20, LONG);
        client_output_buffer_limit: OutputBufferLimits =
            "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", LimitsByClass;
        max_combined_reply: usize = "64mb", Size(0, LONG);
        maxmemory_clients: ClientMemoryLimit = "0", SizeOrPercent;
        tracking_table_max_keys: usize = "1000000", Number(0, LONG);
        notify_keyspace_events: KeyspaceEvents = "", EventLetters;
        enable_protected_configs: Permission = "no", Choice, fixed;
        enable_debug_command: Permission = "no", Choice, fixed;

        // The process
        /// debug, verbose, notice, warning or nothing.
        loglevel: LogLevel = "notice", Choice;
        /// text, or json for one object a line.
        log_format: LogFormat = "text", Choice;
        /// The file to log to, instead of standard output.
        logfile: Option<PathBuf> = "", Optional(Text), fixed;
        pidfile: Option<PathBuf> = "", Optional(Text), fixed;
        databases: usize = "16", Number(1, 65536), fixed;
        hz: u32 = "10", Number(0, INT);
        /// Microseconds for which a node with many busy clients lets requests gather; 0 is off.
        batch_window_us: u64 = "100", Number(0, 10_000);
        shutdown_timeout: u64 = "10", Number(0, INT);
        shutdown_on_sigint: ShutdownFlags = "default", ShutdownWords;
        shutdown_on_sigterm: ShutdownFlags = "default", ShutdownWords;
        busy_reply_threshold: u64 = "5000", Number(0, LONG), alias("lua-time-limit"); // ms
        /// The most memory that one script or function may use, garbage included.
        lua_memory_limit: u64 = "1gb", Size(1 << 20, LONG);
        slowlog_log_slower_than: i64 = "10000", Number(-1, LONG); // µs
        slowlog_max_len: usize = "128", Number(0, LONG);
        latency_monitor_threshold: u64 = "0", Number(0, LONG); // ms
        latency_tracking: bool = "yes", YesNo;
        latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Percentiles;

        // Files
        /// The directory of the node's files.
        dir: PathBuf = ".", Directory, protected;
        /// Pairs of SECONDS CHANGES after which a snapshot is saved; "" for never.
        save: Vec<SavePoint> = "3600 1 300 100 60 10000", SavePoints;
        dbfilename: String = "dump.rdb", FileName("dbfilename"), protected;
        stop_writes_on_bgsave_error: bool = "yes", YesNo;
        rdbcompression: bool = "yes", YesNo;
        rdbchecksum: bool = "yes", YesNo, fixed;
        rdb_del_sync_files: bool = "no", YesNo, inert;
        rdb_save_incremental_fsync: bool = "yes", YesNo;
        /// Log every write to the append-only file.
        appendonly: bool = "no", YesNo;
        /// always, everysec or no.
        appendfsync: AppendFsync = "everysec", Choice;
        appendfilename: String = "appendonly.aof", FileName("appendfilename"), fixed;
        appenddirname: String = "appendonlydir", FileName("appenddirname"), fixed;
        no_appendfsync_on_rewrite: bool = "no", YesNo;
        auto_aof_rewrite_percentage: u64 = "100", Number(0, INT);
        auto_aof_rewrite_min_size: u64 = "64mb", Size(0, LONG);
        aof_load_truncated: bool = "yes", YesNo;
        /// Load an AOF without the commands that fail, instead of refusing to start.
        aof_skip_failed_commands: bool = "no", YesNo;
        aof_use_rdb_preamble: bool = "yes", YesNo;
        aof_timestamp_enabled: bool = "no", YesNo;
        aof_rewrite_incremental_fsync: bool = "yes", YesNo;
        aof_disable_auto_gc: bool = "no", YesNo;

        // Memory
        /// The memory that data may use, such as 4gb; 0 is no limit.
        maxmemory: u64 = "0", ANY_SIZE;
        /// Which keys are evicted at that limit.
        maxmemory_policy: MaxmemoryPolicy = "noeviction", Choice;
        maxmemory_samples: usize = "5", Number(1, INT);
        maxmemory_eviction_tenacity: u32 = "10", Number(0, 100);
        lfu_log_factor: u32 = "10", Number(0, INT);
        lfu_decay_time: u32 = "1", Number(0, INT); // minutes
        active_expire_effort: u32 = "1", Number(1, 10);

        // Encodings
        hash_max_listpack_entries: usize = "512", Number(0, LONG), alias("hash-max-ziplist-entries");
        hash_max_listpack_value: usize = "64", Size(0, LONG), alias("hash-max-ziplist-value");
        list_max_listpack_size: i64 = "-2", Number(-INT - 1, INT), alias("list-max-ziplist-size");
        set_max_intset_entries: usize = "512", Number(0, LONG);
        set_max_listpack_entries: usize = "128", Number(0, LONG);
        set_max_listpack_value: usize = "64", Number(0, LONG);
        zset_max_listpack_entries: usize = "128", Number(0, LONG), alias("zset-max-ziplist-entries");
        zset_max_listpack_value: usize = "64", Size(0, LONG), alias("zset-max-ziplist-value");
        hll_sparse_max_bytes: usize = "3000", Size(0, LONG);
        stream_node_max_bytes: usize = "4096", Size(0, LONG);
        stream_node_max_entries: usize = "100", Number(0, LONG);

        // Replication
        /// HOST PORT of the master that a standalone node copies.
        replicaof: Option<MasterAddress> = "", HostAndPort, fixed, alias("slaveof");
        masterauth: Option<String> = "", Optional(Text), secret;
        masteruser: Option<String> = "", Optional(Text), secret;
        /// Answer a write only once a replica has it.
        sync_replication: bool = "no", YesNo;
        /// Milliseconds for which a write waits for that.
        sync_replication_timeout: u64 = "5000", Number(1, INT);
        /// Keep the data when a standalone master restarts with less of it.
        replica_keep_history: bool = "yes", YesNo;
        replica_serve_stale_data: bool = "yes", YesNo, alias("slave-serve-stale-data");
        replica_read_only: bool = "yes", YesNo, alias("slave-read-only");
        replica_priority: u32 = "100", Number(0, INT), alias("slave-priority");
        replica_announced: bool = "yes", YesNo;
        replica_announce_ip: Option<String> = "", Optional(Announced::Word), alias("slave-announce-ip");
        replica_announce_port: u16 = "0", PORT, alias("slave-announce-port");
        replica_ignore_maxmemory: bool = "yes", YesNo, alias("slave-ignore-maxmemory");
        replica_ignore_disk_write_errors: bool = "yes", YesNo;
        repl_diskless_sync: bool = "yes", YesNo;
        repl_diskless_sync_delay: u64 = "5", Number(0, INT), inert;
        repl_diskless_sync_max_replicas: usize = "0", Number(0, INT), inert;
        repl_diskless_load: DisklessLoad = "disabled", Choice, inert;
        repl_ping_replica_period: u64 = "10", Number(1, INT), alias("repl-ping-slave-period");
        repl_timeout: u64 = "60", Number(1, INT);
        repl_disable_tcp_nodelay: bool = "no", YesNo;
        repl_backlog_size: usize = "1mb", Size(1, LONG);
        repl_backlog_ttl: u64 = "3600", Number(0, LONG);
        min_replicas_to_write: usize = "0", Number(0, INT), alias("min-slaves-to-write");
        min_replicas_max_lag: u64 = "10", Number(0, INT), alias("min-slaves-max-lag");
        propagation_error_behavior: PropagationErrorBehavior = "ignore", Choice;

        // Cluster
        /// Be a member of a cluster, instead of a standalone server.
        cluster_enabled: bool = "no", YesNo, fixed;
        cluster_config_file: PathBuf = "nodes.conf", Text, fixed;
        /// What a peer on the cluster bus must prove that it knows. Stock nodes cannot.
        cluster_secret: Option<String> = "", Optional(Text), secret;
        /// A second secret that peers may prove, while it is being changed.
        cluster_secret_also: Option<String> = "", Optional(Text), secret;
        /// With no, peers that have no secret are let in too, while it is being turned on or off.
        cluster_secret_required: bool = "yes", YesNo;
        /// The port of the cluster bus; 0 is the client port plus 10000.
        cluster_port: u16 = "0", PORT, fixed;
        /// Milliseconds of silence after which a node is suspected.
        cluster_node_timeout: u64 = "15000", Number(0, LONG);
        cluster_replica_validity_factor: u64 = "10", Number(0, INT), alias("cluster-slave-validity-factor");
        cluster_replica_no_failover: bool = "no", YesNo, alias("cluster-slave-no-failover");
        cluster_migration_barrier: usize = "1", Number(0, INT);
        cluster_allow_replica_migration: bool = "yes", YesNo;
        cluster_require_full_coverage: bool = "yes", YesNo;
        cluster_allow_reads_when_down: bool = "no", YesNo;
        cluster_allow_pubsubshard_when_down: bool = "yes", YesNo;
        cluster_link_sendbuf_limit: u64 = "0", ANY_SIZE;
        cluster_announce_ip: Option<String> = "", Optional(Announced::Word);
        cluster_announce_port: u16 = "0", PORT;
        cluster_announce_tls_port: u16 = "0", PORT;
        cluster_announce_bus_port: u16 = "0", PORT;
        cluster_announce_hostname: Option<String> = "", Optional(Announced::Hostname);
        cluster_announce_human_nodename: Option<String> = "", Optional(Announced::Word);
        cluster_preferred_endpoint_type: EndpointType = "ip", Choice;

        // TLS
        /// The port for TLS clients. With port 0 there are no others.
        tls_port: u16 = "0", PORT, fixed;
        /// Connect to the master with TLS.
        tls_replication: bool = "no", YesNo;
        /// Use TLS on the cluster bus and all other links between shards.
        tls_cluster: bool = "no", YesNo, fixed;
        tls_prefer_server_ciphers: bool = "no", YesNo;
        tls_session_caching: bool = "yes", YesNo;
        tls_session_cache_size: usize = "20480", Number(0, INT);
        tls_session_cache_timeout: u32 = "300", Number(0, INT), inert;
        tls_dh_params_file: String = "", Text, inert;
        tls_key_file_pass: String = "", Text, refused, secret;
        tls_client_key_file_pass: String = "", Text, refused, secret;

        // Guards that slotmesh lacks
        bind_source_addr: String = "", Text, refused;
        socket_mark_id: u32 = "0", Number(0, u32::MAX as i128), fixed, refused;

        // Tuning of Redis's own process and internals
        daemonize: bool = "no", YesNo, fixed, inert;
        supervised: Supervised = "no", Choice, fixed, inert;
        always_show_logo: bool = "no", YesNo, fixed, inert;
        set_proc_title: bool = "yes", YesNo, fixed, inert;
        proc_title_template: String = "{title} {listen-addr} {server-mode}", Text, inert;
        syslog_enabled: bool = "no", YesNo, fixed, inert;
        syslog_ident: String = "redis", Text, fixed, inert;
        syslog_facility: String = "local0", Text, fixed, inert;
        crash_log_enabled: bool = "yes", YesNo, inert;
        crash_memcheck_enabled: bool = "yes", YesNo, inert;
        ignore_warnings: String = "", Text, inert;
        locale_collate: String = "", Text, inert;
        io_threads: u32 = "1", Number(1, 128), fixed, inert;
        io_threads_do_reads: bool = "no", YesNo, fixed, inert;
        server_cpulist: String = "", Text, fixed, inert, alias("server_cpulist");
        bio_cpulist: String = "", Text, fixed, inert, alias("bio_cpulist");
        aof_rewrite_cpulist: String = "", Text, fixed, inert, alias("aof_rewrite_cpulist");
        bgsave_cpulist: String = "", Text, fixed, inert, alias("bgsave_cpulist");
        oom_score_adj: OomScoreAdjust = "no", Choice, inert;
        oom_score_adj_values: Vec<i32> = "0 200 800", List(Number(-2000, 2000)), inert;
        disable_thp: bool = "yes", YesNo, fixed, inert;
        jemalloc_bg_thread: bool = "yes", YesNo, inert;
        dynamic_hz: bool = "yes", YesNo, inert;
        activerehashing: bool = "yes", YesNo, inert;
        activedefrag: bool = "no", YesNo, inert;
        active_defrag_ignore_bytes: u64 = "100mb", Size(1, LONG), inert;
        active_defrag_threshold_lower: u32 = "10", Number(0, 1000), inert;
        active_defrag_threshold_upper: u32 = "100", Number(0, 1000), inert;
        active_defrag_cycle_min: u32 = "1", Number(1, 99), inert;
        active_defrag_cycle_max: u32 = "25", Number(1, 99), inert;
        active_defrag_max_scan_fields: u64 = "1000", Number(1, LONG), inert;
        lazyfree_lazy_eviction: bool = "no", YesNo, inert;
        lazyfree_lazy_expire: bool = "no", YesNo, inert;
        lazyfree_lazy_server_del: bool = "no", YesNo, inert;
        lazyfree_lazy_user_del: bool = "no", YesNo, inert;
        lazyfree_lazy_user_flush: bool = "no", YesNo, inert;
        replica_lazy_flush: bool = "no", YesNo, inert, alias("slave-lazy-flush");
        list_compress_depth: u32 = "0", Number(0, INT), inert;
        list_max_ziplist_entries: usize = "512", Number(0, LONG), inert;
        list_max_ziplist_value: usize = "64", Size(0, LONG), inert;
        lua_replicate_commands: bool = "yes", YesNo, inert;
        sanitize_dump_payload: SanitizePayload = "no", Choice, inert;
        enable_module_command: Permission = "no", Choice, fixed, inert;
    }
    besides {
        /// The secrets that came from a file or the environment, and are never written.
        fetched: Vec<&'static str>,
        /// The absolute path of the settings file, which `CONFIG REWRITE` writes.
        file: Option<PathBuf>,
        /// The directives that were given and have no effect here.
        without_effect: Vec<&'static str>,
        /// The `user` lines.
        users: Vec<UserLine>,
    }
}
