use slotmesh_core::resp::Value;

use crate::testing::Fixture;

#[test]
fn runs_and_counts_are_those_of_redis() {
    let mut redis = Fixture::new();
    assert_eq!(redis.run("PFADD few a b c a-longer-element"), "1");
    assert_eq!(redis.run("PFADD few a"), "0");
    assert_eq!(
        redis.run("PFDEBUG DECODE few"),
        "Z:8436 v:1,1 Z:4274 v:2,1 Z:1459 v:1,1 Z:1608 v:1,1 Z:603"
    );
    let numbers: Vec<String> = (0..5000).map(|number| number.to_string()).collect();
    redis.run(&format!("PFADD many {}", numbers.join(" ")));
    assert_eq!(redis.run("PFDEBUG ENCODING many"), "dense");
    assert_eq!(redis.run("PFCOUNT many"), "4985");
    assert_eq!(redis.run("PFCOUNT few many none"), "4989");
    assert_eq!([redis.run("PFMERGE few many"), redis.run("PFCOUNT few")], ["OK", "4989"]);
    assert_eq!(redis.run("PFSELFTEST"), "OK");
}

#[test]
fn a_count_is_replicated_only_when_it_fills_the_cache() {
    let mut redis = Fixture::new();
    let lines = ["PFADD k a", "PFCOUNT k", "PFCOUNT k", "PFADD k b", "PFCOUNT k"];
    assert_eq!(lines.map(|line| redis.run(line)), ["1", "1", "1", "1", "2"]);
    assert_eq!(redis.log(), ["PFADD k a", "PFCOUNT k", "PFADD k b", "PFCOUNT k"]);
}

#[test]
fn a_damaged_string_gets_an_error_and_is_left_as_it_is() {
    let (mut redis, mut rng) = (Fixture::new(), fastrand::Rng::with_seed(1));
    let get = |redis: &mut Fixture| redis.call(&["GET", "k"].iter().collect());
    redis.run("PFADD k a b c d e f g h");
    let sound = get(&mut redis).as_bytes().unwrap().to_vec();
    let mut refusals = 0;
    for round in 0..400 {
        let mut bytes = sound.clone();
        bytes[rng.usize(..sound.len())] = rng.u8(..);
        bytes.resize_with(sound.len() + rng.usize(..3) - 1, || rng.u8(..));
        redis.call(&[b"SET", &b"k"[..], &bytes].iter().collect());
        let line = ["PFADD k x y", "PFCOUNT k", "PFMERGE k k", "PFDEBUG TODENSE k"][round % 4];
        if redis.run(line).starts_with('-') {
            assert_eq!(get(&mut redis), Value::Bulk(bytes));
            refusals += 1;
        }
    }
    assert!(refusals > 200, "{refusals}");
    redis.run("SET k \"\"");
    assert_eq!(redis.run("PFADD k a"), "-WRONGTYPE Key is not a valid HyperLogLog string value.");
}
