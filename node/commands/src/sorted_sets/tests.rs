use slotmesh_core::resp::Protocol;

use crate::testing::Fixture;

/// Runs a test on a packed set `z` and on a large one.
fn in_both_forms(contents: &str, test: impl Fn(&mut Fixture)) {
    for packed_entries in [128, 0] {
        let mut db = Fixture::new();
        db.data.rules.packing.sorted_set_entries = packed_entries;
        db.run(&format!("ZADD z {contents}"));
        db.log();
        db.events();
        test(&mut db);
    }
}

#[test]
fn zadd_obeys_its_conditions() {
    in_both_forms("1 a inf b", |db| {
        assert_eq!(db.run("ZADD z GT CH 0 a 5 c"), "1");
        assert_eq!(db.run("ZADD z XX CH 2 a 5 d"), "1");
        assert_eq!(db.run("ZADD z LT INCR 1 a"), "nil");
        assert_eq!(db.run("ZINCRBY z -inf b"), "-ERR resulting score is not a number (NaN)");
        assert_eq!(db.run("ZADD z 9 a x b"), "-ERR value is not a valid float");
        assert_eq!(db.run("ZMSCORE z a b d"), "[2, inf, nil]");
        assert_eq!(db.run("ZREVRANK z c WITHSCORE"), "[1, 5]");
        assert_eq!(db.events(), ["zadd z", "zadd z"]);
    });
}

#[test]
fn ranges_run_by_rank_and_score_from_either_end() {
    in_both_forms("1 a 2 b 2 c 3 d", |db| {
        assert_eq!(db.run("ZRANGE z 0 1 REV"), "[d, c]");
        assert_eq!(db.run("ZRANGEBYSCORE z (1 2 WITHSCORES"), "[b, 2, c, 2]");
        assert_eq!(db.run("ZREVRANGEBYSCORE z (3 -inf LIMIT 1 -1"), "[b, a]");
        assert_eq!(db.run("ZRANGE z 1 3 BYSCORE LIMIT -1 2"), "[]");
        assert_eq!(db.run("ZCOUNT z 3 1"), "0");
        assert_eq!(db.run("ZCOUNT z \"\" 1e999"), "4");
        assert_eq!(db.run("ZRANGESTORE z z 1 -1"), "3");
        assert_eq!(db.run("ZREMRANGEBYSCORE z -inf inf"), "3");
        assert_eq!(db.events(), ["zrangestore z", "zremrangebyscore z", "del z"]);
    });
}

#[test]
fn ranges_run_by_name() {
    in_both_forms("0 a 0 ab 0 b 0 \"\"", |db| {
        assert_eq!(db.run("ZRANGEBYLEX z (a [b"), "[ab, b]");
        assert_eq!(db.run("ZREVRANGEBYLEX z (b - LIMIT 0 2"), "[ab, a]");
        assert_eq!(db.run("ZLEXCOUNT z - +"), "4");
        assert_eq!(db.run("ZLEXCOUNT z a +"), "-ERR min or max not valid string range item");
    });
}

#[test]
fn sets_combine_with_weights_and_never_give_nan() {
    in_both_forms("1 a inf b", |db| {
        db.run("SADD s b c");
        assert_eq!(db.run("ZUNION 2 z s WEIGHTS 0 2 WITHSCORES"), "[a, 0, b, 2, c, 2]");
        assert_eq!(db.run("ZINTER 2 z z WEIGHTS 1 -1 WITHSCORES"), "[a, 0, b, 0]");
        assert_eq!(db.run("ZINTER 2 z s AGGREGATE MIN WITHSCORES"), "[b, 1]");
        assert_eq!(db.run("ZDIFFSTORE d 2 z s"), "1");
        assert_eq!(db.run("ZINTERCARD 3 z s"), "-ERR syntax error");
    });
}

#[test]
fn pops_have_a_layout_for_each_command_and_protocol() {
    in_both_forms("1 a 2 b 3 c 4 d 5 e", |db| {
        assert_eq!(db.run("ZMPOP 2 x z MAX"), "[z, [[e, 5]]]");
        db.protocol = Protocol::Resp3;
        assert_eq!(db.run("ZPOPMIN z"), "[a, 1.0]");
        assert_eq!(db.run("ZPOPMIN z 1"), "[[b, 2.0]]");
        assert_eq!(db.run("BZPOPMAX x z 0"), "[z, d, 4.0]");
        assert_eq!(db.log(), ["ZPOPMAX z 1", "ZPOPMIN z", "ZPOPMIN z 1", "ZPOPMAX z"]);
        assert_eq!(db.run("BZMPOP 2 1 x MIN"), "nil");
        assert_eq!(db.wait.take().unwrap().timeout_ms, Some(2000));
    });
}

#[test]
fn a_scan_of_a_large_set_writes_seventeen_digits() {
    let mut db = Fixture::new();
    db.data.rules.packing.sorted_set_entries = 0;
    for (score, text) in [
        ("0.1", "0.10000000000000001"),
        ("1e-5", "1.0000000000000001e-05"),
        ("1e17", "1e+17"),
        ("100", "100"),
        ("-inf", "-inf"),
    ] {
        db.run(&format!("ZADD z {score} a"));
        assert_eq!(db.run("ZSCAN z 0"), format!("[0, [a, {text}]]"));
    }
}

#[test]
fn only_a_large_result_keeps_negative_zero() {
    let mut db = Fixture::new();
    for (other, score) in [("b".to_string(), "0"), ("b".repeat(65), "-0")] {
        db.run(&format!("ZADD z 0 a -1 {other}"));
        db.run("ZUNIONSTORE d 1 z WEIGHTS -1");
        assert_eq!(db.run("ZSCORE d a"), score);
    }
}

#[test]
fn a_range_stored_from_a_negative_offset_is_replicated_as_a_deletion() {
    let mut node = Fixture::new();
    node.run("ZADD from 1 a");
    node.run("SET to old");
    node.log();
    for logged in [vec!["DEL to"], vec![]] {
        assert_eq!(node.run("ZRANGESTORE to from 0 9 BYSCORE LIMIT -1 1"), "0");
        assert_eq!(node.log(), logged);
    }
}

#[test]
fn a_range_of_names_among_mixed_scores_takes_no_other_name_and_is_replicated_by_rank() {
    let mut node = Fixture::new();
    for number in 0..5000 {
        node.run(&format!("ZADD rising {number} {number:05}"));
        node.run(&format!("ZADD mixed {} {number:05}", number % 3));
    }
    assert_eq!(node.run("ZLEXCOUNT rising [01000 [01200"), "201");
    node.log();
    node.run("ZRANGESTORE part rising [01200 [01000 BYLEX REV LIMIT 1 2");
    assert_eq!(node.log(), ["ZRANGESTORE part rising 1198 1199"]);

    let before = node.run("ZRANGEBYLEX mixed [01000 [01200");
    let names = Vec::from_iter(before.trim_matches(['[', ']']).split(", "));
    assert!(names.iter().all(|name| ("01000"..="01200").contains(name)), "{before}");
    let first: usize = node.run(&format!("ZRANK mixed {}", names[0])).parse().unwrap();
    assert_eq!(node.run("ZREMRANGEBYLEX mixed [01000 [01200"), names.len().to_string());
    assert_eq!(node.log(), [format!("ZREMRANGEBYRANK mixed {first} {}", first + names.len() - 1)]);
}
