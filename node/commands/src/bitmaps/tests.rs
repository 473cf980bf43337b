use crate::testing::Fixture;

#[test]
fn setting_a_bit_to_what_it_is_changes_nothing() {
    let mut redis = Fixture::new();
    let replies = ["SETBIT k 9 0", "SETBIT k 9 0", "SETBIT k 1 1", "SETBIT k 1 1", "GETBIT k 99"];
    assert_eq!(replies.map(|line| redis.run(line)), ["0", "0", "0", "1", "0"]);
    assert_eq!(redis.run("GET k"), "@\0");
    assert_eq!(redis.log(), ["SETBIT k 9 0", "SETBIT k 1 1"]);
    assert!(redis.run("SETBIT k 4294967296 1").contains("bit offset is not an integer"));
}

#[test]
fn counts_and_positions_agree_with_a_walk_over_the_bits() {
    let (mut redis, mut rng) = (Fixture::new(), fastrand::Rng::with_seed(1));
    let bits: Vec<bool> = (0..400).map(|offset| (offset > 200) != (rng.u8(..90) == 0)).collect();
    for (offset, bit) in bits.iter().enumerate() {
        redis.run(&format!("SETBIT k {offset} {}", u8::from(*bit)));
    }
    for _ in 0..500 {
        let (start, end, bit) = (rng.usize(..400), rng.usize(..400), rng.bool());
        let ones = (start..=end).filter(|offset| bits[*offset]).count();
        assert_eq!(redis.run(&format!("BITCOUNT k {start} {end} BIT")), ones.to_string());
        let found = (start..=end).find(|offset| bits[*offset] == bit).map_or(-1, |at| at as i64);
        let line = format!("BITPOS k {} {start} {end} BIT", u8::from(bit));
        assert_eq!(redis.run(&line), found.to_string());
    }
}

#[test]
fn zeros_follow_a_string_unless_the_search_has_an_end() {
    let mut redis = Fixture::new();
    redis.run("BITFIELD k SET i16 0 -1");
    let lines = ["BITPOS k 0", "BITPOS k 0 0 -1", "BITPOS k 0 2", "BITPOS none 0"];
    assert_eq!(lines.map(|line| redis.run(line)), ["16", "-1", "-1", "0"]);
}

#[test]
fn bitop_pads_short_sources_and_deletes_an_empty_result() {
    let mut redis = Fixture::new();
    redis.run("MSET a c b ee");
    assert_eq!([redis.run("BITOP AND d a b"), redis.run("GET d")], ["2", "a\0"]);
    assert_eq!([redis.run("BITOP OR d b a"), redis.run("GET d")], ["2", "ge"]);
    assert_eq!([redis.run("BITOP NOT d none"), redis.run("GET d")], ["0", "nil"]);
}

#[test]
fn fields_wrap_saturate_or_fail() {
    let mut redis = Fixture::new();
    assert_eq!(redis.run("BITFIELD k SET u4 3 17 INCRBY i4 3 7 GET u8 #0"), "[0, -8, 16]");
    assert_eq!(
        redis.run("BITFIELD k OVERFLOW SAT INCRBY i4 3 -1 SET u4 3 -1 GET u4 3"),
        "[-8, 8, 15]"
    );
    assert_eq!(
        redis.run("BITFIELD j SET i64 7 9223372036854775807 OVERFLOW FAIL INCRBY i64 7 1 GET u2 7"),
        "[0, nil, 1]"
    );
    assert!(redis.run("BITFIELD_RO k SET u1 0 1").contains("only supports the GET"));
}

#[test]
fn a_saturating_set_is_replicated_as_its_results() {
    let mut node = Fixture::new();
    let command = "BITFIELD k OVERFLOW SAT SET i8 0 -9223372036854775808 GET u4 0 \
                   OVERFLOW FAIL INCRBY u2 #8 9";
    assert_eq!(node.run(command), "[0, 8, nil]");
    assert_eq!(node.log(), ["BITFIELD k SET i8 0 -128 SET u2 16 0"]);
    node.run(command);
    assert!(node.log().is_empty());
}
