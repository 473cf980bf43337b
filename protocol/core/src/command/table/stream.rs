//! Commands on streams.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Stream:
    Xack "xack" -4 [WRITE FAST] [STREAM] "5.0.0" .keys(&[one(1, UPDATE)])
        => "key group id...", "Marks entries as handled by a group";
    Xadd "xadd" -5 [WRITE DENYOOM FAST] [STREAM] "5.0.0" .keys(&[one(1, UPDATE)])
        .tips(&[RANDOM_OUTPUT])
        => "key [NOMKSTREAM] [(MAXLEN | MINID) [= | ~] threshold [LIMIT count]] (* | id) (field \
            value)...",
        "Adds an entry at the end";
    Xautoclaim "xautoclaim" -6 [WRITE FAST] [STREAM] "6.2.0" .keys(&[one(1, DELETE)])
        .tips(&[RANDOM_OUTPUT])
        => "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        "Finds idle pending entries and gives them to a consumer";
    Xclaim "xclaim" -6 [WRITE FAST] [STREAM] "5.0.0" .keys(&[one(1, UPDATE)])
        .tips(&[RANDOM_OUTPUT])
        => "key group consumer min-idle-time id... [IDLE ms] [TIME unix-time-milliseconds] \
            [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
        "Gives named pending entries to a consumer";
    Xdel "xdel" -3 [WRITE FAST] [STREAM] "5.0.0" .keys(&[one(1, DELETE)])
        => "key id...", "Deletes entries";
    Xgroup "xgroup" -2 [] [] "5.0.0"
        => "", "Manages consumer groups";
    XgroupCreate "xgroup|create" -5 [WRITE DENYOOM] [STREAM] "5.0.0" .keys(&[one(2, INSERT)])
        => "key group (id | $) [MKSTREAM] [ENTRIESREAD entries-read]", "Makes a group";
    XgroupCreateconsumer "xgroup|createconsumer" 5 [WRITE DENYOOM] [STREAM] "6.2.0"
        .keys(&[one(2, INSERT)])
        => "key groupname consumername", "Adds a consumer to a group";
    XgroupDelconsumer "xgroup|delconsumer" 5 [WRITE] [STREAM] "5.0.0" .keys(&[one(2, DELETE)])
        => "key groupname consumername", "Deletes a consumer and what is pending for it";
    XgroupDestroy "xgroup|destroy" 4 [WRITE] [STREAM] "5.0.0" .keys(&[one(2, DELETE)])
        => "key groupname", "Deletes a group";
    XgroupHelp "xgroup|help" 2 [LOADING STALE] [STREAM] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    XgroupSetid "xgroup|setid" -5 [WRITE] [STREAM] "5.0.0" .keys(&[one(2, UPDATE)])
        => "key group (id | $) [ENTRIESREAD entries-read]",
        "Sets the entry after which a group reads on";
    Xinfo "xinfo" -2 [] [] "5.0.0"
        => "", "Describes streams, groups and consumers";
    XinfoConsumers "xinfo|consumers" 4 [READONLY] [STREAM] "5.0.0" .keys(&[one(2, READ)])
        .tips(&[RANDOM_OUTPUT])
        => "key groupname", "Describes a group's consumers";
    XinfoGroups "xinfo|groups" 3 [READONLY] [STREAM] "5.0.0" .keys(&[one(2, READ)])
        => "key", "Describes a stream's groups";
    XinfoHelp "xinfo|help" 2 [LOADING STALE] [STREAM] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    XinfoStream "xinfo|stream" -3 [READONLY] [STREAM] "5.0.0" .keys(&[one(2, READ)])
        => "key [FULL [COUNT count]]", "Describes a stream";
    Xlen "xlen" 2 [READONLY FAST] [STREAM] "5.0.0" .keys(&[one(1, INSPECT)])
        => "key", "Counts the entries";
    Xpending "xpending" -3 [READONLY] [STREAM] "5.0.0" .keys(&[one(1, READ)])
        .tips(&[RANDOM_OUTPUT])
        => "key group [[IDLE min-idle-time] start end count [consumer]]",
        "Shows what a group was given and has not acknowledged";
    Xrange "xrange" -4 [READONLY] [STREAM] "5.0.0" .keys(&[one(1, READ)])
        => "key start end [COUNT count]", "Reads the entries between two IDs";
    Xread "xread" -4 [READONLY BLOCKING] [STREAM] "5.0.0"
        .keys(&[after("STREAMS", 1, Find::HALF, READ)]) .parser(Parser::Streams)
        => "[COUNT count] [BLOCK milliseconds] STREAMS key... id...",
        "Reads the entries after given IDs, and can wait for some";
    Xreadgroup "xreadgroup" -7 [WRITE BLOCKING] [STREAM] "5.0.0"
        .keys(&[after("STREAMS", 4, Find::HALF, READ)]) .parser(Parser::Streams)
        => "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key... id...",
        "Reads as one consumer of a group, and can wait for entries";
    Xrevrange "xrevrange" -4 [READONLY] [STREAM] "5.0.0" .keys(&[one(1, READ)])
        => "key end start [COUNT count]", "Reads the entries between two IDs, newest first";
    Xsetid "xsetid" -3 [WRITE DENYOOM FAST] [STREAM] "5.0.0" .keys(&[one(1, UPDATE)])
        => "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-entry-id]",
        "Sets a stream's last ID and counters";
    Xtrim "xtrim" -4 [WRITE] [STREAM] "5.0.0" .keys(&[one(1, DELETE)]) .tips(&[RANDOM_OUTPUT])
        => "key (MAXLEN | MINID) [= | ~] threshold [LIMIT count]", "Deletes the oldest entries";
};
