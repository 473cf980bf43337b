//! Tests of streams against a plain model.

use std::collections::BTreeMap;

use super::*;

type OwnedFields = Vec<(Vec<u8>, Vec<u8>)>;
const ALL: std::ops::RangeInclusive<StreamId> = StreamId::ZERO..=StreamId::MAX;

fn id(number: u64) -> StreamId {
    StreamId::new(number / 3, number % 3)
}

fn owned<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, OwnedFields)> {
    let pair = |(name, value): (&[u8], &[u8])| (name.to_vec(), value.to_vec());
    entries.map(|entry| (entry.id, entry.fields().map(pair).collect())).collect()
}

fn filled(len: u64) -> Stream {
    let mut stream = Stream::default();
    for number in 1..=len {
        let fields = [(&b"f"[..], &b"v"[..])];
        assert!(stream.append(id(number), fields.into_iter(), &Packing::default()));
    }
    stream
}

#[test]
fn follows_a_model_and_leaves_clones_alone() {
    let mut rng = fastrand::Rng::with_seed(1);
    let packing = Packing { stream_node_entries: 7, stream_node_bytes: 300, ..Packing::default() };
    let (mut stream, mut model) = (Stream::default(), BTreeMap::<StreamId, OwnedFields>::new());
    let mut clones = Vec::new();
    for step in 1..4000 {
        let near = id(rng.u64(step / 2..step + 2));
        match rng.u8(..100) {
            0 => {
                let kept = model.split_off(&id(step / 2));
                assert_eq!(stream.trim(Keep::From(id(step / 2))), model.len());
                model = kept;
            }
            1 => {
                let keep = model.len() * 9 / 10;
                assert_eq!(stream.trim(Keep::Newest(keep as u64)), model.len() - keep);
                model = model.into_iter().rev().take(keep).collect();
            }
            2..30 => assert_eq!(stream.remove(near), model.remove(&near).is_some()),
            _ => {
                let field = |_| (vec![b'f'; rng.usize(..2)], vec![rng.u8(..); rng.usize(..150)]);
                let fields: OwnedFields = (0..1 + step % 2).map(field).collect();
                let pairs = fields.iter().map(|(name, value)| (&name[..], &value[..]));
                assert!(stream.append(id(step), pairs.clone(), &packing));
                assert!(!stream.append(id(step), pairs, &packing));
                model.insert(id(step), fields);
            }
        }
        assert_eq!(stream.view().len(), model.len());
        assert_eq!(stream.view().get(near).is_some(), model.contains_key(&near));
        if step % 200 == 0 {
            clones.push((stream.clone(), model.clone(), near));
        }
    }
    for (stream, model, near) in clones {
        let ids = near..=StreamId::new(near.ms + 20, 1);
        let mut expected: Vec<_> = model.range(ids.clone()).map(|(k, v)| (*k, v.clone())).collect();
        assert_eq!(owned(stream.view().range(ids.clone())), expected);
        expected.reverse();
        assert_eq!(owned(stream.view().range_back(ids)), expected);
        assert_eq!(owned(stream.view().iter()), Vec::from_iter(model));
    }
    stream.trim(Keep::Newest(0));
    assert_eq!(stream.0.content_bytes, 0);
}

#[test]
fn a_rough_trim_drops_whole_nodes_up_to_its_limit() {
    let mut stream = filled(450);
    assert_eq!(stream.trim_nodes(Keep::Newest(0), 199), 100);
    assert_eq!(stream.trim_nodes(Keep::Newest(151), usize::MAX), 100);
    assert_eq!(stream.trim_nodes(Keep::From(id(300)), usize::MAX), 0);
    assert_eq!(stream.trim_nodes(Keep::From(id(301)), usize::MAX), 100);
}

#[test]
fn a_pending_entry_has_one_owner() {
    let mut stream = filled(3);
    assert!(stream.add_group(b"g", Group::new(StreamId::ZERO, None)));
    let before = stream.clone();
    stream.edit_group(b"g", |group, _| {
        assert!(!group.assign(id(1), b"a", 0, 1));
        assert!(group.add_consumer(b"a", 0) && group.add_consumer(b"b", 0));
        (1..=3).for_each(|number| assert!(group.assign(id(number), b"a", 0, 1)));
        group.assign(id(2), b"b", 5, 2);
        assert!(group.consumer(b"a").unwrap().pending(ALL).eq([id(1), id(3)]));
        assert!(group.acknowledge(id(1)) && !group.acknowledge(id(1)));
        assert_eq!(group.remove_consumer(b"a"), Some(1));
    });
    let group = stream.view().group(b"g").unwrap();
    assert!(group.pending(ALL).map(|(id, it)| (id, it.consumer())).eq([(id(2), &b"b"[..])]));
    assert_eq!(before.view().group(b"g").unwrap().pending_len(), 0);
}

#[test]
fn lag_is_unknown_while_a_deleted_entry_lies_ahead() {
    let mut stream = filled(5);
    let mut group = Group::new(StreamId::ZERO, None);
    stream.view().advance(&mut group, id(1));
    assert_eq!((group.entries_read, stream.view().lag(&group)), (Some(1), Some(4)));
    stream.remove(id(3));
    assert_eq!(stream.view().lag(&group), None);
    [2, 4, 5].into_iter().for_each(|number| stream.view().advance(&mut group, id(number)));
    assert_eq!((group.entries_read, stream.view().lag(&group)), (Some(5), Some(0)));
}
