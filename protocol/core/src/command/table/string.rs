//! Commands on strings.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { String:
    Append "append" 3 [WRITE DENYOOM FAST] [STRING] "2.0.0" .keys(&[one(1, INSERT)])
        => "key value", "Adds bytes to the end of a string";
    Decr "decr" 2 [WRITE DENYOOM FAST] [STRING] "1.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key", "Subtracts one from an integer";
    Decrby "decrby" 3 [WRITE DENYOOM FAST] [STRING] "1.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key decrement", "Subtracts an amount from an integer";
    Get "get" 2 [READONLY FAST] [STRING] "1.0.0" .keys(&[one(1, READ)])
        => "key", "Reads a string";
    Getdel "getdel" 2 [WRITE FAST] [STRING] "6.2.0" .keys(&[one(1, TAKE)])
        => "key", "Reads a string and deletes its key";
    Getex "getex" -2 [WRITE FAST] [STRING] "6.2.0" .keys(&[one(1, READ_UPDATE)])
        => "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT \
            unix-time-milliseconds | PERSIST]",
        "Reads a string and changes its expiry";
    Getrange "getrange" 4 [READONLY] [STRING] "2.4.0" .keys(&[one(1, READ)])
        => "key start end", "Reads part of a string";
    Getset "getset" 3 [WRITE DENYOOM FAST] [STRING] "1.0.0" .keys(&[one(1, READ_UPDATE)])
        .deprecated("6.2.0")
        => "key value", "Replaces a string and gives back the old one";
    Incr "incr" 2 [WRITE DENYOOM FAST] [STRING] "1.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key", "Adds one to an integer";
    Incrby "incrby" 3 [WRITE DENYOOM FAST] [STRING] "1.0.0" .keys(&[one(1, READ_UPDATE)])
        => "key increment", "Adds an amount to an integer";
    Incrbyfloat "incrbyfloat" 3 [WRITE DENYOOM FAST] [STRING] "2.6.0" .keys(&[one(1, READ_UPDATE)])
        => "key increment", "Adds a decimal amount to a number";
    Lcs "lcs" -3 [READONLY] [STRING] "7.0.0" .keys(&[range(1, 1, 1, READ)])
        => "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share";
    Mget "mget" -2 [READONLY FAST] [STRING] "1.0.0" .keys(&[rest(1, READ)])
        .spread(Split, Merge::ByKey) .tips(&[MULTI_SHARD])
        => "key...", "Reads several strings";
    Mset "mset" -3 [WRITE DENYOOM] [STRING] "1.0.1" .keys(&[range(1, -1, 2, OVERWRITE)])
        .spread(Split, Merge::AllOk) .tips(&[MULTI_SHARD, ALL_SUCCEEDED])
        => "(key value)...", "Writes several strings";
    Msetnx "msetnx" -3 [WRITE DENYOOM] [STRING] "1.0.1" .keys(&[range(1, -1, 2, CREATE)])
        => "(key value)...", "Writes several strings, provided none of the keys exists";
    Psetex "psetex" 4 [WRITE DENYOOM] [STRING] "2.6.0" .keys(&[one(1, OVERWRITE)])
        => "key milliseconds value", "Writes a string that lasts so many milliseconds";
    Set "set" -3 [WRITE DENYOOM] [STRING] "1.0.0" .keys(&[one(1, VARIABLE)]) .parser(Parser::Set)
        => "key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
            PXAT unix-time-milliseconds | KEEPTTL]",
        "Writes a string, over a value of any type";
    Setex "setex" 4 [WRITE DENYOOM] [STRING] "2.0.0" .keys(&[one(1, OVERWRITE)])
        => "key seconds value", "Writes a string that lasts so many seconds";
    Setnx "setnx" 3 [WRITE DENYOOM FAST] [STRING] "1.0.0" .keys(&[one(1, CREATE)])
        => "key value", "Writes a string unless the key exists";
    Setrange "setrange" 4 [WRITE DENYOOM] [STRING] "2.2.0" .keys(&[one(1, UPDATE)])
        => "key offset value", "Writes over part of a string, padding with zeros";
    Strlen "strlen" 2 [READONLY FAST] [STRING] "2.2.0" .keys(&[one(1, INSPECT)])
        => "key", "Counts the bytes of a string";
    Substr "substr" 4 [READONLY] [STRING] "1.0.0" .keys(&[one(1, READ)]) .deprecated("2.0.0")
        => "key start end", "The old name of GETRANGE";
};
