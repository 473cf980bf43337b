use slotmesh_core::resp::Protocol;

use crate::testing::Fixture;

#[test]
fn fields_are_set_read_and_deleted_in_order_of_arrival() {
    let mut db = Fixture::new();
    assert_eq!(db.run("HSET h b 1 a 2 b 3"), "2");
    assert_eq!(db.run("HSET h a 1 b"), "-ERR wrong number of arguments for 'hset' command");
    assert_eq!(db.run("HSETNX h a 9"), "0");
    assert_eq!(db.run("HGETALL h"), "[b, 3, a, 2]");
    assert_eq!(db.run("HMGET h a x"), "[2, nil]");
    assert_eq!(db.run("HSCAN h 0 MATCH a*"), "[0, [a, 2]]");
    assert_eq!(db.run("HSCAN h 0 NOVALUES"), "[0, [b, a]]");
    assert_eq!(db.run("HGETDEL h FIELDS 2 a a"), "[2, nil]");
    assert_eq!(db.run("HDEL h b x"), "1");
    assert_eq!(db.events(), ["hset h", "hdel h", "hdel h", "del h"]);
    assert_eq!(db.log(), ["HSET h b 1 a 2 b 3", "HDEL h a", "HDEL h b x"]);
}

#[test]
fn a_failed_increment_changes_nothing() {
    let mut db = Fixture::new();
    db.run("HSET h max 9223372036854775807 text x");
    db.log();
    assert_eq!(db.run("HINCRBY h max 1"), "-ERR increment or decrement would overflow");
    assert_eq!(db.run("HINCRBY h text 1"), "-ERR hash value is not an integer");
    assert_eq!(db.run("HINCRBYFLOAT h text 1"), "-ERR hash value is not a float");
    assert_eq!(db.run("HINCRBYFLOAT h new inf"), "-ERR value is NaN or Infinity");
    assert_eq!(db.run("HINCRBYFLOAT h new 0.1"), "0.1");
    assert_eq!(db.log(), ["HSET h new 0.1"]);
}

#[test]
fn expiry_is_replicated_as_an_absolute_time_for_the_fields_that_changed() {
    let mut db = Fixture::new();
    db.run("HSET h a 1 b 2 c 3");
    db.log();
    assert_eq!(db.run("HEXPIRE h 10 FIELDS 2 a x"), "[1, -2]");
    assert_eq!(db.run("HEXPIRE h 20 GT FIELDS 2 a b"), "[1, 0]");
    assert_eq!(db.run("HTTL h FIELDS 3 a b x"), "[20, -1, -2]");
    assert_eq!(db.run("HPEXPIRE h 0 FIELDS 2 c c"), "[2, -2]");
    assert_eq!(db.run("HPERSIST h FIELDS 2 a b"), "[1, -1]");
    assert_eq!(
        db.log(),
        [
            "HPEXPIREAT h 1010000 FIELDS 1 a",
            "HPEXPIREAT h 1020000 FIELDS 1 a",
            "HDEL h c",
            "HPERSIST h FIELDS 1 a"
        ]
    );
    let too_late = "HPEXPIREAT h 281474976710656 FIELDS 1 a";
    assert_eq!(db.run(too_late), "-ERR invalid expire time in 'hpexpireat' command");
}

#[test]
fn an_increment_keeps_a_fields_expiry_and_hset_ends_it() {
    let mut db = Fixture::new();
    assert_eq!(db.run("HSETEX h PX 50 FIELDS 3 a 1 b 1 c 1"), "1");
    assert_eq!(db.run("HSETEX h FNX FIELDS 2 a 2 d 2"), "0");
    db.run("HINCRBYFLOAT h a 1.5");
    assert_eq!(
        db.log(),
        [
            "HSET h a 1 b 1 c 1",
            "HPEXPIREAT h 1000050 FIELDS 3 a b c",
            "HSETEX h KEEPTTL FIELDS 1 a 2.5"
        ]
    );
    db.run("HSET h b 2");
    assert_eq!(db.run("HGETEX h PX 100 FIELDS 1 c"), "[1]");
    db.now_ms += 51;
    assert_eq!(db.run("HMGET h a b c"), "[nil, 2, 1]");
}

#[test]
fn random_fields_come_in_pairs_in_resp3() {
    let mut db = Fixture::new();
    db.run("HSET h a 1");
    assert_eq!(db.run("HRANDFIELD h -2 WITHVALUES"), "[a, 1, a, 1]");
    db.protocol = Protocol::Resp3;
    assert_eq!(db.run("HRANDFIELD h 2 WITHVALUES"), "[[a, 1]]");
    assert_eq!(db.run("HGETALL h"), "{a: 1}");
}

#[test]
fn a_read_of_one_field_hides_all_that_have_expired_and_removes_only_a_few() {
    let mut db = Fixture::new();
    db.run("HSET h lasting 1");
    for number in 0..1000 {
        db.run(&format!("HSETEX h PX 10 FIELDS 1 f{number} v"));
    }
    db.now_ms += 11;
    assert_eq!(db.run("HMGET h f999 lasting"), "[nil, 1]");
    assert_eq!(db.run("HTTL h FIELDS 2 f999 lasting"), "[-2, -1]");
    assert_eq!((db.run("HLEN h"), db.run("EXISTS h")), ("1".into(), "1".into()));
    let stored = db.data.keyspace().iter(0).next().unwrap().get::<slotmesh_store::Hash>();
    assert_eq!(stored.unwrap().len(), 1001 - 4 * 64);
    assert_eq!(db.run("HKEYS h"), "[lasting]");

    db.run("HPEXPIRE h 10 FIELDS 1 lasting");
    db.now_ms += 11;
    assert_eq!((db.run("HLEN h"), db.run("TYPE h")), ("0".into(), "none".into()));
}

/// Gives a hash `lasting` fields with no expiry and 1000 that have expired, with no log or events.
fn with_expired_fields(lasting: usize) -> Fixture {
    let mut db = Fixture::new();
    (0..lasting).for_each(|number| _ = db.run(&format!("HSET h lasting{number} 1")));
    (0..1000).for_each(|number| _ = db.run(&format!("HSETEX h PX 10 FIELDS 1 f{number} 5")));
    db.now_ms += 11;
    db.log();
    db.events();
    db
}

#[test]
fn a_write_removes_the_expired_fields_that_it_names_ahead_of_itself() {
    let mut db = with_expired_fields(1);
    assert_eq!(db.run("HINCRBY h f999 1"), "1");
    let log = db.log();
    assert!(log[0].starts_with("HDEL h ") && log[0].ends_with(" f999"));
    assert_eq!(
        (log[0].split(' ').count(), &log[1..]),
        (2 + 64 + 1, &["HINCRBY h f999 1".into()][..])
    );
    assert_eq!(db.events(), ["hexpired h", "hincrby h"]);
    assert_eq!(db.run("HTTL h FIELDS 1 f999"), "[-1]");
}

#[test]
fn a_hash_goes_in_one_step_with_its_last_live_field() {
    let mut db = with_expired_fields(1);
    assert_eq!(db.run("HDEL h lasting0 f999"), "1");
    assert_eq!(db.events(), ["hexpired h", "hdel h", "hexpired h", "del h"]);
    assert_eq!((db.run("DBSIZE"), db.data.counters().expired_fields), ("0".into(), 1000));

    let mut db = with_expired_fields(0);
    assert_eq!(db.run("HSET h f1 new"), "1");
    assert_eq!(db.log(), ["DEL h", "HSET h f1 new"]);
}

#[test]
fn a_renamed_hash_loses_no_field_before_its_replicas_have_renamed_it() {
    let mut db = with_expired_fields(1);
    db.run("RENAME h other");
    let log = db.log();
    assert!(log.iter().all(|line| line.starts_with("HDEL h ") || line == "RENAME h other"));
    assert_eq!(
        (log.last().unwrap().as_str(), db.run("HLEN other")),
        ("RENAME h other", "1".into())
    );
}

#[test]
fn random_fields_are_drawn_from_all_that_live_and_no_others() {
    // Each way of drawing: by retries, by a walk, and by expiry time.
    for (lasting, count) in [(40, "5"), (40, "-5"), (3, "2"), (3, "-9"), (0, "5"), (0, "-5")] {
        let mut db = with_expired_fields(lasting);
        if lasting == 0 {
            db.now_ms -= 11;
            (0..8).for_each(|n| _ = db.run(&format!("HSETEX h PX 99 FIELDS 1 lasting{n} 1")));
            db.now_ms += 11;
        }
        let mut seen = std::collections::BTreeSet::new();
        for _ in 0..200 {
            db.data.begin_trial();
            let drawn = db.run(&format!("HRANDFIELD h {count}"));
            db.data.undo_trial();
            let fields = Vec::from_iter(drawn.trim_matches(['[', ']']).split(", "));
            assert_eq!(fields.len().to_string(), count.trim_start_matches('-'));
            let distinct = std::collections::BTreeSet::from_iter(&fields).len();
            assert!(count.starts_with('-') || distinct == fields.len(), "{drawn}");
            seen.extend(fields.into_iter().map(String::from));
        }
        assert!(seen.iter().all(|field| field.starts_with("lasting")), "{seen:?}");
        assert_eq!(seen.len(), if lasting == 0 { 8 } else { lasting });
    }
}
