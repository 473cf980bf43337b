//! A quick subset of the seeds, the sabotage that must be caught, and single faults with a deadline.

use slotmesh_cluster::{
    Cluster, EpochChoice, FailoverError, FailoverMode, Handover, Settings, State, Unprotected,
};

use crate::faults::Disk;
use crate::world::World;
use crate::{Options, Sabotage, Violation, run_seed};

const TIMEOUT_MS: u64 = 3000;

/// Hosts `0..masters` are masters, and host `i` of the rest replicates `i % masters`.
fn formed(masters: usize, replicas: usize, settings: Settings) -> World {
    let mut world = World::new(7, Options::default());
    for index in 0..masters + replicas {
        let hostname = Some(format!("node-{index}.test"));
        world
            .add_host(Settings { node_timeout_ms: TIMEOUT_MS, hostname, ..settings.clone() }, 1000);
    }
    world.checks.lossless = true;
    world.form(masters, true).unwrap();
    world.run_for(1000).unwrap();
    world
}

fn plain() -> World {
    formed(3, 3, Settings::default())
}

fn view(world: &World, index: usize) -> &Cluster {
    &world.hosts[index].process.as_ref().unwrap().cluster
}

fn serves(world: &World, index: usize) -> bool {
    view(world, index).myself().slot_count() > 0 && view(world, index).state() == State::Up
}

#[test]
fn a_few_seeds_pass() {
    let elections: usize = (0..12)
        .map(|seed| {
            run_seed(seed, Options::default()).map_or_else(|failure| panic!("{failure}"), |it| it.0)
        })
        .sum();
    assert!(elections > 12, "the seeds should force elections");
}

/// A replica won unheard, and was declared failed before its master counted a new sibling.
#[test]
fn a_replica_that_may_have_won_is_not_passed_over() {
    run_seed(6555, Options::default()).unwrap();
}

/// A master in the minority took a replica on the other side for failed, and counted a new sibling.
#[test]
fn a_master_that_is_cut_off_passes_over_no_replica() {
    run_seed(9905, Options::default()).unwrap();
}

/// A deposed master and its successor voted on opposite sides of a partition.
#[test]
fn a_shard_that_votes_on_both_sides_makes_no_second_winner() {
    run_seed(9563, Options::default()).unwrap();
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run_seed(3, Options::default()).unwrap(), run_seed(3, Options::default()).unwrap());
}

/// Has these replicas stand in the same instant.
fn stand_together(world: &mut World, replicas: [usize; 2], choice: EpochChoice) {
    for index in replicas {
        world.drive(index, |cluster| cluster.choose_epochs(choice));
        world.fail_over(index, FailoverMode::Force);
    }
}

/// Two replicas stand in the same epoch, as stock ones may.
fn race(sabotage: Option<Sabotage>) -> Result<(), Violation> {
    let mut world = plain();
    world.options.sabotage = sabotage;
    stand_together(&mut world, [3, 4], EpochChoice::Next);
    world.run_for(2000)?;
    assert!(serves(&world, 3) && serves(&world, 4), "the loser should win the next round");
    Ok(())
}

#[test]
fn a_master_that_votes_twice_in_an_epoch_is_caught() {
    assert_eq!(race(None), Ok(()));
    assert!(matches!(race(Some(Sabotage::VoteTwice)), Err(Violation::TwoWinners(..))));
}

/// Master 1 never learns that 4 has replaced it. Then 1 and 2 elect replica 3, while 0 and 4 elect
/// its rival.
fn disjoint_majorities(rival: usize, choice: EpochChoice) -> Result<(), Violation> {
    let mut world = formed(3, 4, Settings::default());
    world.checks.lossless = false;
    [0, 2, 4, 5, 6].into_iter().for_each(|other| world.sever(1, other));
    world.sever(3, 4);
    world.fail_over(4, FailoverMode::Force);
    world.run_for(1000)?;
    assert!(serves(&world, 1) && serves(&world, 4));
    world.partition(&[1, 2, 3], true, true);
    stand_together(&mut world, [3, rival], choice);
    world.run_for(10)?;
    assert_eq!(world.checks.winners.len(), 3, "both should win, each in an epoch of its own");
    world.heal_network();
    world.converge()
}

#[test]
fn replicas_of_two_shards_win_different_epochs_though_their_majorities_share_no_voter() {
    assert_eq!(disjoint_majorities(5, EpochChoice::Own), Ok(()));
    assert!(matches!(disjoint_majorities(5, EpochChoice::Next), Err(Violation::TwoWinners(..))));
}

#[test]
fn siblings_win_different_epochs_though_their_majorities_share_no_voter() {
    assert_eq!(disjoint_majorities(6, EpochChoice::Own), Ok(()));
    assert!(matches!(disjoint_majorities(6, EpochChoice::Next), Err(Violation::TwoWinners(..))));
}

#[test]
fn a_dead_process_is_replaced_within_a_few_round_trips() {
    assert!(plain().time_failover(0, World::kill).unwrap() < 20);
}

#[test]
fn a_frozen_master_gets_the_node_timeout_and_less_than_a_second_more() {
    let time_ms = plain().time_failover(0, World::freeze).unwrap();
    assert!((TIMEOUT_MS..TIMEOUT_MS + 1000).contains(&time_ms), "{time_ms} ms");
}

#[test]
fn a_master_that_is_busy_for_almost_the_node_timeout_stays() {
    let mut world = plain();
    world.freeze(0);
    world.run_for(TIMEOUT_MS - 150).unwrap();
    world.thaw(0);
    assert!(serves(&world, 0));
    world.run_for(TIMEOUT_MS).unwrap();
    assert!(world.checks.winners.is_empty());
}

#[test]
fn a_master_that_thaws_after_its_failover_takes_no_write() {
    let mut world = plain();
    world.time_failover(0, World::freeze).unwrap();
    let process = world.hosts[0].process.as_mut().unwrap();
    process.frozen = None;
    world.drive(0, |_| ());
    assert_eq!(view(&world, 0).state(), State::Down);
}

#[test]
fn masters_that_die_together_are_all_replaced_within_a_second() {
    let mut world = formed(7, 7, Settings::default());
    (0..3).for_each(|index| world.kill(index));
    world.run_for(1000).unwrap();
    assert!((7..10).all(|index| serves(&world, index)));
}

#[test]
fn a_minority_neither_elects_nor_serves() {
    let mut world = plain();
    world.partition(&[0, 4, 5], true, true);
    world.run_for(TIMEOUT_MS + 1000).unwrap();
    assert_eq!(view(&world, 0).state(), State::Down);
    assert!(serves(&world, 3) && !view(&world, 4).myself().is_master());
}

#[test]
fn a_master_that_returns_empty_waits_for_its_replica_and_gives_way() {
    let mut world = plain();
    world.freeze(3);
    world.kill(0);
    world.start(0, Disk::Empty);
    world.run_for(3 * TIMEOUT_MS).unwrap();
    assert_eq!(view(&world, 0).state(), State::Recovering);
    world.thaw(3);
    world.converge().unwrap();
    assert!(serves(&world, 3));
}

#[test]
fn forgetting_a_lost_replica_lets_its_empty_master_serve() {
    let mut world = plain();
    [3, 0].into_iter().for_each(|index| world.kill(index));
    world.start(0, Disk::Empty);
    let lost = world.hosts[3].id;
    world.drive(0, |cluster| cluster.forget(lost)).unwrap().unwrap();
    world.run_for(2000).unwrap();
    assert!(serves(&world, 0));
    assert!([1, 2, 4, 5].into_iter().all(|index| view(&world, index).node(lost).is_none()));
}

#[test]
fn a_replica_that_never_synced_is_not_elected() {
    let mut world = formed(3, 3, Settings { replica_validity_factor: 0, ..Settings::default() });
    [3, 0].into_iter().for_each(|index| world.kill(index));
    world.start(3, Disk::Empty);
    world.run_for(3 * TIMEOUT_MS).unwrap();
    let forced = world.drive(3, |cluster| cluster.failover(FailoverMode::Force));
    assert_eq!((forced, world.checks.winners.len()), (Some(Err(FailoverError::NeverSynced)), 0));
    world.fail_over(3, FailoverMode::Takeover);
    world.run_for(100).unwrap();
    assert!(serves(&world, 3));
}

#[test]
fn a_stopping_master_hands_over_every_write() {
    let mut world = plain();
    world.drive(0, Cluster::leave);
    world.run_until(1, 1000, |world| serves(world, 3).then_some(()).ok_or(String::new())).unwrap();
    let log = |index: usize| world.hosts[index].process.as_ref().unwrap().replication.log.clone();
    assert!(log(3).starts_with(&log(0)));
    world.run_for(10).unwrap();
    assert_eq!(view(&world, 0).handover(), Handover::Done);
}

#[test]
fn a_spare_replica_moves_to_a_master_that_has_lost_its_own() {
    let mut world = formed(3, 4, Settings::default());
    world.kill(4);
    world.run_for(TIMEOUT_MS + 6000).unwrap();
    let masters = [3, 6].map(|index| view(&world, index).myself().master_id().unwrap());
    assert!(masters.contains(&world.hosts[0].id) && masters.contains(&world.hosts[1].id));
}

#[test]
fn the_cluster_re_forms_when_every_node_has_a_new_address() {
    let mut world = plain();
    (0..6).for_each(|index| world.freeze(index));
    (0..6).for_each(|index| world.kill(index));
    (0..6).for_each(|index| world.readdress(index));
    world.heal(Disk::Whole);
    world.converge().unwrap();
}

#[test]
fn under_sync_replication_one_live_replica_confirms_and_none_cannot() {
    let mut world = formed(3, 6, Settings { sync_replication: true, ..Settings::default() });
    world.kill(3);
    world.run_for(200).unwrap();
    assert_eq!(view(&world, 0).protection(), Ok(()));
    world.kill(6);
    world.run_for(200).unwrap();
    assert_eq!(view(&world, 0).protection(), Err(Unprotected::NoReplica));
}

#[test]
fn under_sync_replication_a_replica_does_not_stand_without_its_sibling() {
    let mut world = formed(3, 6, Settings { sync_replication: true, ..Settings::default() });
    world.freeze(6);
    world.kill(0);
    world.run_for(2 * TIMEOUT_MS).unwrap();
    assert!(world.checks.winners.is_empty());
    world.thaw(6);
    world.converge().unwrap();
}

/// The master keeps one replica, and the voters elect the other.
fn split_shard(sabotage: Option<Sabotage>) -> Result<(), Violation> {
    let mut world = formed(3, 6, Settings { sync_replication: true, ..Settings::default() });
    world.options.sabotage = sabotage;
    world.hosts[0].settings.node_timeout_ms *= 10;
    let patient = world.hosts[0].settings.clone();
    world.drive(0, |cluster| cluster.configure(patient));
    [1, 2].into_iter().for_each(|voter| world.sever(6, voter));
    world.run_for(TIMEOUT_MS)?;
    [1, 2].into_iter().for_each(|voter| world.sever(0, voter));
    let has_verdict = |world: &World| view(world, 3).node(world.hosts[0].id).unwrap().has_failed();
    world.run_until(1, 2 * TIMEOUT_MS, |world| {
        has_verdict(world).then_some(()).ok_or(String::new())
    })?;
    (0..3).for_each(|_| world.move_data(3));
    world.sever(0, 3);
    assert_eq!(world.await_candidate(4 * TIMEOUT_MS)?, Some(3));
    world.partition(&[0, 6], true, true);
    world.run_for(1000)?;
    assert!(serves(&world, 3));
    world.heal_network();
    world.converge()
}

#[test]
fn under_sync_replication_a_deposed_master_gets_nothing_more_confirmed() {
    assert_eq!(split_shard(None), Ok(()));
    assert!(matches!(split_shard(Some(Sabotage::IgnoreFence)), Err(Violation::WriteLost(_))));
}

fn offset(world: &World, index: usize) -> usize {
    world.hosts[index].process.as_ref().unwrap().replication.log.len()
}

/// Longer than any test runs.
const NEVER_MS: u64 = 1 << 30;

#[test]
fn a_replica_that_has_diverged_is_not_elected_even_after_a_restart() {
    let mut world = formed(3, 3, Settings { replica_validity_factor: 0, ..Settings::default() });
    world.diverge(3, NEVER_MS);
    let asked = world.drive(3, |cluster| cluster.failover(FailoverMode::Graceful));
    assert_eq!(asked, Some(Err(FailoverError::Diverged)));
    world.kill(0);
    world.run_for(2 * TIMEOUT_MS).unwrap();
    world.kill(3);
    world.start(3, Disk::Whole);
    world.run_for(2 * TIMEOUT_MS).unwrap();
    let forced = world.drive(3, |cluster| cluster.failover(FailoverMode::Force));
    assert_eq!((forced, world.checks.winners.len()), (Some(Err(FailoverError::Diverged)), 0));
    world.fail_over(3, FailoverMode::Takeover);
    world.run_for(100).unwrap();
    assert!(serves(&world, 3));
}

#[test]
fn a_replica_that_hides_its_divergence_is_caught() {
    let mut world = plain();
    world.options.sabotage = Some(Sabotage::HideDivergence);
    world.diverge(3, NEVER_MS);
    world.kill(0);
    assert!(matches!(world.run_for(1000), Err(Violation::Diverged(_))));
}

#[test]
fn votes_that_arrive_after_a_divergence_do_not_count() {
    let mut world = plain();
    world.fail_over(3, FailoverMode::Force);
    assert_eq!(world.checks.candidate, Some(3));
    world.diverge(3, NEVER_MS);
    world.run_for(2 * TIMEOUT_MS).unwrap();
    assert!(world.checks.winners.is_empty() && serves(&world, 0));
}

#[test]
fn a_stopping_master_passes_over_a_replica_that_has_diverged() {
    let mut world = plain();
    world.diverge(3, NEVER_MS);
    world.run_for(100).unwrap();
    world.drive(0, Cluster::leave);
    assert_eq!(view(&world, 0).handover(), Handover::None);
}

/// Replica 3 gets further than its sibling 6, and diverges as their master dies.
fn diverged_ahead_of_sibling(sync_replication: bool) -> World {
    let mut world = formed(3, 6, Settings { sync_replication, ..Settings::default() });
    world.sever(0, 6);
    world.run_for(1000).unwrap();
    assert!(offset(&world, 3) > offset(&world, 6));
    world.diverge(3, NEVER_MS);
    world.kill(0);
    world.heal_network();
    world
}

#[test]
fn a_sibling_does_not_wait_its_turn_behind_a_replica_that_has_diverged() {
    let mut world = diverged_ahead_of_sibling(false);
    world.run_for(1000).unwrap();
    assert!(serves(&world, 6));
}

#[test]
fn under_sync_replication_what_a_replica_confirmed_before_it_diverged_is_not_lost() {
    let mut world = diverged_ahead_of_sibling(true);
    world.run_for(3 * TIMEOUT_MS).unwrap();
    assert!(world.checks.winners.is_empty());
    world.start(0, Disk::Empty);
    world.run_for(3 * TIMEOUT_MS).unwrap();
    assert!(world.checks.winners.is_empty() && !serves(&world, 0));
    world.fail_over(3, FailoverMode::Takeover);
    world.converge().unwrap();
}

#[test]
fn a_master_that_returns_empty_neither_overwrites_nor_promotes_a_replica_that_has_diverged() {
    let mut world = plain();
    world.diverge(3, 0);
    world.kill(0);
    world.start(0, Disk::Empty);
    world.run_for(3 * TIMEOUT_MS).unwrap();
    assert_eq!((view(&world, 0).state(), world.checks.winners.len()), (State::Recovering, 0));
    let replica = world.hosts[3].id;
    world.drive(0, |cluster| cluster.forget(replica)).unwrap().unwrap();
    world.checks.lossless = false;
    world.run_for(2000).unwrap();
    assert!(serves(&world, 0));
}
