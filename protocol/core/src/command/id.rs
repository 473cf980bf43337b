//! The identifier of each command, on which the roles dispatch.

use super::{Spec, table};

macro_rules! commands {
    ($($id:ident)*) => {
        /// A command or subcommand. The build fails unless each has exactly one table entry.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u16)]
        pub enum Cmd {
            $($id,)*
        }

        impl Cmd {
            pub const COUNT: usize = [$(Cmd::$id,)*].len();
        }
    };
}

commands! {
    Append Decr Decrby Get Getdel Getex Getrange Getset Incr Incrby Incrbyfloat Lcs Mget Mset Msetnx
    Psetex Set Setex Setnx Setrange Strlen Substr

    Bitcount Bitfield BitfieldRo Bitop Bitpos Getbit Setbit

    Pfadd Pfcount Pfdebug Pfmerge Pfselftest

    Copy Del Dump Exists Expire Expireat Expiretime Keys Migrate Move Object ObjectEncoding
    ObjectFreq ObjectHelp ObjectIdletime ObjectRefcount Persist Pexpire Pexpireat Pexpiretime Pttl
    Randomkey Rename Renamenx Restore Scan Sort SortRo Touch Ttl Type Unlink Wait Waitaof

    Hdel Hexists Hexpire Hexpireat Hexpiretime Hget Hgetall Hgetdel Hgetex Hincrby Hincrbyfloat
    Hkeys Hlen Hmget Hmset Hpersist Hpexpire Hpexpireat Hpexpiretime Hpttl Hrandfield Hscan Hset
    Hsetex Hsetnx Hstrlen Httl Hvals

    Blmove Blmpop Blpop Brpop Brpoplpush Lindex Linsert Llen Lmove Lmpop Lpop Lpos Lpush Lpushx
    Lrange Lrem Lset Ltrim Rpop Rpoplpush Rpush Rpushx

    Sadd Scard Sdiff Sdiffstore Sinter Sintercard Sinterstore Sismember Smembers Smismember Smove
    Spop Srandmember Srem Sscan Sunion Sunionstore

    Bzmpop Bzpopmax Bzpopmin Zadd Zcard Zcount Zdiff Zdiffstore Zincrby Zinter Zintercard
    Zinterstore Zlexcount Zmpop Zmscore Zpopmax Zpopmin Zrandmember Zrange Zrangebylex Zrangebyscore
    Zrangestore Zrank Zrem Zremrangebylex Zremrangebyrank Zremrangebyscore Zrevrange Zrevrangebylex
    Zrevrangebyscore Zrevrank Zscan Zscore Zunion Zunionstore

    Geoadd Geodist Geohash Geopos Georadius GeoradiusRo Georadiusbymember GeoradiusbymemberRo
    Geosearch Geosearchstore

    Xack Xadd Xautoclaim Xclaim Xdel Xgroup XgroupCreate XgroupCreateconsumer XgroupDelconsumer
    XgroupDestroy XgroupHelp XgroupSetid Xinfo XinfoConsumers XinfoGroups XinfoHelp XinfoStream Xlen
    Xpending Xrange Xread Xreadgroup Xrevrange Xsetid Xtrim

    Psubscribe Publish Pubsub PubsubChannels PubsubHelp PubsubNumpat PubsubNumsub
    PubsubShardchannels PubsubShardnumsub Punsubscribe Spublish Ssubscribe Subscribe Sunsubscribe
    Unsubscribe

    Discard Exec Multi Unwatch Watch

    Eval EvalRo Evalsha EvalshaRo Fcall FcallRo Function FunctionDelete FunctionDump FunctionFlush
    FunctionHelp FunctionKill FunctionList FunctionLoad FunctionRestore FunctionStats Script
    ScriptDebug ScriptExists ScriptFlush ScriptHelp ScriptKill ScriptLoad

    Auth Client ClientCaching ClientGetname ClientGetredir ClientHelp ClientId ClientInfo ClientKill
    ClientList ClientNoEvict ClientNoTouch ClientPause ClientReply ClientSetinfo ClientSetname
    ClientTracking ClientTrackinginfo ClientUnblock ClientUnpause Echo Hello Ping Quit Reset Select

    Acl AclCat AclDeluser AclDryrun AclGenpass AclGetuser AclHelp AclList AclLoad AclLog AclSave
    AclSetuser AclUsers AclWhoami Bgrewriteaof Bgsave Command CommandCount CommandDocs
    CommandGetkeys CommandGetkeysandflags CommandHelp CommandInfo CommandList Config ConfigGet
    ConfigHelp ConfigResetstat ConfigRewrite ConfigSet Dbsize Debug Failover Flushall Flushdb Info
    Lastsave Latency LatencyDoctor LatencyGraph LatencyHelp LatencyHistogram LatencyHistory
    LatencyLatest LatencyReset Lolwut Memory MemoryDoctor MemoryHelp MemoryMallocStats MemoryPurge
    MemoryStats MemoryUsage Module ModuleHelp ModuleList Monitor Psync Replconf Replicaof
    RestoreAsking Role Save Shutdown Slaveof Slowlog SlowlogGet SlowlogHelp SlowlogLen SlowlogReset
    Swapdb Sync Time

    Asking Cluster ClusterAddslots ClusterAddslotsrange ClusterBumpepoch ClusterCancelmove
    ClusterCountFailureReports ClusterCountkeysinslot ClusterDelslots ClusterDelslotsrange
    ClusterFailover ClusterFlushslots ClusterForget ClusterGetkeysinslot ClusterHelp ClusterHoldmove
    ClusterInfo ClusterKeyslot ClusterLinks ClusterMeet ClusterMoves ClusterMoveslots ClusterMyid
    ClusterMyshardid ClusterNodes ClusterReplicas ClusterReplicate ClusterReset ClusterSaveconfig
    ClusterSetConfigEpoch ClusterSetslot ClusterShards ClusterSlaves ClusterSlots ClusterSlotusage
    Readonly Readwrite

    Mesh MeshAll MeshAs MeshCache MeshCancel MeshChanges MeshEvents MeshExec MeshHotkeys
    MeshImport MeshKeep MeshKeycount MeshLargekeys MeshLink MeshLocal MeshLock MeshMonitor
    MeshProxies MeshProxy MeshReads MeshResume MeshScan MeshScripts MeshStep MeshUnlock
    MeshUnwatch MeshUsers MeshWait MeshWatch
}

impl Cmd {
    /// A number below [`Cmd::COUNT`], for tables with a row per command. It may change between
    /// releases, so it is never stored or sent.
    #[inline]
    pub const fn index(self) -> usize {
        self as usize
    }

    #[inline]
    pub fn spec(self) -> &'static Spec {
        &table::TABLE[self.index()]
    }
}
