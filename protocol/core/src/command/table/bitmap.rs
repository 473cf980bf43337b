//! Commands on bitmaps.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Bitmap:
    Bitcount "bitcount" -2 [READONLY] [BITMAP] "2.6.0" .keys(&[one(1, READ)])
        => "key [start end [BYTE | BIT]]", "Counts the one bits of a string";
    Bitfield "bitfield" -2 [WRITE DENYOOM] [BITMAP] "3.2.0" .keys(&[one(1, VARIABLE)])
        .parser(Parser::Bitfield)
        => "key [(GET encoding offset | [OVERFLOW (WRAP | SAT | FAIL)] (SET encoding offset \
            value | INCRBY encoding offset increment))...]",
        "Reads, writes and adds to integers of any width inside a string";
    BitfieldRo "bitfield_ro" -2 [READONLY FAST] [BITMAP] "6.0.0" .keys(&[one(1, READ)])
        => "key [GET encoding offset]...", "Reads integers of any width inside a string";
    Bitop "bitop" -4 [WRITE DENYOOM] [BITMAP] "2.6.0" .keys(&[one(2, OVERWRITE), rest(3, READ)])
        => "(AND | OR | XOR | NOT) destination-key key...",
        "Combines strings bit by bit into a key";
    Bitpos "bitpos" -3 [READONLY] [BITMAP] "2.8.7" .keys(&[one(1, READ)])
        => "key bit [start [end [BYTE | BIT]]]", "Finds the first one or zero bit";
    Getbit "getbit" 3 [READONLY FAST] [BITMAP] "2.2.0" .keys(&[one(1, READ)])
        => "key offset", "Reads one bit";
    Setbit "setbit" 4 [WRITE DENYOOM] [BITMAP] "2.2.0" .keys(&[one(1, READ_UPDATE)])
        => "key offset value", "Writes one bit and gives back the old one";
};
