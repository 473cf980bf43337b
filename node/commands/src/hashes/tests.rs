use slotmesh_protocol::resp::Protocol;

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
