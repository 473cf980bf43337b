use crate::testing::Fixture;

#[test]
fn items_sort_as_numbers_or_as_text() {
    let mut db = Fixture::new();
    db.run("RPUSH l 10 9 1.0 1 -inf");
    assert_eq!(db.run("SORT l"), "[-inf, 1, 1.0, 9, 10]");
    assert_eq!(db.run("SORT l ALPHA DESC LIMIT 1 2"), "[10, 1.0]");
    assert_eq!(db.run("SORT l BY nosort DESC LIMIT 1 2"), "[1, 1.0]");
    assert_eq!(db.run("SORT_RO l STORE d"), "-ERR syntax error");
    db.run("RPUSH l 1e999");
    assert_eq!(db.run("SORT l"), "-ERR One or more scores can't be converted into double");
}

#[test]
fn patterns_reach_other_keys_and_are_replicated_as_their_result() {
    let mut db = Fixture::new();
    db.run("SADD s a b c");
    db.run("HSET user:a age 30 name Ann");
    db.run("HSET user:b age 20 name Bob");
    db.log();
    assert_eq!(db.run("SORT s BY user:*->age GET # GET user:*->name"), "[c, nil, b, Bob, a, Ann]");
    assert_eq!(db.run("SORT s BY user:*->age DESC GET user:*->name STORE d"), "3");
    assert_eq!(db.log(), ["DEL d", "RPUSH d Ann Bob "]);
}

#[test]
fn a_plain_sort_is_replicated_as_its_result_too() {
    let mut db = Fixture::new();
    db.run("RPUSH l 2 1");
    db.log();
    assert_eq!(db.run("SORT l STORE d"), "2");
    assert_eq!(db.run("SORT missing STORE other"), "0");
    assert_eq!(db.log(), ["DEL d", "RPUSH d 1 2"]);
}
