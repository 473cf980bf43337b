use slotmesh_core::resp::Protocol;

use crate::testing::Fixture;

/// A stream `s` of entries `1-0` to `len-0`, with a group `g` at its start.
fn with_group(len: usize) -> Fixture {
    let mut redis = Fixture::new();
    redis.run("XGROUP CREATE s g 0 MKSTREAM");
    for number in 1..=len {
        redis.run(&format!("XADD s {number} f {number}"));
    }
    redis
}

#[test]
fn ids_only_grow() {
    let mut redis = Fixture::new();
    let added = ["0-*", "5-3", "5-*", "*", "*"].map(|id| redis.run(&format!("XADD s {id} f v")));
    assert_eq!(added, ["0-1", "5-3", "5-4", "1000000-0", "1000000-1"]);
    assert!(redis.run("XADD s 5-* f v").contains("equal or smaller"));
    assert!(redis.run("XSETID s 6").contains("smaller than the target stream top item"));
    redis.run("XSETID s 18446744073709551615-18446744073709551615");
    assert!(redis.run("XADD s * f v").contains("exhausted"));
    assert_eq!(redis.run("XADD other NOMKSTREAM * f v"), "nil");
    assert_eq!(redis.log()[3], "XADD s 1000000-0 f v");
}

#[test]
fn ranges_can_leave_out_their_ends() {
    let mut redis = with_group(4);
    assert_eq!(redis.run("XRANGE s (1 3"), "[[2-0, [f, 2]], [3-0, [f, 3]]]");
    assert_eq!(redis.run("XREVRANGE s (4-0 - COUNT 1"), "[[3-0, [f, 3]]]");
    assert_eq!(redis.run("XRANGE s + -"), "[]");
    assert_eq!(redis.run("XRANGE s - (0-0"), "-ERR invalid end ID for the interval");
}

#[test]
fn a_rough_trim_reaches_replicas_as_an_exact_one() {
    let mut redis = with_group(250);
    redis.log();
    redis.events();
    assert_eq!(redis.run("XTRIM s MAXLEN ~ 200"), "0");
    assert_eq!(redis.run("XTRIM s MINID ~ 150"), "100");
    redis.run("XADD s MAXLEN ~ 10 251 f v");
    assert_eq!(redis.log(), ["XTRIM s MAXLEN 150", "XADD s MAXLEN 51 251-0 f v"]);
    assert_eq!(redis.events(), ["xtrim s", "xadd s", "xtrim s"]);
}

#[test]
fn a_blocked_read_goes_on_from_where_the_stream_ended() {
    let mut redis = with_group(2);
    assert_eq!(redis.run("XREAD BLOCK 0 STREAMS s none $ $"), "nil-array");
    let retry = redis.wait.take().unwrap().retry_as.unwrap();
    assert!(retry.argv().skip(6).iter().eq([b"2-0", b"0-0"]));
    redis.protocol = Protocol::Resp3;
    assert_eq!(redis.run("XREAD BLOCK 0 STREAMS none s 0 1"), "{s: [[2-0, [f, 2]]]}");
    assert!(redis.wait.is_none());
}

#[test]
fn an_idle_poll_is_not_replicated() {
    let mut redis = with_group(0);
    redis.run("XREADGROUP GROUP g c STREAMS s >");
    redis.log();
    assert_eq!(redis.run("XREADGROUP GROUP g c BLOCK 5 STREAMS s >"), "nil-array");
    assert!(redis.wait.take().unwrap().wakes_on_loss);
    assert!(redis.log().is_empty());
}

#[test]
fn idle_entries_are_claimed_and_deleted_ones_dropped() {
    let mut redis = with_group(4);
    redis.run("XREADGROUP GROUP g a STREAMS s >");
    redis.run("XDEL s 2");
    assert_eq!(redis.run("XREADGROUP GROUP g a COUNT 1 STREAMS s 1"), "[[s, [[2-0, nil-array]]]]");
    assert_eq!(redis.run("XCLAIM s g b 50 1"), "[]");
    redis.now_ms += 50;
    assert_eq!(redis.run("XAUTOCLAIM s g b 50 - COUNT 2"), "[3-0, [[1-0, [f, 1]]], [2-0]]");
    assert_eq!(redis.run("XPENDING s g"), "[3, 1-0, 4-0, [[a, 2], [b, 1]]]");
    assert_eq!(redis.run("XACK s g 3 3 9"), "1");
    assert_eq!(redis.run("XPENDING s g - + 9"), "[[1-0, b, 0, 2], [4-0, a, 50, 1]]");
    assert_eq!(redis.run("XGROUP DELCONSUMER s g a"), "1");
    assert!(redis.run("XPENDING s h").starts_with("-NOGROUP No such key 's' or consumer group"));
}

#[test]
fn replaying_the_log_gives_the_same_groups() {
    let mut master = with_group(9);
    for line in [
        "XREADGROUP GROUP g a COUNT 4 STREAMS s >",
        "XREADGROUP GROUP g b COUNT 2 NOACK STREAMS s >",
        "XREADGROUP GROUP g a COUNT 1 STREAMS s 0",
        "XDEL s 3",
        "XCLAIM s g c 0 2 9 IDLE 7 FORCE LASTID 7",
        "XAUTOCLAIM s g b 0 3 COUNT 2",
    ] {
        assert!(!master.run(line).starts_with('-'), "{line}");
    }
    let mut replica = Fixture::new();
    for line in master.log() {
        assert!(!replica.run(&line).starts_with('-'), "{line}");
    }
    assert_eq!(replica.run("XINFO STREAM s FULL"), master.run("XINFO STREAM s FULL"));
}

#[test]
fn a_count_of_entries_read_beyond_those_added_gives_no_negative_lag() {
    let mut db = Fixture::new();
    (1..=3).for_each(|id| _ = db.run(&format!("XADD s {id} f v")));
    let mut lag_after = |command: &str| {
        assert_eq!(db.run(command), "OK");
        let lags = ["XINFO GROUPS s", "XINFO STREAM s FULL"].map(|question| {
            let answer = db.run(question);
            let (_, rest) = answer.split_once("lag, ").unwrap();
            rest.split([',', ']']).next().unwrap().to_owned()
        });
        assert_eq!(lags[0], lags[1]);
        lags[0].clone()
    };
    assert_eq!(lag_after("XGROUP CREATE s g 0 ENTRIESREAD 7"), "3");
    for (id, lag) in [(1, "2"), (2, "nil"), (3, "0"), (9, "0")] {
        assert_eq!(lag_after(&format!("XGROUP SETID s g {id} ENTRIESREAD 7")), lag);
    }
    lag_after("XGROUP SETID s g 1 ENTRIESREAD 7");
    assert_eq!(lag_after("XSETID s 3 ENTRIESADDED 9"), "2");
    assert_eq!(lag_after("XSETID s 3 ENTRIESADDED 3"), "2");
}
