use crate::testing::Fixture;

fn sicily() -> Fixture {
    let mut db = Fixture::new();
    db.run("GEOADD g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania");
    db
}

#[test]
fn scores_and_their_readings_are_those_of_redis() {
    let mut db = sicily();
    assert_eq!(db.log(), ["ZADD g 3479099956230698 Palermo 3479447370796909 Catania"]);
    assert_eq!(
        db.run("GEOPOS g Palermo x"),
        "[[13.36138933897018433, 38.11555639549629859], nil-array]"
    );
    assert_eq!(db.run("GEOHASH g Catania x"), "[sqdtr74hyu0, nil]");
    assert_eq!(db.run("GEODIST g Palermo Catania km"), "166.2742");
    assert_eq!(
        db.run("GEOADD g 0 86 x"),
        "-ERR invalid longitude,latitude pair 0.000000,86.000000"
    );
}

#[test]
fn a_count_takes_the_nearest_unless_any_will_do() {
    let mut db = sicily();
    assert_eq!(db.run("GEORADIUS g 15 37 200 km"), "[Palermo, Catania]");
    assert_eq!(db.run("GEORADIUS g 15 37 200 km COUNT 1 WITHDIST"), "[[Catania, 56.4413]]");
    assert_eq!(db.run("GEORADIUS g 15 37 200 km COUNT 1 ANY"), "[Palermo]");
    assert_eq!(db.run("GEOSEARCH g FROMMEMBER Catania BYBOX 400 100 km"), "[Catania]");
    assert_eq!(db.run("GEOSEARCH g FROMLONLAT 0 0 BYRADIUS inf m DESC"), "[Palermo, Catania]");
}

#[test]
fn a_search_crosses_the_date_line() {
    let mut db = Fixture::new();
    db.run("GEOADD g 179.999 10 west -179.999 10 east");
    assert_eq!(db.run("GEORADIUSBYMEMBER g west 1 km ASC"), "[west, east]");
}

#[test]
fn a_stored_search_is_replicated_as_its_result() {
    let mut db = sicily();
    db.log();
    assert_eq!(db.run("GEOSEARCHSTORE d g FROMMEMBER Palermo BYRADIUS 1 m STOREDIST"), "1");
    assert_eq!(db.run("GEORADIUS g 0 0 1 m STORE d"), "0");
    assert_eq!(db.run("GEORADIUS g 0 0 1 m STORE d"), "0");
    assert_eq!(db.log(), ["DEL d", "ZADD d 0 Palermo", "DEL d"]);
    assert_eq!(db.events(), ["zadd g", "geosearchstore d", "del d"]);
}
