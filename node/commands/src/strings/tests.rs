use crate::testing::Fixture;

#[test]
fn set_obeys_its_conditions_and_gives_back_the_old_value() {
    let mut redis = Fixture::new();
    assert_eq!(redis.run("SET k a XX"), "nil");
    assert_eq!(redis.run("SET k a NX GET"), "nil");
    assert_eq!(redis.run("SET k b NX GET"), "a");
    assert_eq!(redis.run("SET k c xx get"), "a");
    assert_eq!(redis.run("MSETNX j 1 k 2"), "0");
    assert_eq!(redis.run("MGET j k"), "[nil, c]");
    for options in ["NX XX", "EX 1 PX 1", "KEEPTTL EX x", "EX", "PERSIST"] {
        assert_eq!(redis.run(&format!("SET k v {options}")), "-ERR syntax error");
    }
    for amount in ["0", "-1", "9223372036854775"] {
        let reply = redis.run(&format!("SETEX k {amount} v"));
        assert_eq!(reply, "-ERR invalid expire time in 'setex' command");
    }
}

#[test]
fn replicas_get_absolute_times_and_finished_sums() {
    let mut redis = Fixture::new();
    for line in ["SET k 1 NX EX 5", "INCRBYFLOAT k 0.1", "GETEX k PX 7", "GETEX k PERSIST"] {
        redis.run(line);
    }
    assert_eq!(redis.run("GETEX k PERSIST"), "1.1");
    assert_eq!(redis.run("GETDEL k"), "1.1");
    assert_eq!(
        redis.log(),
        ["SET k 1 PXAT 1005000", "SET k 1.1 KEEPTTL", "PEXPIREAT k 1000007", "PERSIST k", "DEL k"]
    );
    let events = ["set k", "expire k", "incrbyfloat k", "expire k", "persist k", "del k"];
    assert_eq!(redis.events(), events);
}

#[test]
fn a_string_set_to_end_in_the_past_is_gone_at_once() {
    let mut redis = Fixture::new();
    assert_eq!(redis.run("SET k v PXAT 1"), "OK");
    assert_eq!(redis.run("DBSIZE"), "0");
    assert_eq!(redis.log(), ["SET k v PXAT 1", "DEL k"]);
}

#[test]
fn counters_keep_their_expiry_and_refuse_to_overflow() {
    let mut redis = Fixture::new();
    redis.run("SET k 9223372036854775806 EX 9");
    assert_eq!(redis.run("INCR k"), "9223372036854775807");
    assert_eq!(redis.run("INCR k"), "-ERR increment or decrement would overflow");
    assert_eq!(redis.run("DECRBY j -9223372036854775808"), "-ERR decrement would overflow");
    assert_eq!(redis.run("TTL k"), "9");
    redis.run("SET k \"\"");
    assert_eq!(redis.run("DECR k"), "-ERR value is not an integer or out of range");
}

#[test]
fn ranges_are_clamped_and_writes_pad_with_zeros() {
    let mut redis = Fixture::new();
    assert_eq!(redis.run("SETRANGE k 5 \"\""), "0");
    assert_eq!(redis.run("EXISTS k"), "0");
    assert_eq!(redis.run("SETRANGE k 1 bc"), "3");
    assert_eq!(redis.run("APPEND k d"), "4");
    assert_eq!(redis.run("GETRANGE k -100 9223372036854775807"), "\0bcd");
    assert_eq!(redis.run("GETRANGE k -3 -2"), "bc");
    assert_eq!(redis.run("GETRANGE k -8 -9"), "");
    assert!(redis.run("SETRANGE k 9223372036854775807 x").contains("maximum allowed size"));
}

#[test]
fn lcs_gives_the_text_its_length_or_its_parts() {
    let mut redis = Fixture::new();
    redis.run("MSET a slotmesh b lotsofmess");
    assert_eq!(redis.run("LCS a b"), "lotmes");
    assert_eq!(redis.run("LCS a none LEN"), "0");
    assert_eq!(
        redis.run("LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN"),
        "[matches, [[[4, 6], [6, 8], 3], [[1, 3], [0, 2], 3]], len, 6]"
    );
}

#[test]
fn a_long_string_that_grows_by_a_byte_gains_an_eighth_of_room() {
    let mut db = Fixture::new();
    db.run("SETRANGE k 16000000 x");
    db.run("APPEND k y");
    let bytes = db.data.keyspace().iter(0).next().unwrap().memory_bytes();
    assert!((18_000_000..18_100_000).contains(&bytes), "{bytes}");
}
