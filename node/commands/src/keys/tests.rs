use crate::UsagePolicy;
use crate::testing::Fixture;

#[test]
fn an_expiry_is_set_only_when_its_conditions_hold() {
    let mut redis = Fixture::new();
    redis.run("SET k v");
    for (options, applied) in
        [("9 XX", 0), ("9 GT", 0), ("9 LT", 1), ("5 NX", 0), ("9 GT", 0), ("10 XX GT", 1)]
    {
        assert_eq!(redis.run(&format!("EXPIRE k {options}")), applied.to_string(), "{options}");
    }
    redis.now_ms += 400;
    let readings = ["TTL k", "PTTL k", "EXPIRETIME k", "TTL none"].map(|line| redis.run(line));
    assert_eq!(readings, ["10", "9600", "1010", "-2"]);
    assert_eq!(redis.run("EXPIRE k x y"), "-ERR Unsupported option y");
    assert!(
        redis.run("PEXPIRE k 9223372036854775807").contains("invalid expire time in 'pexpire'")
    );
    assert_eq!(redis.run("EXPIRE k -1"), "1");
    assert_eq!(redis.log()[1..], ["PEXPIREAT k 1009000", "PEXPIREAT k 1010000", "DEL k"]);
}

#[test]
fn a_key_keeps_its_expiry_when_renamed_moved_or_copied() {
    let mut redis = Fixture::new();
    redis.run("SET a v EX 7");
    redis.run("SET taken v");
    redis.events();
    assert_eq!(redis.run("RENAMENX a taken"), "0");
    assert_eq!(redis.run("RENAME a a"), "OK");
    assert_eq!(redis.run("RENAME a b"), "OK");
    assert_eq!(redis.run("RENAME a b"), "-ERR no such key");
    assert_eq!(redis.run("COPY b taken"), "0");
    assert_eq!(redis.run("COPY b c DB 1"), "1");
    assert_eq!(redis.run("MOVE b 16"), "-ERR DB index is out of range");
    assert_eq!(redis.run("MOVE b 1"), "1");
    let events = ["rename_from a", "rename_to b", "copy_to c", "move_from b", "move_to b"];
    assert_eq!(redis.events(), events);
    assert_eq!(redis.run("SWAPDB 0 1"), "OK");
    assert_eq!([redis.run("TTL b"), redis.run("TTL c"), redis.run("TTL taken")], ["7", "7", "-2"]);
}

#[test]
fn walks_find_every_live_key_and_no_expired_one() {
    let mut redis = Fixture::new();
    for number in 0..300 {
        redis.run(&format!("SET k{number} v PX {}", if number == 7 { 99 } else { 1 }));
    }
    redis.now_ms += 2;
    assert_eq!(redis.run("RANDOMKEY"), "k7");
    assert_eq!(redis.run("SCAN 0 COUNT 1000 TYPE STRING"), "[0, [k7]]");
    assert_eq!(redis.run("SCAN 0 COUNT 1000 MATCH j*"), "[0, []]");
    assert_eq!(redis.run("KEYS k?"), "[k7]");
    assert_eq!(redis.run("SCAN x"), "-ERR invalid cursor");
    assert_eq!(redis.run("FLUSHDB SYNC ASYNC"), "-ERR syntax error");
    assert_eq!(redis.run("FLUSHALL async"), "OK");
    assert_eq!(redis.run("RANDOMKEY"), "nil");
}

#[test]
fn looking_at_a_key_is_not_a_use_but_touching_it_is() {
    let mut redis = Fixture::new();
    redis.run("SET k 12");
    redis.now_ms += 5000;
    let answers = ["EXISTS k k j", "TYPE k", "OBJECT ENCODING k", "OBJECT IDLETIME k"];
    assert_eq!(answers.map(|line| redis.run(line)), ["2", "string", "int", "5"]);
    assert_eq!(redis.run("TOUCH k j"), "1");
    assert_eq!(redis.run("OBJECT IDLETIME k"), "0");
    assert_eq!(redis.run("UNLINK k k j"), "1");
}

#[test]
fn a_renamed_key_keeps_its_count_of_uses() {
    let mut redis = Fixture::new();
    redis.data.rules.usage = UsagePolicy::Frequency { log_factor: 0, decay_minutes: 1 };
    for line in ["SET a v", "GET a", "GET a", "RENAME a b"] {
        redis.run(line);
    }
    assert_eq!(redis.run("OBJECT FREQ b"), "8");
}
