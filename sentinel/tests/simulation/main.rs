//! Runs the sentinels' own logic under faults. A seed replays exactly.
//!
//! `SLOTMESH_SEEDS=1000` tries more seeds than the default.

mod data;
mod world;

use slotmesh_protocol::resp::Value;
use world::{DOWN_AFTER_MS, FAILOVER_TIMEOUT_MS, PORT, SERVERS, World, ip_of};

fn seeds(default: u64) -> std::ops::Range<u64> {
    0..std::env::var("SLOTMESH_SEEDS").map_or(default, |count| count.parse().unwrap())
}

fn replace_master(world: &mut World) -> usize {
    world.crash(0);
    world.run_until("failover", 20_000, |world| world.agreed_master().is_some());
    world.agreed_master().unwrap()
}

fn strike(world: &mut World) {
    let host = world.rng.usize(..world.is_up.len());
    let sentinel = world.rng.usize(SERVERS..world.is_up.len());
    match world.rng.u8(..16) {
        0..4 => {
            let sides = world.rng.u8(2..=3);
            world.side.iter_mut().for_each(|side| *side = world.rng.u8(..sides));
        }
        4..7 => {
            // Cut off whatever is a master now, which is what starts elections.
            let is_master = |host: usize| host < SERVERS && world.servers[host].master.is_none();
            world.side = (0..world.side.len()).map(|host| is_master(host).into()).collect();
        }
        7 => world.side.fill(0),
        8 => world.crash(host),
        9 | 10 => (0..world.is_up.len()).for_each(|host| world.restart(host)),
        11 | 12 => {
            world.crash(sentinel);
            world.restart(sentinel);
        }
        13 => world.watchers.get_mut(&sentinel).unwrap().is_disk_full ^= true,
        14 => {
            world.watchers.get_mut(&sentinel).unwrap().frozen_until =
                world.now + world.rng.u64(..2_500)
        }
        _ => world.max_delay_ms = world.rng.u64(..400),
    }
}

/// The world itself checks that no epoch has two leaders, and that each leader has a majority.
#[test]
fn no_epoch_has_two_leaders_under_faults_and_the_group_heals() {
    let mut leaders = 0;
    for seed in seeds(10) {
        let mut world = World::settled(seed, 3 + seed as usize % 3, 1 + seed as usize % 2);
        for _ in 0..20 {
            strike(&mut world);
            let pause = world.rng.u64(..4_000);
            world.run(pause);
        }
        world.side.fill(0);
        world.max_delay_ms = 20;
        world.watchers.values_mut().for_each(|watcher| watcher.is_disk_full = false);
        (0..world.is_up.len()).for_each(|host| world.restart(host));
        world.run_until("single master", 120_000, |world| world.agreed_master().is_some());
        leaders += world.count("+elected-leader");
    }
    assert!(leaders as u64 >= seeds(10).end, "the faults led to only {leaders} elections");
}

#[test]
fn a_minority_never_promotes_even_with_a_quorum() {
    for seed in seeds(20) {
        let mut world = World::settled(seed, 4 + seed as usize % 2, 1);
        [1, 2, 3, SERVERS, SERVERS + 1].into_iter().for_each(|host| world.side[host] = 1);
        world.run(25_000);
        assert!(world.count("+try-failover") > 1);
        assert_eq!(world.count("+elected-leader"), 0);
        world.side.fill(0);
        world.run(5_000);
        assert_eq!((world.agreed_master(), world.count("+promoted-slave")), (Some(0), 0));
    }
}

#[test]
fn a_majority_promotes_and_the_minority_follows_once_healed() {
    let mut world = World::settled(1, 3, 2);
    [0, 1, SERVERS].into_iter().for_each(|host| world.side[host] = 1);
    world.run_until("promotion", 10_000, |world| world.count("+switch-master") == 2);
    world.run(15_000);
    world.side.fill(0);
    world.run_until("single master", 15_000, |world| world.agreed_master().is_some());
    assert_eq!((world.agreed_master(), world.count("+promoted-slave")), (Some(2), 1));
}

#[test]
fn the_choice_is_by_priority_then_offset_then_run_id() {
    let heir = |priorities: [u32; 3], lagging: Option<usize>| {
        let mut world = World::settled(1, 3, 2);
        (1..SERVERS).for_each(|host| world.servers[host].priority = priorities[host - 1]);
        lagging.into_iter().for_each(|host| world.servers[host].syncing_until = world.now + 500);
        world.run(300);
        replace_master(&mut world)
    };
    assert_eq!(heir([100, 100, 50], Some(3)), 3);
    assert_eq!(heir([100, 100, 100], Some(1)), 2);
    assert_eq!(heir([100, 100, 100], None), 1);
    assert_eq!(heir([0, 0, 200], None), 3);
}

#[test]
fn a_replica_that_diverges_after_its_last_report_is_passed_over_at_once() {
    for seed in seeds(4) {
        let mut world = World::settled(seed, 3, 2);
        for host in SERVERS..SERVERS + 3 {
            world.command(host, "set", &["m", "failover-timeout", "180000"]);
        }
        (world.servers[1].priority, world.servers[1].diverges_when_chosen) = (1, true);
        assert_ne!(replace_master(&mut world), 1);
        assert_eq!(world.count("-failover-abort-promotion-refused"), 1);
    }
}

#[test]
fn replicas_that_are_down_or_long_disconnected_are_left_out() {
    let mut world = World::settled(1, 3, 2);
    (world.servers[1].priority, world.servers[2].priority) = (1, 1);
    world.crash(1);
    world.servers[2].syncing_until = u64::MAX;
    world.run(15 * DOWN_AFTER_MS);
    assert_eq!(replace_master(&mut world), 3);
}

#[test]
fn replicas_are_repointed_no_faster_than_parallel_syncs() {
    let gap = |parallel: &str| {
        let mut world = World::settled(1, 1, 1);
        world.command(SERVERS, "set", &["m", "parallel-syncs", parallel]);
        world.servers.iter_mut().for_each(|server| server.sync_ms = 1_500);
        replace_master(&mut world);
        let sent = Vec::from_iter(world.events.iter().filter(|it| it.2 == "+slave-reconf-sent"));
        sent[1].0 - sent[0].0
    };
    assert!(gap("1") >= 1_500);
    assert_eq!(gap("2"), 0);
}

#[test]
fn a_failover_ends_at_its_timeout_though_a_replica_never_syncs() {
    let mut world = World::settled(1, 1, 1);
    world.servers.iter_mut().for_each(|server| server.sync_ms = 100 * FAILOVER_TIMEOUT_MS);
    replace_master(&mut world);
    assert_eq!(world.count("+failover-end-for-timeout"), 1);
}

#[test]
fn a_split_vote_is_tried_again_without_waiting_for_the_timeout() {
    let mut splits = 0;
    for seed in seeds(6) {
        let mut world = World::settled(seed, 3, 1);
        for host in SERVERS..SERVERS + 3 {
            world.command(host, "set", &["m", "failover-timeout", "180000"]);
            // Apart, each stands and votes for itself.
            world.side[host] = host as u8;
        }
        world.crash(0);
        world.run_until("candidates", 5_000, |world| world.count("+try-failover") == 3);
        world.side.fill(0);
        world.run_until("failover", 20_000, |world| world.agreed_master().is_some());
        splits += world.count("-failover-abort-not-elected");
    }
    assert!(splits > 0);
}

#[test]
fn a_vote_outlives_a_restart() {
    let mut world = World::settled(1, 1, 1);
    let ask = |world: &mut World, candidate: &str| {
        let args = [&ip_of(0).to_string(), &PORT.to_string(), "7", &candidate.repeat(40)];
        let reply = world.command(SERVERS, "is-master-down-by-addr", &args);
        reply.as_array().map(|fields| fields[1].clone())
    };
    world.watchers.get_mut(&SERVERS).unwrap().is_disk_full = true;
    assert_eq!([ask(&mut world, "a"), ask(&mut world, "a")], [None, None]);
    world.watchers.get_mut(&SERVERS).unwrap().is_disk_full = false;
    assert_eq!(ask(&mut world, "b"), Some(Value::Bulk("a".repeat(40).into())));
    world.crash(SERVERS);
    world.restart(SERVERS);
    assert_eq!(ask(&mut world, "b"), Some(Value::Bulk("*".into())));
}

#[test]
fn a_sentinel_that_has_stalled_takes_no_action_for_thirty_seconds() {
    let mut world = World::settled(1, 1, 1);
    world.watchers.get_mut(&SERVERS).unwrap().frozen_until = world.now + 3_000;
    world.crash(0);
    world.run(32_000);
    assert_eq!((world.count("+tilt"), world.count("+sdown")), (1, 0));
    world.run_until("failover", 5_000, |world| world.agreed_master().is_some());
    assert_eq!(world.count("-tilt"), 1);
}
