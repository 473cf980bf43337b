use std::collections::BTreeMap;

use crate::testing::Fixture;

fn members(reply: &str) -> Vec<&str> {
    reply.trim_matches(['[', ']']).split(", ").collect()
}

#[test]
fn sets_combine_and_an_empty_result_deletes_the_destination() {
    let mut db = Fixture::new();
    db.run("SADD a 3 1 2");
    db.run("SADD b 2 3 4");
    db.events();
    assert_eq!(db.run("SUNION a b"), "[1, 2, 3, 4]");
    assert_eq!(db.run("SDIFF a missing b"), "[1]");
    assert_eq!(db.run("SDIFF a x x x x x x x b"), "[1]");
    assert_eq!(db.run("SINTERCARD 2 a b LIMIT 1"), "1");
    assert_eq!(db.run("SINTERSTORE a a b"), "2");
    assert_eq!(db.run("SINTERSTORE a b missing"), "0");
    assert_eq!(db.events(), ["sinterstore a", "del a"]);
    db.run("HSET h f v");
    assert!(db.run("SINTER missing h").starts_with("-WRONGTYPE"));
    assert!(db.run("SMOVE b h 2").starts_with("-WRONGTYPE"));
    assert_eq!(db.run("SMISMEMBER b 2 02"), "[1, 0]");
}

#[test]
fn spop_is_replicated_as_what_it_removed() {
    let mut db = Fixture::new();
    db.run("SADD s a b c d e");
    db.log();
    let (one, two) = (db.run("SPOP s"), db.run("SPOP s 2"));
    assert_eq!(members(&db.run("SPOP s 9")).len(), 2);
    let two = members(&two).join(" ");
    assert_eq!(db.log(), [format!("SREM s {one}"), format!("SREM s {two}"), "DEL s".into()]);
    assert_eq!(db.events(), ["sadd s", "spop s", "spop s", "spop s", "del s"]);
}

#[test]
fn samples_are_fair_in_both_forms() {
    for (len, count) in [(20, 5), (20, -5), (200, 150), (200, -150)] {
        let mut db = Fixture::new();
        (0..len).for_each(|id| _ = db.run(&format!("SADD s m{id}")));
        let mut draws = BTreeMap::<String, i32>::new();
        for _ in 0..200 * len / i32::abs(count) {
            let reply = db.run(&format!("SRANDMEMBER s {count}"));
            let mut drawn = members(&reply);
            drawn.iter().for_each(|&member| *draws.entry(member.into()).or_default() += 1);
            drawn.sort();
            assert!(count < 0 || drawn.windows(2).all(|pair| pair[0] != pair[1]));
        }
        assert_eq!(draws.len(), len as usize);
        assert!(draws.values().all(|times| (130..270).contains(times)), "{draws:?}");
    }
}

#[test]
fn a_sample_with_repeats_is_bounded() {
    let mut db = Fixture::new();
    db.data.rules.max_reply_bytes = 1000;
    db.run(&format!("SADD s {}", "x".repeat(100)));
    for count in [-(1_i64 << 62), -100] {
        let refusal = "-ERR the reply would exceed max-combined-reply; ask for less at once";
        assert_eq!(db.run(&format!("SRANDMEMBER s {count}")), refusal);
    }
    assert_eq!(members(&db.run("SRANDMEMBER s 9223372036854775807")).len(), 1);
}

#[test]
fn a_key_that_is_named_again_changes_no_result() {
    let mut node = Fixture::new();
    node.run("SADD a 1 2");
    node.run("SADD b 2");
    let lines = ["SINTERCARD 4 a a b a", "SDIFF a b b", "SDIFF a b a a", "SUNIONSTORE c b b a"];
    assert_eq!(lines.map(|line| node.run(line)), ["1", "[1]", "[]", "2"]);
}
