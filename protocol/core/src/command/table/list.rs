//! Commands on lists.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { List:
    Blmove "blmove" 6 [WRITE DENYOOM BLOCKING] [LIST] "6.2.0" .keys(&[one(1, TAKE), one(2, INSERT)])
        => "source-key destination-key (LEFT | RIGHT) (LEFT | RIGHT) timeout",
        "LMOVE that waits for an item";
    Blmpop "blmpop" -5 [WRITE BLOCKING] [LIST] "7.0.0" .keys(&[counted(2, TAKE)])
        => "timeout numkeys key... (LEFT | RIGHT) [COUNT count]", "LMPOP that waits for an item";
    Blpop "blpop" -3 [WRITE BLOCKING] [LIST] "2.0.0" .keys(&[range(1, -2, 1, TAKE)])
        => "key... timeout", "Takes the head of the first list that has one, waiting if none does";
    Brpop "brpop" -3 [WRITE BLOCKING] [LIST] "2.0.0" .keys(&[range(1, -2, 1, TAKE)])
        => "key... timeout", "Takes the tail of the first list that has one, waiting if none does";
    Brpoplpush "brpoplpush" 4 [WRITE DENYOOM BLOCKING] [LIST] "2.2.0"
        .keys(&[one(1, TAKE), one(2, INSERT)]) .deprecated("6.2.0")
        => "source-key destination-key timeout", "RPOPLPUSH that waits for an item";
    Lindex "lindex" 3 [READONLY] [LIST] "1.0.0" .keys(&[one(1, READ)])
        => "key index", "Reads the item at a position";
    Linsert "linsert" 5 [WRITE DENYOOM] [LIST] "2.2.0" .keys(&[one(1, INSERT)])
        => "key (BEFORE | AFTER) pivot element", "Puts an item next to another";
    Llen "llen" 2 [READONLY FAST] [LIST] "1.0.0" .keys(&[one(1, INSPECT)])
        => "key", "Counts the items";
    Lmove "lmove" 5 [WRITE DENYOOM] [LIST] "6.2.0" .keys(&[one(1, TAKE), one(2, INSERT)])
        => "source-key destination-key (LEFT | RIGHT) (LEFT | RIGHT)",
        "Takes an item off one list and puts it on another";
    Lmpop "lmpop" -4 [WRITE] [LIST] "7.0.0" .keys(&[counted(1, TAKE)])
        => "numkeys key... (LEFT | RIGHT) [COUNT count]",
        "Takes items off the first list that has any";
    Lpop "lpop" -2 [WRITE FAST] [LIST] "1.0.0" .keys(&[one(1, TAKE)])
        => "key [count]", "Takes items off the head";
    Lpos "lpos" -3 [READONLY] [LIST] "6.0.6" .keys(&[one(1, READ)])
        => "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
        "Finds the positions of an item";
    Lpush "lpush" -3 [WRITE DENYOOM FAST] [LIST] "1.0.0" .keys(&[one(1, INSERT)])
        => "key element...", "Puts items at the head";
    Lpushx "lpushx" -3 [WRITE DENYOOM FAST] [LIST] "2.2.0" .keys(&[one(1, INSERT)])
        => "key element...", "Puts items at the head of a list that exists";
    Lrange "lrange" 4 [READONLY] [LIST] "1.0.0" .keys(&[one(1, READ)])
        => "key start stop", "Reads the items between two positions";
    Lrem "lrem" 4 [WRITE] [LIST] "1.0.0" .keys(&[one(1, DELETE)])
        => "key count element", "Deletes items equal to a given one";
    Lset "lset" 4 [WRITE DENYOOM] [LIST] "1.0.0" .keys(&[one(1, UPDATE)])
        => "key index element", "Replaces the item at a position";
    Ltrim "ltrim" 4 [WRITE] [LIST] "1.0.0" .keys(&[one(1, DELETE)])
        => "key start stop", "Keeps only the items between two positions";
    Rpop "rpop" -2 [WRITE FAST] [LIST] "1.0.0" .keys(&[one(1, TAKE)])
        => "key [count]", "Takes items off the tail";
    Rpoplpush "rpoplpush" 3 [WRITE DENYOOM] [LIST] "1.2.0" .keys(&[one(1, TAKE), one(2, INSERT)])
        .deprecated("6.2.0")
        => "source-key destination-key", "Moves the tail of one list to the head of another";
    Rpush "rpush" -3 [WRITE DENYOOM FAST] [LIST] "1.0.0" .keys(&[one(1, INSERT)])
        => "key element...", "Puts items at the tail";
    Rpushx "rpushx" -3 [WRITE DENYOOM FAST] [LIST] "2.2.0" .keys(&[one(1, INSERT)])
        => "key element...", "Puts items at the tail of a list that exists";
};
