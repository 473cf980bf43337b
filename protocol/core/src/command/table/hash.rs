//! Commands on hashes.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Hash:
    Hdel "hdel" -3 [WRITE FAST] [HASH] "2.0.0" .keys(&[one(1, DELETE)])
        => "key field...", "Deletes fields";
    Hexists "hexists" 3 [READONLY FAST] [HASH] "2.0.0" .keys(&[one(1, INSPECT)])
        => "key field", "Tells whether a field exists";
    Hexpire "hexpire" -6 [WRITE FAST] [HASH] "7.4.0" .keys(&[one(1, UPDATE)])
        => "key seconds [NX | XX | GT | LT] FIELDS numfields field...",
        "Makes fields end after so many seconds";
    Hexpireat "hexpireat" -6 [WRITE FAST] [HASH] "7.4.0" .keys(&[one(1, UPDATE)])
        => "key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field...",
        "Makes fields end at a Unix time in seconds";
    Hexpiretime "hexpiretime" -5 [READONLY FAST] [HASH] "7.4.0" .keys(&[one(1, READ)])
        => "key FIELDS numfields field...", "Tells when fields end, in Unix seconds";
    Hget "hget" 3 [READONLY FAST] [HASH] "2.0.0" .keys(&[one(1, READ)])
        => "key field", "Reads a field";
    Hgetall "hgetall" 2 [READONLY] [HASH] "2.0.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key", "Reads every field with its value";
    Hgetdel "hgetdel" -5 [WRITE FAST] [HASH] "8.0.0" .keys(&[one(1, TAKE)])
        => "key FIELDS numfields field...", "Reads fields and deletes them";
    Hgetex "hgetex" -5 [WRITE FAST] [HASH] "8.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
            PXAT unix-time-milliseconds | PERSIST] FIELDS numfields field...",
        "Reads fields and changes their expiry";
    Hincrby "hincrby" 4 [WRITE DENYOOM FAST] [HASH] "2.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key field increment", "Adds an amount to an integer field";
    Hincrbyfloat "hincrbyfloat" 4 [WRITE DENYOOM FAST] [HASH] "2.6.0" .keys(&[one(1, READ_UPDATE)])
        => "key field increment", "Adds a decimal amount to a field";
    Hkeys "hkeys" 2 [READONLY] [HASH] "2.0.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key", "Lists the fields";
    Hlen "hlen" 2 [READONLY FAST] [HASH] "2.0.0" .keys(&[one(1, INSPECT)])
        => "key", "Counts the fields";
    Hmget "hmget" -3 [READONLY FAST] [HASH] "2.0.0" .keys(&[one(1, READ)])
        => "key field...", "Reads several fields";
    Hmset "hmset" -4 [WRITE DENYOOM FAST] [HASH] "2.0.0" .keys(&[one(1, UPDATE)])
        .deprecated("4.0.0")
        => "key (field value)...", "Writes fields and answers OK";
    Hpersist "hpersist" -5 [WRITE FAST] [HASH] "7.4.0" .keys(&[one(1, UPDATE)])
        => "key FIELDS numfields field...", "Takes away the expiry of fields";
    Hpexpire "hpexpire" -6 [WRITE FAST] [HASH] "7.4.0" .keys(&[one(1, UPDATE)])
        => "key milliseconds [NX | XX | GT | LT] FIELDS numfields field...",
        "Makes fields end after so many milliseconds";
    Hpexpireat "hpexpireat" -6 [WRITE FAST] [HASH] "7.4.0" .keys(&[one(1, UPDATE)])
        => "key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field...",
        "Makes fields end at a Unix time in milliseconds";
    Hpexpiretime "hpexpiretime" -5 [READONLY FAST] [HASH] "7.4.0" .keys(&[one(1, READ)])
        => "key FIELDS numfields field...", "Tells when fields end, in Unix milliseconds";
    Hpttl "hpttl" -5 [READONLY FAST] [HASH] "7.4.0" .keys(&[one(1, READ)])
        => "key FIELDS numfields field...", "Tells how many milliseconds fields have left";
    Hrandfield "hrandfield" -2 [READONLY] [HASH] "6.2.0" .keys(&[one(1, READ)])
        .tips(&[RANDOM_OUTPUT])
        => "key [count [WITHVALUES]]", "Picks fields at random";
    Hscan "hscan" -3 [READONLY] [HASH] "2.8.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_OUTPUT])
        => "key cursor [MATCH pattern] [COUNT count]", "Walks the fields, a few at a call";
    Hset "hset" -4 [WRITE DENYOOM FAST] [HASH] "2.0.0" .keys(&[one(1, UPDATE)])
        => "key (field value)...", "Writes fields and counts the new ones";
    Hsetex "hsetex" -6 [WRITE DENYOOM FAST] [HASH] "8.0.0" .keys(&[one(1, INSERT)])
        => "key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
            PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields (field value)...",
        "Writes fields with an expiry";
    Hsetnx "hsetnx" 4 [WRITE DENYOOM FAST] [HASH] "2.0.0" .keys(&[one(1, INSERT)])
        => "key field value", "Writes a field unless it exists";
    Hstrlen "hstrlen" 3 [READONLY FAST] [HASH] "3.2.0" .keys(&[one(1, INSPECT)])
        => "key field", "Counts the bytes of a field's value";
    Httl "httl" -5 [READONLY FAST] [HASH] "7.4.0" .keys(&[one(1, READ)])
        => "key FIELDS numfields field...", "Tells how many seconds fields have left";
    Hvals "hvals" 2 [READONLY] [HASH] "2.0.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key", "Lists the values";
};
