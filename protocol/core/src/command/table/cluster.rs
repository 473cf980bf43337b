//! Commands on the cluster.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Cluster:
    Asking "asking" 1 [FAST] [CONNECTION] "3.0.0" .route(Refused)
        => "", "Lets the next command use a slot that is being imported";
    Cluster "cluster" -2 [] [] "3.0.0" .route(Refused)
        => "", "Manages the cluster";
    ClusterAddslots "cluster|addslots" -3 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "slot...", "Claims slots for this node";
    ClusterAddslotsrange "cluster|addslotsrange" -4 [ADMIN STALE NO_ASYNC_LOADING] [] "7.0.0"
        .route(Refused)
        => "(start-slot end-slot)...", "Claims ranges of slots for this node";
    ClusterBumpepoch "cluster|bumpepoch" 2 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "", "Takes a new config epoch without a vote";
    ClusterCancelmove "cluster|cancelmove" 3 [ADMIN NOSCRIPT NO_MULTI STALE] [] "7.2.0"
        .route(Refused)
        => "(move-id | ALL)", "Cancels a move of whole slots";
    ClusterCountFailureReports "cluster|count-failure-reports" 3 [ADMIN STALE] [] "3.0.0"
        .route(Refused) .tips(&[RANDOM_OUTPUT])
        => "node-id", "Counts the live reports that a node is failing";
    ClusterCountkeysinslot "cluster|countkeysinslot" 3 [STALE] [] "3.0.0" .route(Refused)
        => "slot", "Counts the keys of a slot";
    ClusterDelslots "cluster|delslots" -3 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "slot...", "Forgets who owns slots";
    ClusterDelslotsrange "cluster|delslotsrange" -4 [ADMIN STALE NO_ASYNC_LOADING] [] "7.0.0"
        .route(Refused)
        => "(start-slot end-slot)...", "Forgets who owns ranges of slots";
    ClusterFailover "cluster|failover" -2 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "[FORCE | TAKEOVER]", "Makes this replica take over from its master";
    ClusterFlushslots "cluster|flushslots" 2 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0"
        .route(Refused)
        => "", "Gives up all of this node's slots";
    ClusterForget "cluster|forget" 3 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "node-id", "Drops a node from this node's table";
    ClusterGetkeysinslot "cluster|getkeysinslot" 4 [STALE] [] "3.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "slot count", "Lists keys of a slot";
    ClusterHelp "cluster|help" 2 [LOADING STALE] [] "5.0.0" .route(Refused)
        => "", "Lists the subcommands";
    ClusterHoldmove "cluster|holdmove" 4 [ADMIN NOSCRIPT NO_MULTI STALE] [] "7.2.0" .route(Refused)
        => "move-id (stage | NONE)", "Has a move of whole slots wait at a stage";
    ClusterInfo "cluster|info" 2 [LOADING STALE] [] "3.0.0" .route(Refused) .tips(&[RANDOM_OUTPUT])
        => "", "Reports the cluster's state";
    ClusterKeyslot "cluster|keyslot" 3 [STALE] [] "3.0.0" .route(Proxy)
        => "key", "Tells a key's slot";
    ClusterLinks "cluster|links" 2 [STALE] [] "7.0.0" .route(Refused) .tips(&[RANDOM_OUTPUT])
        => "", "Describes this node's bus links";
    ClusterMeet "cluster|meet" -4 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "ip port [cluster-bus-port]", "Introduces another node";
    ClusterMoves "cluster|moves" 2 [STALE] [] "7.2.0" .route(Refused) .tips(&[RANDOM_OUTPUT])
        => "", "Describes the moves of whole slots to and from this node";
    ClusterMoveslots "cluster|moveslots" -6 [ADMIN NOSCRIPT NO_MULTI STALE] [] "7.2.0"
        .route(Refused)
        => "node-id [RATE bytes-per-second] [HOLD stage] SLOTS (start-slot end-slot)...",
        "Starts to move whole slots to another master";
    ClusterMyid "cluster|myid" 2 [LOADING STALE] [] "3.0.0" .route(Refused)
        => "", "Reads this node's ID";
    ClusterMyshardid "cluster|myshardid" 2 [LOADING STALE] [] "7.2.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "", "Reads the ID of this node's shard";
    ClusterNodes "cluster|nodes" 2 [LOADING STALE] [] "3.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "", "Describes every known node";
    ClusterReplicas "cluster|replicas" 3 [ADMIN STALE] [] "5.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "node-id", "Describes a master's replicas";
    ClusterReplicate "cluster|replicate" 3 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "node-id", "Makes this node a replica of a master";
    ClusterReset "cluster|reset" -2 [ADMIN NOSCRIPT STALE] [] "3.0.0" .route(Refused)
        => "[HARD | SOFT]", "Makes this node forget the cluster";
    ClusterSaveconfig "cluster|saveconfig" 2 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0"
        .route(Refused)
        => "", "Writes nodes.conf now";
    ClusterSetConfigEpoch "cluster|set-config-epoch" 3 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0"
        .route(Refused)
        => "config-epoch", "Gives a new node its config epoch";
    ClusterSetslot "cluster|setslot" -4 [ADMIN STALE NO_ASYNC_LOADING] [] "3.0.0" .route(Refused)
        => "slot (IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE)",
        "Starts, ends or cancels the move of a slot";
    ClusterShards "cluster|shards" 2 [LOADING STALE] [] "7.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "", "Describes each shard's slots and nodes";
    ClusterSlaves "cluster|slaves" 3 [ADMIN STALE] [] "3.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT]) .deprecated("5.0.0")
        => "node-id", "The old name of CLUSTER REPLICAS";
    ClusterSlots "cluster|slots" 2 [LOADING STALE] [] "3.0.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT]) .deprecated("7.0.0")
        => "", "Tells which nodes serve each range of slots";
    ClusterSlotusage "cluster|slotusage" -2 [STALE] [] "7.2.0" .route(Refused)
        .tips(&[RANDOM_OUTPUT])
        => "[start-slot end-slot]", "Reports the keys, memory and traffic of each slot";
    Readonly "readonly" 1 [LOADING STALE FAST] [CONNECTION] "3.0.0" .route(Refused)
        => "", "Lets this connection read from a replica";
    Readwrite "readwrite" 1 [LOADING STALE FAST] [CONNECTION] "3.0.0" .route(Refused)
        => "", "Undoes READONLY";
};
