//! Commands on sorted sets.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { SortedSet:
    Bzmpop "bzmpop" -5 [WRITE BLOCKING] [SORTEDSET] "7.0.0" .keys(&[counted(2, TAKE)])
        => "timeout numkeys key... (MIN | MAX) [COUNT count]", "ZMPOP that waits for a member";
    Bzpopmax "bzpopmax" -3 [WRITE BLOCKING FAST] [SORTEDSET] "5.0.0" .keys(&[range(1, -2, 1, TAKE)])
        => "key... timeout",
        "Takes the highest member of the first sorted set that has one, waiting if none does";
    Bzpopmin "bzpopmin" -3 [WRITE BLOCKING FAST] [SORTEDSET] "5.0.0" .keys(&[range(1, -2, 1, TAKE)])
        => "key... timeout",
        "Takes the lowest member of the first sorted set that has one, waiting if none does";
    Zadd "zadd" -4 [WRITE DENYOOM FAST] [SORTEDSET] "1.2.0" .keys(&[one(1, UPDATE)])
        => "key [NX | XX] [GT | LT] [CH] [INCR] (score member)...",
        "Adds members or changes their scores";
    Zcard "zcard" 2 [READONLY FAST] [SORTEDSET] "1.2.0" .keys(&[one(1, INSPECT)])
        => "key", "Counts the members";
    Zcount "zcount" 4 [READONLY FAST] [SORTEDSET] "2.0.0" .keys(&[one(1, READ)])
        => "key min max", "Counts the members between two scores";
    Zdiff "zdiff" -3 [READONLY] [SORTEDSET] "6.2.0" .keys(&[counted(1, READ)])
        => "numkeys key... [WITHSCORES]",
        "Lists what the first sorted set has and the others lack";
    Zdiffstore "zdiffstore" -4 [WRITE DENYOOM] [SORTEDSET] "6.2.0"
        .keys(&[one(1, OVERWRITE), counted(2, READ)])
        => "destination-key numkeys key...", "Stores the result of ZDIFF";
    Zincrby "zincrby" 4 [WRITE DENYOOM FAST] [SORTEDSET] "1.2.0" .keys(&[one(1, READ_UPDATE)])
        => "key increment member", "Adds an amount to a member's score";
    Zinter "zinter" -3 [READONLY] [SORTEDSET] "6.2.0" .keys(&[counted(1, READ)])
        => "numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]",
        "Lists what all the sorted sets have, with scores combined";
    Zintercard "zintercard" -3 [READONLY] [SORTEDSET] "7.0.0" .keys(&[counted(1, READ)])
        => "numkeys key... [LIMIT limit]", "Counts what all the sorted sets have";
    Zinterstore "zinterstore" -4 [WRITE DENYOOM] [SORTEDSET] "2.0.0"
        .keys(&[one(1, OVERWRITE), counted(2, READ)])
        => "destination-key numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)]",
        "Stores the result of ZINTER";
    Zlexcount "zlexcount" 4 [READONLY FAST] [SORTEDSET] "2.8.9" .keys(&[one(1, READ)])
        => "key min max", "Counts the members between two names";
    Zmpop "zmpop" -4 [WRITE] [SORTEDSET] "7.0.0" .keys(&[counted(1, TAKE)])
        => "numkeys key... (MIN | MAX) [COUNT count]",
        "Takes the lowest or highest members of the first sorted set that has any";
    Zmscore "zmscore" -3 [READONLY FAST] [SORTEDSET] "6.2.0" .keys(&[one(1, READ)])
        => "key member...", "Reads the scores of several members";
    Zpopmax "zpopmax" -2 [WRITE FAST] [SORTEDSET] "5.0.0" .keys(&[one(1, TAKE)])
        => "key [count]", "Takes out the highest members";
    Zpopmin "zpopmin" -2 [WRITE FAST] [SORTEDSET] "5.0.0" .keys(&[one(1, TAKE)])
        => "key [count]", "Takes out the lowest members";
    Zrandmember "zrandmember" -2 [READONLY] [SORTEDSET] "6.2.0" .keys(&[one(1, READ)])
        .tips(&[RANDOM_OUTPUT])
        => "key [count [WITHSCORES]]", "Picks members at random";
    Zrange "zrange" -4 [READONLY] [SORTEDSET] "1.2.0" .keys(&[one(1, READ)])
        => "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
        "Reads the members between two ranks, scores or names";
    Zrangebylex "zrangebylex" -4 [READONLY] [SORTEDSET] "2.8.9" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key min max [LIMIT offset count]", "Reads the members between two names";
    Zrangebyscore "zrangebyscore" -4 [READONLY] [SORTEDSET] "1.0.5" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key min max [WITHSCORES] [LIMIT offset count]", "Reads the members between two scores";
    Zrangestore "zrangestore" -5 [WRITE DENYOOM] [SORTEDSET] "6.2.0"
        .keys(&[one(1, OVERWRITE), one(2, READ)])
        => "destination-key source-key min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
        "Stores the result of ZRANGE";
    Zrank "zrank" -3 [READONLY FAST] [SORTEDSET] "2.0.0" .keys(&[one(1, READ)])
        => "key member [WITHSCORE]", "Tells a member's position from the lowest";
    Zrem "zrem" -3 [WRITE FAST] [SORTEDSET] "1.2.0" .keys(&[one(1, DELETE)])
        => "key member...", "Deletes members";
    Zremrangebylex "zremrangebylex" 4 [WRITE] [SORTEDSET] "2.8.9" .keys(&[one(1, DELETE)])
        => "key min max", "Deletes the members between two names";
    Zremrangebyrank "zremrangebyrank" 4 [WRITE] [SORTEDSET] "2.0.0" .keys(&[one(1, DELETE)])
        => "key start stop", "Deletes the members between two ranks";
    Zremrangebyscore "zremrangebyscore" 4 [WRITE] [SORTEDSET] "1.2.0" .keys(&[one(1, DELETE)])
        => "key min max", "Deletes the members between two scores";
    Zrevrange "zrevrange" -4 [READONLY] [SORTEDSET] "1.2.0" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key start stop [WITHSCORES]", "Reads the members between two ranks, highest first";
    Zrevrangebylex "zrevrangebylex" -4 [READONLY] [SORTEDSET] "2.8.9" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key max min [LIMIT offset count]", "Reads the members between two names, last first";
    Zrevrangebyscore "zrevrangebyscore" -4 [READONLY] [SORTEDSET] "2.2.0" .keys(&[one(1, READ)])
        .deprecated("6.2.0")
        => "key max min [WITHSCORES] [LIMIT offset count]",
        "Reads the members between two scores, highest first";
    Zrevrank "zrevrank" -3 [READONLY FAST] [SORTEDSET] "2.0.0" .keys(&[one(1, READ)])
        => "key member [WITHSCORE]", "Tells a member's position from the highest";
    Zscan "zscan" -3 [READONLY] [SORTEDSET] "2.8.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_OUTPUT])
        => "key cursor [MATCH pattern] [COUNT count]",
        "Walks the members and scores, a few at a call";
    Zscore "zscore" 3 [READONLY FAST] [SORTEDSET] "1.2.0" .keys(&[one(1, READ)])
        => "key member", "Reads a member's score";
    Zunion "zunion" -3 [READONLY] [SORTEDSET] "6.2.0" .keys(&[counted(1, READ)])
        => "numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]",
        "Lists what any of the sorted sets has, with scores combined";
    Zunionstore "zunionstore" -4 [WRITE DENYOOM] [SORTEDSET] "2.0.0"
        .keys(&[one(1, OVERWRITE), counted(2, READ)])
        => "destination-key numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)]",
        "Stores the result of ZUNION";
};
