//! Commands on sets.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Set:
    Sadd "sadd" -3 [WRITE DENYOOM FAST] [SET] "1.0.0" .keys(&[one(1, INSERT)])
        => "key member...", "Adds members";
    Scard "scard" 2 [READONLY FAST] [SET] "1.0.0" .keys(&[one(1, INSPECT)])
        => "key", "Counts the members";
    Sdiff "sdiff" -2 [READONLY] [SET] "1.0.0" .keys(&[rest(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key...", "Lists what the first set has and the others lack";
    Sdiffstore "sdiffstore" -3 [WRITE DENYOOM] [SET] "1.0.0"
        .keys(&[one(1, OVERWRITE), rest(2, READ)])
        => "destination-key key...", "Stores the result of SDIFF";
    Sinter "sinter" -2 [READONLY] [SET] "1.0.0" .keys(&[rest(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key...", "Lists what all the sets have";
    Sintercard "sintercard" -3 [READONLY] [SET] "7.0.0" .keys(&[counted(1, READ)])
        => "numkeys key... [LIMIT limit]", "Counts what all the sets have";
    Sinterstore "sinterstore" -3 [WRITE DENYOOM] [SET] "1.0.0"
        .keys(&[one(1, OVERWRITE), rest(2, READ)])
        => "destination-key key...", "Stores the result of SINTER";
    Sismember "sismember" 3 [READONLY FAST] [SET] "1.0.0" .keys(&[one(1, INSPECT)])
        => "key member", "Tells whether a set has a member";
    Smembers "smembers" 2 [READONLY] [SET] "1.0.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key", "Lists the members";
    Smismember "smismember" -3 [READONLY FAST] [SET] "6.2.0" .keys(&[one(1, READ)])
        => "key member...", "Tells which of several members a set has";
    Smove "smove" 4 [WRITE FAST] [SET] "1.0.0" .keys(&[one(1, TAKE), one(2, INSERT)])
        => "source-key destination-key member", "Moves a member to another set";
    Spop "spop" -2 [WRITE FAST] [SET] "1.0.0" .keys(&[one(1, TAKE)]) .tips(&[RANDOM_OUTPUT])
        => "key [count]", "Takes out members at random";
    Srandmember "srandmember" -2 [READONLY] [SET] "1.0.0" .keys(&[one(1, READ)])
        .tips(&[RANDOM_OUTPUT])
        => "key [count]", "Picks members at random";
    Srem "srem" -3 [WRITE FAST] [SET] "1.0.0" .keys(&[one(1, DELETE)])
        => "key member...", "Deletes members";
    Sscan "sscan" -3 [READONLY] [SET] "2.8.0" .keys(&[one(1, READ)]) .tips(&[RANDOM_OUTPUT])
        => "key cursor [MATCH pattern] [COUNT count]", "Walks the members, a few at a call";
    Sunion "sunion" -2 [READONLY] [SET] "1.0.0" .keys(&[rest(1, READ)]) .tips(&[RANDOM_ORDER])
        => "key...", "Lists what any of the sets has";
    Sunionstore "sunionstore" -3 [WRITE DENYOOM] [SET] "1.0.0"
        .keys(&[one(1, OVERWRITE), rest(2, READ)])
        => "destination-key key...", "Stores the result of SUNION";
};
