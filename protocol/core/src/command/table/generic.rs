//! Commands on keys of any type.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Generic:
    Copy "copy" -3 [WRITE DENYOOM] [KEYSPACE] "6.2.0" .keys(&[one(1, READ), one(2, OVERWRITE)])
        => "source-key destination-key [DB destination-db] [REPLACE]", "Duplicates a key";
    Del "del" -2 [WRITE] [KEYSPACE] "1.0.0" .keys(&[rest(1, REMOVE)]) .spread(Split, Merge::Sum)
        .tips(&[MULTI_SHARD, AGG_SUM])
        => "key...", "Deletes keys";
    Dump "dump" 2 [READONLY] [KEYSPACE] "2.6.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_OUTPUT])
        => "key", "Serializes a value for RESTORE";
    Exists "exists" -2 [READONLY FAST] [KEYSPACE] "1.0.0" .keys(&[rest(1, INSPECT)])
        .spread(Split, Merge::Sum) .tips(&[MULTI_SHARD, AGG_SUM])
        => "key...", "Counts how many of the keys exist";
    Expire "expire" -3 [WRITE FAST] [KEYSPACE] "1.0.0" .keys(&[one(1, UPDATE)])
        => "key seconds [NX | XX | GT | LT]", "Makes a key end after so many seconds";
    Expireat "expireat" -3 [WRITE FAST] [KEYSPACE] "1.2.0" .keys(&[one(1, UPDATE)])
        => "key unix-time-seconds [NX | XX | GT | LT]",
        "Makes a key end at a Unix time in seconds";
    Expiretime "expiretime" 2 [READONLY FAST] [KEYSPACE] "7.0.0" .keys(&[one(1, READ)])
        => "key", "Tells when a key ends, in Unix seconds";
    Keys "keys" 2 [READONLY] [KEYSPACE DANGEROUS] "1.0.0" .spread(AllMasters, Merge::Concat)
        .tips(&[ALL_SHARDS, RANDOM_ORDER])
        => "pattern", "Lists all keys that match a pattern";
    Migrate "migrate" -6 [WRITE] [KEYSPACE DANGEROUS] "2.6.0"
        .keys(&[one(3, TAKE), after("KEYS", -2, Find::REST, TAKE_INCOMPLETE)])
        .parser(Parser::Migrate) .route(Proxy) .tips(&[RANDOM_OUTPUT])
        => "host port (key | \"\") destination-db timeout [COPY] [REPLACE] [[AUTH password] | \
            [AUTH2 username password]] [KEYS key...]",
        "Hands keys over to another server";
    Move "move" 3 [WRITE FAST] [KEYSPACE] "1.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key db", "Moves a key to another database";
    Object "object" -2 [] [] "2.2.3"
        => "", "Looks at how a value is stored";
    ObjectEncoding "object|encoding" 3 [READONLY] [KEYSPACE] "2.2.3" .keys(&[one(2, INSPECT)])
        .tips(&[RANDOM_OUTPUT])
        => "key", "Names the form in which a value is stored";
    ObjectFreq "object|freq" 3 [READONLY] [KEYSPACE] "4.0.0" .keys(&[one(2, INSPECT)])
        .tips(&[RANDOM_OUTPUT])
        => "key", "Reads a key's LFU counter";
    ObjectHelp "object|help" 2 [LOADING STALE] [KEYSPACE] "6.2.0" .route(Proxy)
        => "", "Lists the subcommands";
    ObjectIdletime "object|idletime" 3 [READONLY] [KEYSPACE] "2.2.3" .keys(&[one(2, INSPECT)])
        .tips(&[RANDOM_OUTPUT])
        => "key", "Tells how many seconds a key has gone unused";
    ObjectRefcount "object|refcount" 3 [READONLY] [KEYSPACE] "2.2.3" .keys(&[one(2, INSPECT)])
        .tips(&[RANDOM_OUTPUT])
        => "key", "Tells how many references a value has";
    Persist "persist" 2 [WRITE FAST] [KEYSPACE] "2.2.0" .keys(&[one(1, UPDATE)])
        => "key", "Takes away a key's expiry";
    Pexpire "pexpire" -3 [WRITE FAST] [KEYSPACE] "2.6.0" .keys(&[one(1, UPDATE)])
        => "key milliseconds [NX | XX | GT | LT]", "Makes a key end after so many milliseconds";
    Pexpireat "pexpireat" -3 [WRITE FAST] [KEYSPACE] "2.6.0" .keys(&[one(1, UPDATE)])
        => "key unix-time-milliseconds [NX | XX | GT | LT]",
        "Makes a key end at a Unix time in milliseconds";
    Pexpiretime "pexpiretime" 2 [READONLY FAST] [KEYSPACE] "7.0.0" .keys(&[one(1, READ)])
        => "key", "Tells when a key ends, in Unix milliseconds";
    Pttl "pttl" 2 [READONLY FAST] [KEYSPACE] "2.6.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_OUTPUT])
        => "key", "Tells how many milliseconds a key has left";
    Randomkey "randomkey" 1 [READONLY] [KEYSPACE] "1.0.0" .spread(AllMasters, Merge::Special)
        .tips(&[ALL_SHARDS, SPECIAL_RESPONSE, RANDOM_OUTPUT])
        => "", "Picks a key at random";
    Rename "rename" 3 [WRITE] [KEYSPACE] "1.0.0" .keys(&[one(1, TAKE), one(2, OVERWRITE)])
        => "key newkey", "Gives a key a new name, replacing any key of that name";
    Renamenx "renamenx" 3 [WRITE FAST] [KEYSPACE] "1.0.0" .keys(&[one(1, TAKE), one(2, CREATE)])
        => "key newkey", "Gives a key a new name, provided the name is free";
    Restore "restore" -4 [WRITE DENYOOM] [KEYSPACE DANGEROUS] "2.6.0" .keys(&[one(1, OVERWRITE)])
        => "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
        "Makes a key from what DUMP gave";
    Scan "scan" -2 [READONLY] [KEYSPACE] "2.8.0" .route(Proxy)
        .tips(&[RANDOM_OUTPUT, SPECIAL_REQUEST, SPECIAL_RESPONSE])
        => "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Walks the keys, a few at a call";
    Sort "sort" -2 [WRITE DENYOOM] [SET SORTEDSET LIST DANGEROUS] "1.0.0"
        .keys(&[one(1, READ), unknown(READ), unknown(OVERWRITE)]) .parser(Parser::Sort)
        => "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA] [STORE \
            destination-key]",
        "Orders the items of a list, set or sorted set";
    SortRo "sort_ro" -2 [READONLY] [SET SORTEDSET LIST DANGEROUS] "7.0.0"
        .keys(&[one(1, READ), unknown(READ)])
        => "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA]",
        "SORT without STORE";
    Touch "touch" -2 [READONLY FAST] [KEYSPACE] "3.2.1" .keys(&[rest(1, INSPECT)])
        .spread(Split, Merge::Sum) .tips(&[MULTI_SHARD, AGG_SUM])
        => "key...", "Marks keys as just used";
    Ttl "ttl" 2 [READONLY FAST] [KEYSPACE] "1.0.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_OUTPUT])
        => "key", "Tells how many seconds a key has left";
    Type "type" 2 [READONLY FAST] [KEYSPACE] "1.0.0" .keys(&[one(1, INSPECT)])
        => "key", "Names the type of a key's value";
    Unlink "unlink" -2 [WRITE FAST] [KEYSPACE] "4.0.0" .keys(&[rest(1, REMOVE)])
        .spread(Split, Merge::Sum) .tips(&[MULTI_SHARD, AGG_SUM])
        => "key...", "Deletes keys and frees them in the background";
    Wait "wait" 3 [] [CONNECTION] "3.0.0" .route(Proxy) .tips(&[ALL_SHARDS, AGG_MIN])
        => "numreplicas timeout", "Waits until replicas have this connection's writes";
    Waitaof "waitaof" 4 [NOSCRIPT] [CONNECTION] "7.2.0" .route(Proxy) .tips(&[ALL_SHARDS, AGG_MIN])
        => "numlocal numreplicas timeout",
        "Waits until this connection's writes are on disk, here or on replicas";
};
