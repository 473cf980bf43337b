use crate::testing::Fixture;

#[test]
fn indexes_count_from_either_end() {
    let mut db = Fixture::new();
    db.run("RPUSH l c d");
    assert_eq!(db.run("LPUSH l b a"), "4");
    assert_eq!(db.run("LRANGE l -3 9223372036854775807"), "[b, c, d]");
    assert_eq!(db.run("LRANGE l -9223372036854775808 -5"), "[]");
    assert_eq!(db.run("LINDEX l -1"), "d");
    assert_eq!(db.run("LSET l -5 x"), "-ERR index out of range");
    assert_eq!(db.run("LINSERT l AFTER b x"), "5");
    assert_eq!(db.run("LTRIM l 1 -2"), "OK");
    assert_eq!(db.run("RPOP l 9"), "[c, x, b]");
    assert_eq!(db.run("RPOP l 9"), "nil-array");
    assert_eq!(db.run("LPUSHX l a"), "0");
}

#[test]
fn searches_start_from_the_end_that_the_sign_names() {
    let mut db = Fixture::new();
    db.run("RPUSH l a b a a c a");
    assert_eq!(db.run("LPOS l a RANK -2 COUNT 0"), "[3, 2, 0]");
    assert_eq!(db.run("LPOS l c MAXLEN 4"), "nil");
    assert_eq!(db.run("LREM l -3 a"), "3");
    assert_eq!(db.run("LRANGE l 0 -1"), "[a, b, c]");
}

#[test]
fn a_move_loses_nothing_to_a_wrong_type_or_to_itself() {
    let mut db = Fixture::new();
    db.run("RPUSH l a");
    db.run("HSET h f v");
    db.events();
    assert!(db.run("LMOVE l h LEFT LEFT").starts_with("-WRONGTYPE"));
    assert_eq!(db.run("RPOPLPUSH l l"), "a");
    assert_eq!(db.run("LMOVE l m LEFT RIGHT"), "a");
    assert_eq!(db.events(), ["lpush l", "rpop l", "rpush m", "lpop l", "del l"]);
}

#[test]
fn blocking_commands_wait_or_are_replicated_as_plain_ones() {
    let mut db = Fixture::new();
    assert_eq!(db.run("BLPOP k l 1.5"), "nil-array");
    let wait = db.wait.take().unwrap();
    assert_eq!((wait.keys.argv().len(), wait.timeout_ms), (2, Some(1500)));
    assert_eq!(db.run("BLMOVE l m LEFT LEFT 0"), "nil");
    assert_eq!(db.wait.take().unwrap().timeout_ms, None);
    db.run("RPUSH l a b c d");
    db.log();
    assert_eq!(db.run("BRPOP k l 0"), "[l, d]");
    assert_eq!(db.run("BLMOVE l m LEFT LEFT 0"), "a");
    assert_eq!(db.run("BLMPOP 0 2 k l LEFT COUNT 5"), "[l, [b, c]]");
    assert_eq!(db.log(), ["RPOP l", "LMOVE l m LEFT LEFT", "LPOP l 2"]);
}
