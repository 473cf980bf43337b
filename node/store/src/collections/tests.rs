//! Each collection against a model from the standard library, on both sides of its packing limit.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;

use super::*;
use crate::{Form, Packing, Typed};

/// Steps, and how many different names they use.
const RUNS: [(usize, u32); 4] = [(500, 10), (1500, 100), (2000, 700), (12_000, 6000)];

/// Mostly short, but now and then longer than a page or than a 16-bit offset.
fn text(id: u32) -> Vec<u8> {
    let padding = match id {
        0 => return Vec::new(),
        1..100 => id % 7,
        _ if id.is_multiple_of(997) => 70_000,
        _ if id.is_multiple_of(53) => id % 3000,
        _ => id % 20,
    };
    [vec![b'x'; padding as usize], id.to_string().into_bytes()].concat()
}

/// Runs `step`, growing and then shrinking, and at the end checks clones taken along the way.
fn run<T: Typed, M: Clone + Default>(
    step: impl Fn(&mut T, &mut M, &mut Rng, u32, bool),
    check: impl Fn(&T, &M),
) {
    for (steps, names) in RUNS {
        let mut rng = Rng::with_seed(names.into());
        let (mut value, mut model, mut clones) = (T::default(), M::default(), Vec::new());
        for done in 0..steps {
            let adds = rng.u8(..10) < if done < steps / 2 { 9 } else { 2 };
            step(&mut value, &mut model, &mut rng, names, adds);
            if done % (steps / 10) == 0 {
                clones.push((value.clone(), model.clone()));
            }
        }
        check(&value, &model);
        clones.iter().for_each(|(value, model)| check(value, model));
    }
}

fn heap_bytes<T: Typed>(value: &T) -> usize {
    match value.clone().into_form() {
        Form::Packed(bytes) => bytes.len(),
        Form::Large(large) => T::heap_bytes(&large),
    }
}

#[test]
fn a_list_follows_its_model() {
    let packing = Packing::default();
    run(
        |list: &mut List, model: &mut VecDeque<Vec<u8>>, rng, names, adds| {
            let item = text(rng.u32(..names));
            let index = [0, model.len(), rng.usize(..=model.len())][rng.usize(..3)];
            assert_eq!(list.view().get(index), model.get(index).map(Vec::as_slice));
            if index < model.len() && rng.u8(..8) == 0 {
                list.set(index, &item, &packing);
                model[index] = item;
            } else if adds && model.len() < names as usize {
                list.insert(index, &item, &packing);
                model.insert(index, item);
            } else {
                let start = index.saturating_sub(1);
                let end = start + if rng.u8(..200) == 0 { 300 } else { 1 };
                list.remove_range(start..end);
                model.drain(start..end.min(model.len()));
            }
        },
        |list, model| {
            assert_eq!(list.view().len(), model.len());
            assert!(list.view().iter().eq(model.iter().map(Vec::as_slice)));
            let expected = model.iter().take(400).skip(3).rev().map(Vec::as_slice);
            assert!(list.view().range(3..400, End::Back).eq(expected));
        },
    );
}

#[test]
fn a_hash_follows_its_model() {
    type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;
    let packing = Packing::default();
    run(
        |hash: &mut Hash, model: &mut Model, rng, names, adds| {
            let (field, value) = (text(rng.u32(..names)), text(rng.u32(..names)));
            if names > 100 && rng.u8(..4) == 0 {
                let at_ms = rng.u64(..1000);
                let expected = model.get_mut(&field).map(|entry| entry.1 = Some(at_ms));
                assert_eq!(hash.set_expiry(&field, at_ms), expected.is_some());
            } else if adds {
                let is_new = hash.insert(&field, &value, &packing);
                assert_eq!(is_new, model.insert(field, (value, None)).is_none());
            } else {
                assert_eq!(hash.remove(&field), model.remove(&field).is_some());
            }
        },
        |hash, model| {
            let view = hash.view();
            assert_eq!((view.len(), view.iter().count()), (model.len(), model.len()));
            for (field, (value, at_ms)) in model {
                assert_eq!(view.get(field), Some(&value[..]));
                assert_eq!(view.expires_at_ms(field), *at_ms);
            }
            let times = || model.values().filter_map(|entry| entry.1);
            assert_eq!(Hash::next_part_expiry_ms(view), times().min());
            let mut later = hash.clone();
            let expired = later.remove_expired(500, usize::MAX).len();
            assert_eq!(expired, times().filter(|&at_ms| at_ms < 500).count());
            assert_eq!(later.view().len(), model.len() - expired);
        },
    );
}

#[test]
fn sets_of_strings_and_of_integers_follow_their_model() {
    let integer = |id: u32| (i64::from(id) - 3).wrapping_pow(id % 9).to_string().into_bytes();
    let packing = Packing::default();
    for name in [text, integer] {
        run(
            |set: &mut Set, model: &mut BTreeSet<Vec<u8>>, rng, names, adds| {
                let member = name(rng.u32(..names));
                assert_eq!(set.view().contains(&member), model.contains(&member));
                if adds {
                    assert_eq!(set.insert(&member, &packing), model.insert(member));
                } else if rng.bool() || model.is_empty() {
                    assert_eq!(set.remove(&member), model.remove(&member));
                } else {
                    let index = rng.usize(..model.len());
                    assert!(model.remove(&*set.view().nth(index).unwrap()));
                    set.remove_nth(index);
                }
            },
            |set, model| {
                let mut members: Vec<_> = set.view().iter().map(|member| member.to_vec()).collect();
                members.sort();
                assert!(members.iter().eq(model));
                assert_eq!(set.view().len(), model.len());
            },
        );
    }
}

#[test]
fn a_sorted_set_follows_its_model() {
    let scores = [f64::NEG_INFINITY, -1.0, 0.0, 0.5, 127.0, 9007199254740992.0, 1e300];
    let packing = Packing::default();
    run(
        |set: &mut SortedSet, model: &mut BTreeMap<Vec<u8>, f64>, rng, names, adds| {
            let member = text(rng.u32(..names));
            let score = if rng.bool() { scores[rng.usize(..7)] } else { rng.f64() };
            if adds {
                assert_eq!(set.insert(&member, score, &packing), model.insert(member, score));
            } else if rng.u8(..100) > 0 {
                assert_eq!(set.remove(&member), model.remove(&member));
            } else {
                let start = rng.usize(..=model.len());
                for (member, score) in set.view().range(start..start + 150, End::Back) {
                    assert_eq!(model.remove(member), Some(score));
                }
                set.remove_range(start..start + 150);
            }
        },
        |set, model| {
            let mut sorted: Vec<_> =
                model.iter().map(|(name, &score)| (&name[..], score)).collect();
            sorted.sort_by(|a, b| a.1.total_cmp(&b.1));
            assert!(set.view().iter().eq(sorted.iter().copied()));
            for (rank, &(member, score)) in sorted.iter().enumerate() {
                assert_eq!(set.view().rank(member), Some((rank, score)));
            }
            for limit in scores {
                let expected = sorted.partition_point(|entry| entry.1 <= limit);
                assert_eq!(set.view().partition_point(|_, score| score <= limit), expected);
            }
        },
    );
}

#[test]
fn a_scan_sees_every_lasting_member_while_the_set_grows_and_shrinks() {
    let (packing, mut set) = (Packing::default(), Set::default());
    let lasting: BTreeSet<_> = (0..1000).map(text).collect();
    lasting.iter().for_each(|member| assert!(set.insert(member, &packing)));
    let (mut seen, mut cursor) = (BTreeSet::new(), 0);
    for round in 0.. {
        cursor = set.view().scan(cursor, 100, |member| _ = seen.insert(member.to_vec()));
        assert!(cursor < 1 << 53 && round < 1000);
        if cursor == 0 {
            assert!(round > 3);
            break;
        }
        for member in (1000..2500).map(text) {
            assert!(set.remove(&member) || set.insert(&member, &packing));
        }
    }
    assert!(seen.is_superset(&lasting));
}

#[test]
fn a_cursor_from_another_process_restarts_the_scan() {
    let mut set = Set::default();
    (0..1000).for_each(|id| _ = set.insert(&text(id), &Packing::default()));
    let cursor = set.view().scan(0, 500, |_| ());
    let mut seen = 0;
    assert_eq!(set.view().scan(cursor ^ 1, usize::MAX, |_| seen += 1), 0);
    assert_eq!(seen, 1000);
}

#[test]
fn a_packed_hash_costs_a_byte_for_each_string_and_keeps_its_order() {
    let mut hash = Hash::default();
    for field in [b"e", b"d", b"c", b"b", b"a", b"d"] {
        hash.insert(field, b"value", &Packing::default());
    }
    assert_eq!(heap_bytes(&hash), 1 + 5 * (2 + 6));
    assert_eq!(hash.view().iter().flat_map(|entry| entry.0).copied().collect::<Vec<_>>(), b"edcba");
}

#[test]
fn a_set_changes_encoding_where_redis_does() {
    let (packing, mut set) = (Packing::default(), Set::default());
    for member in ["300", "-9223372036854775808", "5"] {
        set.insert(member.as_bytes(), &packing);
    }
    assert_eq!(set.view().encoding(), "intset");
    set.insert(b"05", &packing);
    assert_eq!(format!("{set:?}"), r#"{"-9223372036854775808", "5", "300", "05"}"#);
    (1000..1124).for_each(|id| _ = set.insert(id.to_string().as_bytes(), &packing));
    assert_eq!(set.view().encoding(), "listpack");
    set.insert(b"one more", &packing);
    assert_eq!(set.view().encoding(), "hashtable");
}

#[test]
fn a_list_stays_dense_wherever_it_grows_and_gives_memory_back() {
    for place in [|_| 0, |len| len, |len: usize| len.min(128), |len| len / 2] {
        let mut list = List::default();
        (0..10_000).for_each(|len| list.insert(place(len), b"0123456789", &Packing::default()));
        assert!(heap_bytes(&list) < 10_000 * 16, "{}", heap_bytes(&list));
        assert_eq!(list.view().encoding(), "quicklist");
        (0..100).for_each(|kept| list.remove_range(kept..kept + 99));
        assert!(heap_bytes(&list) < 100 * 50, "{}", heap_bytes(&list));
        assert_eq!(list.view().encoding(), "listpack");
    }
}

#[test]
fn a_field_expires_no_later_than_redis_can_hold() {
    let mut hash = Hash::default();
    hash.insert(b"f", b"v", &Packing::default());
    hash.set_expiry(b"f", u64::MAX);
    assert_eq!(hash.view().expires_at_ms(b"f"), Some((1 << 48) - 1));
}
