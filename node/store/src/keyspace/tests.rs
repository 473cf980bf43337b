//! Seeded tests of the keyspace against a plain map.

use std::collections::{BTreeMap, BTreeSet};

use slotmesh_core::slot::SlotSet;

use super::*;
use crate::Text;

type Model = BTreeMap<(usize, Vec<u8>), (Vec<u8>, Option<u64>)>;

/// A keyspace and its model, under random writes.
struct World {
    keyspace: Keyspace,
    model: Model,
    rng: Rng,
    /// Chance in 100 that a write is a removal.
    removals: u8,
}

impl World {
    fn new(seed: u64) -> World {
        World {
            keyspace: Keyspace::new(2),
            model: Model::new(),
            rng: Rng::with_seed(seed),
            removals: 5,
        }
    }

    /// Half the keys share a slot, enough to split it.
    fn write(&mut self) {
        let World { keyspace, model, rng, removals } = self;
        let db = usize::from(rng.u8(..8) == 0);
        let name = format!("{}{}", if rng.bool() { "{tag}" } else { "" }, rng.u32(..3000));
        let (key, id) = (Key::new(name.as_bytes()), (db, name.clone().into_bytes()));
        let len = if rng.u8(..50) == 0 { Text::MAX_PACKED_BYTES + 1 } else { rng.usize(..20) };
        let (value, expiry) = (vec![rng.u8(..); len], rng.bool().then(|| rng.u64(..1000)));
        let existed = model.contains_key(&id);
        let found = if rng.u8(..100) < *removals {
            model.remove(&id);
            keyspace.remove(db, key).is_some()
        } else {
            match rng.u8(..4) {
                0 => {
                    model.insert(id, (value.clone(), expiry));
                    keyspace.insert(db, key, Entry::string(key.bytes(), &value, expiry)).is_some()
                }
                1 => {
                    model.insert(id, (value.clone(), expiry));
                    !matches!(keyspace.set_string(db, key, &value, expiry, 0), Replaced::Nothing)
                }
                2 => {
                    model.entry(id).and_modify(|old| old.1 = expiry);
                    keyspace.set_expiry(db, key, expiry)
                }
                _ => {
                    model.entry(id).and_modify(|old| old.0.extend(&value));
                    keyspace
                        .edit(db, key, |text: &mut Text| text.bytes_mut().extend(&value))
                        .is_some()
                }
            }
        };
        assert_eq!(found, existed);
    }

    fn writes(&mut self, count: usize) {
        (0..count).for_each(|_| self.write());
    }

    fn check(&self) {
        let mut seen = Model::new();
        for db in 0..2 {
            self.keyspace.iter(db).for_each(|entry| record(&mut seen, db, entry));
            let here = || self.model.iter().filter(|((d, _), _)| *d == db);
            assert_eq!(self.keyspace.len(db), here().count());
            assert_eq!(
                self.keyspace.expiring_len(db),
                here().filter(|(_, v)| v.1.is_some()).count()
            );
            let slot = Slot::of(b"tag");
            let in_slot = here().filter(|((_, key), _)| Slot::of(key) == slot).count();
            assert_eq!(self.keyspace.slot_len(db, slot), in_slot);
            assert_eq!(self.keyspace.keys_in_slot(db, slot).count(), in_slot);
        }
        assert!(seen == self.model);
    }
}

fn record(into: &mut Model, db: usize, entry: &Entry) {
    let value = (entry.get::<Text>().unwrap().to_vec(), entry.expires_at_ms());
    assert!(into.insert((db, entry.key().to_vec()), value).is_none(), "{entry:?} came twice");
}

fn filled(keys: impl Iterator<Item = String>) -> Keyspace {
    let mut keyspace = Keyspace::new(1);
    for name in keys {
        keyspace.set_string(0, Key::new(name.as_bytes()), b"", None, 0);
    }
    keyspace
}

#[test]
fn it_matches_a_map_while_growing_and_shrinking() {
    let mut world = World::new(1);
    for removals in [2, 98, 2, 100] {
        world.removals = removals;
        world.writes(25_000);
        world.check();
    }
}

#[test]
fn a_slot_splits_twice_and_merges_back() {
    let names = || (0..240_000).map(|n| format!("{{a}}{n}"));
    let mut keyspace = filled(names());
    let (mut cursor, mut seen) = (0, 0);
    while {
        cursor = keyspace.scan(0, cursor, 1000, |_| seen += 1);
        cursor != 0
    } {}
    assert_eq!(seen, 240_000);
    assert!(names().all(|name| keyspace.remove(0, Key::new(name.as_bytes())).is_some()));
    assert_eq!(keyspace.total_len(), 0);
}

#[test]
fn a_scan_shows_each_lasting_key_once_while_tables_split_and_merge() {
    let lasting = || (0..300).map(|n| format!("{}lasting{n}", if n < 250 { "{tag}" } else { "" }));
    let mut world = World::new(2);
    world.keyspace.replace(filled(lasting()));
    let (mut cursor, mut seen, mut crowded) = (0, Vec::new(), false);
    loop {
        let next = world.keyspace.scan(0, cursor, 40, |entry| seen.push(entry.key().to_vec()));
        if next == 0 {
            break;
        }
        assert!(next > cursor && next < 1 << 53);
        cursor = next;
        crowded = !crowded;
        for name in (0..2000).map(|n| format!("{{tag}}{n}")) {
            let key = Key::new(name.as_bytes());
            if crowded {
                world.keyspace.set_string(0, key, b"", None, 0);
            } else {
                world.keyspace.remove(0, key);
            }
        }
    }
    for name in lasting() {
        assert_eq!(seen.iter().filter(|key| **key == name.as_bytes()).count(), 1, "{name}");
    }
}

#[test]
fn a_foreign_cursor_starts_its_slot_again() {
    let keyspace = filled((0..100).map(|n| format!("{{tag}}{n}")));
    let cursor = keyspace.scan(0, 0, 50, |_| {});
    assert_eq!(cursor >> 39, u64::from(Slot::of(b"tag").get()));
    let mut seen = 0;
    assert_eq!(keyspace.scan(0, cursor ^ 1 << 33, 1000, |_| seen += 1), 0);
    assert_eq!(seen, 100);
    assert_eq!(keyspace.scan(0, u64::MAX, 10, |_| panic!("past the end")), 0);
}

#[test]
fn snapshots_hold_their_moment_through_writes_swaps_and_flushes() {
    let mut world = World::new(3);
    let mut some_slots = SlotSet::default();
    for slot in Slot::all().filter(|slot| slot.get() % 1000 < 300).chain([Slot::of(b"tag")]) {
        some_slots.insert(slot);
    }
    let mut running: Vec<(SnapshotId, Model, Model)> = Vec::new();
    let mut completed = 0;
    for round in 0..1500 {
        world.removals = if round / 300 % 2 == 0 { 3 } else { 90 };
        world.writes(100);
        match world.rng.u16(..400) {
            0..20 => {
                let slots = world.rng.bool().then_some(&some_slots);
                if let Some(id) = world.keyspace.begin_snapshot(slots) {
                    let mut expected = world.model.clone();
                    expected.retain(|(_, key), _| slots.is_none_or(|s| s.contains(Slot::of(key))));
                    running.push((id, expected, Model::new()));
                }
            }
            20..24 if !running.is_empty() => {
                drop(world.keyspace.cancel_snapshot(running.remove(0).0))
            }
            24 if round > 900 => {
                world.keyspace.swap(0, 1);
                let model = mem::take(&mut world.model).into_iter();
                world.model = model.map(|((db, key), value)| ((1 - db, key), value)).collect();
            }
            25..28 if round > 900 => {
                world.keyspace.clear(0);
                world.model.retain(|(db, _), _| *db != 0);
            }
            28 if round > 900 => {
                world.keyspace.replace(Keyspace::new(2));
                world.model.clear();
            }
            _ => drop(world.keyspace.tidy(100)),
        }
        running.retain_mut(|(id, expected, seen)| {
            let batch = world.keyspace.advance_snapshot(*id, world.rng.usize(..200));
            batch.entries.iter().for_each(|(db, entry)| record(seen, *db, entry));
            assert!(!batch.last || seen == expected, "round {round}");
            completed += usize::from(batch.last);
            !batch.last
        });
    }
    assert!(completed > 30, "{completed}");
    world.check();
}

#[test]
fn a_cancelled_snapshot_frees_its_place_once_tidied() {
    let mut keyspace = filled((0..10).map(|n| n.to_string()));
    let ids: Vec<_> = (0..MAX_SNAPSHOTS).map(|_| keyspace.begin_snapshot(None).unwrap()).collect();
    keyspace.set_string(0, Key::new(b"1"), b"new", None, 0);
    assert_eq!(keyspace.cancel_snapshot(ids[3]).keys(), 1);
    assert_eq!(keyspace.begin_snapshot(None), None);
    while keyspace.tidy(3).is_some() {}
    let id = keyspace.begin_snapshot(None).unwrap();
    assert_eq!(keyspace.advance_snapshot(id, 100).entries.len(), 10);
}

#[test]
fn a_round_of_due_finds_exactly_the_expired_keys() {
    let mut world = World::new(4);
    for now_ms in (0..1000).step_by(111) {
        world.writes(if now_ms == 0 { 25_000 } else { 500 });
        let mut due = Vec::new();
        while world.keyspace.due(0, now_ms, 50, &mut due) {}
        due.sort();
        let is_due = |at: Option<u64>| at.is_some_and(|at| at <= now_ms);
        let expected = world.model.iter().filter(|((db, _), value)| *db == 0 && is_due(value.1));
        assert!(due.iter().eq(expected.map(|((_, key), _)| key)));
        for key in due.into_iter().skip(1) {
            world.keyspace.remove(0, Key::new(&key));
            world.model.remove(&(0, key));
        }
    }
}

#[test]
fn sampling_reaches_every_key_and_only_those_asked_for() {
    let mut keyspace = filled((0..40).map(|n| format!("{}{n}", if n < 30 { "{a}" } else { "" })));
    let mut rng = Rng::with_seed(5);
    assert!(keyspace.random_expiring(0, &mut rng).is_none());
    keyspace.set_expiry(0, Key::new(b"{a}7"), Some(1));
    assert_eq!(keyspace.random_expiring(0, &mut rng).unwrap().key(), b"{a}7");
    let seen: BTreeSet<_> =
        (0..1500).map(|_| keyspace.random(0, &mut rng).unwrap().key()).collect();
    assert_eq!(seen.len(), 40);
    assert!(Keyspace::new(1).random(0, &mut rng).is_none());
}

#[test]
fn a_node_is_half_a_cache_line() {
    assert_eq!(size_of::<Node>(), 32);
}

#[test]
fn a_hash_is_due_when_its_first_field_is() {
    let (mut keyspace, key, mut hash) = (Keyspace::new(1), Key::new(b"h"), crate::Hash::default());
    hash.insert(b"field", b"value", &crate::Packing::default());
    keyspace.insert(0, key, Entry::of(b"h", hash, None));
    keyspace.edit(0, key, |hash: &mut crate::Hash| hash.set_expiry(b"field", 50));
    assert_eq!((keyspace.expiring_len(0), keyspace.expiring_parts_len(0)), (0, 1));
    let mut due = Vec::new();
    assert!(!keyspace.due(0, 49, 10, &mut due) && due.is_empty());
    assert!(!keyspace.due(0, 50, 10, &mut due) && due == [b"h"]);
    keyspace.set_string(0, key, b"", None, 0);
    assert_eq!(keyspace.expiring_parts_len(0), 0);
}
