//! Commands on the server as a whole.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Server:
    Acl "acl" -2 [] [] "6.0.0" .route(Proxy)
        => "", "Manages users and their rights";
    AclCat "acl|cat" -2 [NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "[categoryname]", "Lists the categories, or the commands of one";
    AclDeluser "acl|deluser" -3 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "username...", "Deletes users and closes their connections";
    AclDryrun "acl|dryrun" -4 [ADMIN NOSCRIPT LOADING STALE] [] "7.0.0" .route(Proxy)
        => "username command [arg...]", "Tells whether a user may run a command";
    AclGenpass "acl|genpass" -2 [NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "[bits]", "Makes a random password";
    AclGetuser "acl|getuser" 3 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "username", "Describes a user";
    AclHelp "acl|help" 2 [LOADING STALE] [] "6.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    AclList "acl|list" 2 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "", "Gives every user's rules";
    AclLoad "acl|load" 2 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "", "Reads the users from the ACL file";
    AclLog "acl|log" -2 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "[count | RESET]", "Shows or clears recent refusals";
    AclSave "acl|save" 2 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "", "Writes the users to the ACL file";
    AclSetuser "acl|setuser" -3 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "username [rule...]", "Makes or changes a user";
    AclUsers "acl|users" 2 [ADMIN NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "", "Lists the users";
    AclWhoami "acl|whoami" 2 [NOSCRIPT LOADING STALE] [] "6.0.0" .route(Proxy)
        => "", "Names this connection's user";
    Bgrewriteaof "bgrewriteaof" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] "1.0.0"
        .spread(AllMasters, Merge::AllOk)
        => "", "Compacts the append-only file in the background";
    Bgsave "bgsave" -1 [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] "1.0.0"
        .spread(AllMasters, Merge::AllOk)
        => "[SCHEDULE]", "Writes a snapshot in the background";
    Command "command" -1 [LOADING STALE] [CONNECTION] "2.8.13" .route(Proxy) .tips(&[RANDOM_ORDER])
        => "", "Describes every command";
    CommandCount "command|count" 2 [LOADING STALE] [CONNECTION] "2.8.13" .route(Proxy)
        => "", "Counts the commands";
    CommandDocs "command|docs" -2 [LOADING STALE] [CONNECTION] "7.0.0" .route(Proxy)
        .tips(&[RANDOM_ORDER])
        => "[command-name...]", "Gives the summary and arguments of commands";
    CommandGetkeys "command|getkeys" -3 [LOADING STALE] [CONNECTION] "2.8.13" .route(Proxy)
        => "", "Picks out the keys of a request";
    CommandGetkeysandflags "command|getkeysandflags" -3 [LOADING STALE] [CONNECTION] "7.0.0"
        .route(Proxy)
        => "", "Picks out the keys of a request, and how each is used";
    CommandHelp "command|help" 2 [LOADING STALE] [CONNECTION] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    CommandInfo "command|info" -2 [LOADING STALE] [CONNECTION] "2.8.13" .route(Proxy)
        .tips(&[RANDOM_ORDER])
        => "[command-name...]", "Gives the arity, flags and key positions of commands";
    CommandList "command|list" -2 [LOADING STALE] [CONNECTION] "7.0.0" .route(Proxy)
        .tips(&[RANDOM_ORDER])
        => "[FILTERBY (MODULE module-name | ACLCAT category | PATTERN pattern)]",
        "Names the commands";
    Config "config" -2 [] [] "2.0.0"
        => "", "Manages settings";
    ConfigGet "config|get" -3 [ADMIN NOSCRIPT LOADING STALE] [] "2.0.0"
        .spread(AllNodes, Merge::AnyOk)
        => "parameter...", "Reads the settings that match patterns";
    ConfigHelp "config|help" 2 [LOADING STALE] [] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    ConfigResetstat "config|resetstat" 2 [ADMIN NOSCRIPT LOADING STALE] [] "2.0.0"
        .spread(AllNodes, Merge::AllOk) .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "", "Zeroes the statistics";
    ConfigRewrite "config|rewrite" 2 [ADMIN NOSCRIPT LOADING STALE] [] "2.8.0"
        .spread(AllNodes, Merge::AllOk) .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "", "Writes the current settings to the settings file";
    ConfigSet "config|set" -4 [ADMIN NOSCRIPT LOADING STALE] [] "2.0.0"
        .spread(AllNodes, Merge::AllOk) .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "(parameter value)...", "Changes settings, all or none";
    Dbsize "dbsize" 1 [READONLY FAST] [KEYSPACE] "1.0.0" .spread(AllMasters, Merge::Sum)
        .tips(&[ALL_SHARDS, AGG_SUM])
        => "", "Counts the keys of the database";
    Debug "debug" -2 [ADMIN NOSCRIPT LOADING STALE PROTECTED] [] "1.0.0" .route(Proxy)
        => "subcommand [argument...]", "Runs an aid for tests";
    Failover "failover" -1 [ADMIN NOSCRIPT STALE] [] "6.2.0" .route(Refused)
        => "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]", "Swaps roles with a replica";
    Flushall "flushall" -1 [WRITE] [KEYSPACE DANGEROUS] "1.0.0" .spread(AllMasters, Merge::AllOk)
        .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "[ASYNC | SYNC]", "Empties every database";
    Flushdb "flushdb" -1 [WRITE] [KEYSPACE DANGEROUS] "1.0.0" .spread(AllMasters, Merge::AllOk)
        .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "[ASYNC | SYNC]", "Empties the database";
    Info "info" -1 [LOADING STALE] [DANGEROUS] "1.0.0" .spread(AllMasters, Merge::Special)
        .tips(&[RANDOM_OUTPUT, ALL_SHARDS, SPECIAL_RESPONSE])
        => "[section...]", "Reports state and statistics";
    Lastsave "lastsave" 1 [LOADING STALE FAST] [ADMIN DANGEROUS] "1.0.0"
        .spread(AllMasters, Merge::Min) .tips(&[RANDOM_OUTPUT])
        => "", "Tells when the last snapshot was written";
    Latency "latency" -2 [] [] "2.8.13"
        => "", "Reports on delays";
    LatencyDoctor "latency|doctor" 2 [ADMIN NOSCRIPT LOADING STALE] [] "2.8.13"
        .tips(&[RANDOM_OUTPUT, ALL_NODES, SPECIAL_RESPONSE])
        => "", "Explains recent delays in words";
    LatencyGraph "latency|graph" 3 [ADMIN NOSCRIPT LOADING STALE] [] "2.8.13"
        .spread(AllMasters, Merge::Special) .tips(&[RANDOM_OUTPUT, ALL_NODES, SPECIAL_RESPONSE])
        => "event", "Draws an event's recent delays";
    LatencyHelp "latency|help" 2 [LOADING STALE] [] "2.8.13" .route(Proxy)
        => "", "Lists the subcommands";
    LatencyHistogram "latency|histogram" -2 [ADMIN NOSCRIPT LOADING STALE] [] "7.0.0"
        .spread(AllMasters, Merge::Special) .tips(&[RANDOM_OUTPUT, ALL_NODES, SPECIAL_RESPONSE])
        => "[command...]", "Shows how long commands take";
    LatencyHistory "latency|history" 3 [ADMIN NOSCRIPT LOADING STALE] [] "2.8.13"
        .spread(AllMasters, Merge::Special) .tips(&[RANDOM_OUTPUT, ALL_NODES, SPECIAL_RESPONSE])
        => "event", "Lists an event's recent delays";
    LatencyLatest "latency|latest" 2 [ADMIN NOSCRIPT LOADING STALE] [] "2.8.13"
        .spread(AllMasters, Merge::Special) .tips(&[RANDOM_OUTPUT, ALL_NODES, SPECIAL_RESPONSE])
        => "", "Shows each event's last and worst delay";
    LatencyReset "latency|reset" -2 [ADMIN NOSCRIPT LOADING STALE] [] "2.8.13"
        .spread(AllMasters, Merge::Sum) .tips(&[ALL_NODES, AGG_SUM])
        => "[event...]", "Forgets recorded delays";
    Lolwut "lolwut" -1 [READONLY FAST] [] "5.0.0"
        => "[VERSION version]", "Shows the version, with a picture";
    Memory "memory" -2 [] [] "4.0.0"
        => "", "Reports on memory";
    MemoryDoctor "memory|doctor" 2 [] [] "4.0.0"
        .tips(&[RANDOM_OUTPUT, ALL_SHARDS, SPECIAL_RESPONSE])
        => "", "Explains the use of memory in words";
    MemoryHelp "memory|help" 2 [LOADING STALE] [] "4.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    MemoryMallocStats "memory|malloc-stats" 2 [] [] "4.0.0"
        .tips(&[RANDOM_OUTPUT, ALL_SHARDS, SPECIAL_RESPONSE])
        => "", "Shows the allocator's figures";
    MemoryPurge "memory|purge" 2 [] [] "4.0.0" .spread(AllMasters, Merge::AllOk)
        .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "", "Gives free memory back to the system";
    MemoryStats "memory|stats" 2 [] [] "4.0.0" .spread(AllMasters, Merge::Special)
        .tips(&[RANDOM_OUTPUT, ALL_SHARDS, SPECIAL_RESPONSE])
        => "", "Breaks down the use of memory";
    MemoryUsage "memory|usage" -3 [READONLY] [] "4.0.0" .keys(&[one(2, INSPECT)])
        => "key [SAMPLES count]", "Estimates the bytes that a key takes";
    Module "module" -2 [] [] "4.0.0"
        => "", "Reports on modules, which cannot be loaded";
    ModuleHelp "module|help" 2 [LOADING STALE] [] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    ModuleList "module|list" 2 [ADMIN NOSCRIPT] [] "4.0.0" .route(Proxy) .tips(&[RANDOM_ORDER])
        => "", "Gives an empty list";
    Monitor "monitor" 1 [ADMIN NOSCRIPT LOADING STALE] [] "1.0.0" .route(Proxy)
        => "", "Shows each command as it runs";
    Psync "psync" -3 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "2.8.0" .route(Refused)
        => "replicationid offset", "Starts or resumes replication, for a replica";
    Replconf "replconf" -1 [ADMIN NOSCRIPT LOADING STALE ALLOW_BUSY] [] "3.0.0" .route(Proxy)
        => "(option value)...", "Sets up a replication link, for a replica";
    Replicaof "replicaof" 3 [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] "5.0.0" .route(Refused)
        => "(host port | NO ONE)", "Follows a master, or stops following";
    RestoreAsking "restore-asking" -4 [WRITE DENYOOM ASKING] [KEYSPACE DANGEROUS] "3.0.0"
        .keys(&[one(1, OVERWRITE)]) .route(Proxy)
        => "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
        "RESTORE into a slot that is being imported";
    Role "role" 1 [NOSCRIPT LOADING STALE FAST] [ADMIN DANGEROUS] "2.8.12" .route(Proxy)
        => "", "Tells whether this is a master or a replica";
    Save "save" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "1.0.0"
        .spread(AllMasters, Merge::AllOk)
        => "", "Writes a snapshot and waits for it";
    Shutdown "shutdown" -1 [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] "1.0.0"
        .route(Refused)
        => "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Stops the server";
    Slaveof "slaveof" 3 [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] "1.0.0" .route(Refused)
        .deprecated("5.0.0")
        => "(host port | NO ONE)", "The old name of REPLICAOF";
    Slowlog "slowlog" -2 [] [] "2.2.12"
        => "", "Reports on slow commands";
    SlowlogGet "slowlog|get" -2 [ADMIN LOADING STALE] [] "2.2.12"
        .spread(AllMasters, Merge::Special) .tips(&[ALL_NODES, RANDOM_OUTPUT])
        => "[count]", "Lists the latest slow commands";
    SlowlogHelp "slowlog|help" 2 [LOADING STALE] [] "6.2.0" .route(Proxy)
        => "", "Lists the subcommands";
    SlowlogLen "slowlog|len" 2 [ADMIN LOADING STALE] [] "2.2.12" .spread(AllMasters, Merge::Sum)
        .tips(&[ALL_NODES, AGG_SUM, RANDOM_OUTPUT])
        => "", "Counts the recorded slow commands";
    SlowlogReset "slowlog|reset" 2 [ADMIN LOADING STALE] [] "2.2.12"
        .spread(AllMasters, Merge::AllOk) .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "", "Forgets the recorded slow commands";
    Swapdb "swapdb" 3 [WRITE FAST] [KEYSPACE DANGEROUS] "4.0.0" .spread(AllMasters, Merge::AllOk)
        => "index1 index2", "Exchanges two databases";
    Sync "sync" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "1.0.0" .route(Refused)
        => "", "Starts replication from a full copy, for a replica";
    Time "time" 1 [LOADING STALE FAST] [] "2.6.0" .route(Proxy) .tips(&[RANDOM_OUTPUT])
        => "", "Reads the server's clock";
};
