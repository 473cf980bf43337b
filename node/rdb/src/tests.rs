//! Round trips, damaged input, and the encodings that no server at hand writes.

use slotmesh_store::stream::{Group, StreamId};
use slotmesh_store::{
    Entry, Hash, List, Packing, Set, SortedSet, Stream, Text, Typed, Value, ValueRef,
};

use super::*;
use crate::format::CRC;
use crate::listpack::Builder;

/// One value of each kind, with `len` items.
fn samples(len: u64) -> Vec<Value> {
    let packing = &Packing::default();
    let (mut list, mut set, mut sorted) = (List::default(), Set::default(), SortedSet::default());
    let (mut hash, mut stream) = (Hash::default(), Stream::default());
    let mut group = Group::new(StreamId::new(2, 0), None);
    group.add_consumer(b"idle", 5);
    group.add_consumer(b"busy", 6);
    for n in 1..=len {
        let word =
            if n % 2 == 0 { (n * n * n).to_string() } else { format!("word{n}") }.into_bytes();
        list.push_back(&word, packing);
        set.insert(&word, packing);
        sorted.insert(&word, n as f64 / 3.0, packing);
        hash.insert(&word, &word, packing);
        let name = if n % 3 == 0 { &word[..] } else { b"name" };
        assert!(stream.append(StreamId::new(n, len - n), [(name, &word[..])].into_iter(), packing));
        group.assign(StreamId::new(n, len - n), b"busy", n, 2);
    }
    assert!(stream.add_group(b"group", group));
    let mut expiring = hash.clone();
    expiring.set_expiry(b"word1", 1 << 41);
    let text = Text::from(b"text".repeat(len as usize * 3));
    vec![
        text.into(),
        list.into(),
        set.into(),
        sorted.into(),
        hash.into(),
        expiring.into(),
        stream.into(),
    ]
}

/// Text that two values share exactly when they hold the same.
fn describe(value: ValueRef) -> String {
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let sorted = |mut words: Vec<String>| {
        words.sort();
        words.join(" ")
    };
    match value {
        ValueRef::String(string) => text(string),
        ValueRef::List(list) => list.iter().map(text).collect::<Vec<_>>().join(" "),
        ValueRef::Set(set) => sorted(set.iter().map(|member| text(&member)).collect()),
        ValueRef::SortedSet(set) => {
            sorted(set.iter().map(|(m, s)| format!("{}={s}", text(m))).collect())
        }
        ValueRef::Hash(hash) => {
            let field =
                |(f, v)| format!("{}={}@{}", text(f), text(v), hash.expires_at_ms(f).unwrap_or(0));
            sorted(hash.iter().map(field).collect())
        }
        ValueRef::Stream(_) => text(&dump(value)),
    }
}

fn file(values: &[Value], options: Options) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), options).unwrap();
    writer.aux(b"name", b"-70000").unwrap();
    writer.function(b"source").unwrap();
    for (n, value) in values.iter().enumerate() {
        let entry = Entry::new(&[n as u8], value.clone(), (n == 1).then_some(77));
        writer.entry(n % 2, &entry, (n == 2).then_some(Usage::Frequency(9))).unwrap();
    }
    writer.finish().unwrap()
}

fn items(source: impl std::io::BufRead) -> Result<Vec<Item>, Error> {
    let mut reader = Reader::new(source, &Packing::default())?;
    std::iter::from_fn(|| reader.next_item().transpose()).collect()
}

fn seal(body: &[u8], version: u16) -> Vec<u8> {
    let summed = [body, &version.to_le_bytes()].concat();
    [&summed[..], &CRC.checksum(&summed).to_le_bytes()].concat()
}

fn restored(body: &[u8], version: u16) -> String {
    describe(restore(&seal(body, version), &Packing::default()).unwrap().view())
}

#[test]
fn files_hold_every_type_in_both_forms() {
    for (len, format) in [(3, Format::Redis74), (700, Format::Redis74), (3, Format::Valkey9)] {
        let values = samples(len);
        let bytes =
            [&file(&values, Options { format, ..Options::default() })[..], b"rest"].concat();
        let mut source = &bytes[..];
        let read = items(&mut source).unwrap();
        assert_eq!((source, read.len()), (&b"rest"[..], 2 + values.len()));
        assert!(matches!(&read[0], Item::Aux { value, .. } if value == b"-70000"));
        assert!(matches!(&read[1], Item::Function(source) if source == b"source"));
        for (n, (item, value)) in read[2..].iter().zip(&values).enumerate() {
            let Item::Key { db, entry, usage } = item else { panic!("{item:?}") };
            assert_eq!((*db, entry.expires_at_ms()), (n as u64 % 2, (n == 1).then_some(77)));
            assert_eq!(*usage, (n == 2).then_some(Usage::Frequency(9)));
            assert_eq!(describe(entry.value()), describe(value.view()));
            if let Some(stream) = entry.get::<Stream>() {
                let idle = stream.group(b"group").unwrap().consumer(b"idle").unwrap();
                assert_eq!((idle.seen_at_ms, idle.active_at_ms), (5, None));
            }
        }
    }
}

#[test]
fn payloads_carry_the_lowest_version_that_fits() {
    for (n, value) in samples(3).iter().enumerate() {
        let payload = dump(value.view());
        assert_eq!(payload[payload.len() - 10], if n == 5 { 12 } else { 10 });
        let back = restore(&payload, &Packing::default()).unwrap();
        assert_eq!(describe(back.view()), describe(value.view()));
        if let ValueRef::Stream(stream) = back.view() {
            let idle = stream.group(b"group").unwrap().consumer(b"idle").unwrap();
            assert_eq!((idle.seen_at_ms, idle.active_at_ms), (5, None));
        }
    }
    assert!(matches!(restore_functions(&seal(b"\0\x01a", 13)), Err(PayloadError::Footer)));
    assert_eq!(restore_functions(&dump_functions([&b"a"[..], b"b"])).unwrap(), [b"a", b"b"]);
}

#[test]
fn every_cut_and_every_changed_byte_of_a_file_is_refused() {
    let bytes = file(&samples(3), Options { format: Format::Redis74, ..Options::default() });
    for at in 0..bytes.len() {
        let error = items(&bytes[..at]).unwrap_err();
        assert!(matches!(error.cause, Cause::Truncated) && error.offset <= at as u64);
        let mut changed = bytes.clone();
        changed[at] ^= 0x55;
        assert!(items(&changed[..]).is_err(), "byte {at}");
    }
}

#[test]
fn damage_under_a_valid_checksum_never_panics() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut bodies: Vec<_> = samples(3).iter().map(|value| dump(value.view())).collect();
    bodies.iter_mut().for_each(|payload| payload.truncate(payload.len() - 10));
    bodies.extend([with_blob(13, &ziplist()), with_blob(23, &expiring_listpack())]);
    for _ in 0..20_000 {
        let mut body = bodies[rng.usize(..bodies.len())].clone();
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..body.len());
            body[at] = [rng.u8(..), rng.u8(..26), 0x80, 0x81, 0xff][rng.usize(..5)];
        }
        if let Ok(value) = restore(&seal(&body, 12), &Packing::default()) {
            assert!(restore(&dump(value.view()), &Packing::default()).is_ok());
        }
    }
}

#[test]
fn huge_lengths_are_not_believed() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    for start in [&b"\0"[..], b"\x01", b"\x02", b"\x04", b"\x05", b"\x13", b"\0\xc3\x02"] {
        let payload = seal(&[start, huge, b"\0a"].concat(), 10);
        assert!(matches!(restore(&payload, &Packing::default()), Err(PayloadError::Body(_))));
    }
}

#[test]
fn newer_versions_and_modules_are_named() {
    let message = |bytes: &[u8]| items(bytes).unwrap_err().to_string();
    assert!(message(b"REDIS0013").starts_with("at offset 0: format REDIS0013 is not"));
    assert!(message(b"VALKEY081").contains("VALKEY081"));
    assert!(message(b"REDIS0010\x07\x01k").starts_with("at offset 12: it holds module data"));
    assert!(message(b"REDIS0010\xf7").contains("module data"));
    assert!(message(b"*1\r\n$4\r\nPING").contains("not an RDB file"));
}

fn with_blob(value_type: u8, blob: &[u8]) -> Vec<u8> {
    [&[value_type, 0x40 | (blob.len() >> 8) as u8, blob.len() as u8], blob].concat()
}

/// a 12 b -2 c 300 d -70000 e 2^24 f 2^32, with each width of length and of integer.
fn ziplist() -> Vec<u8> {
    let body: &[u8] = b"\0\x01a\x03\xfd\x02\x40\x01b\x04\xfe\xfe\x03\x80\0\0\0\x01c\
        \xfe\x07\0\0\0\xc0\x2c\x01\x08\x01d\x03\xf0\x90\xee\xfe\x05\x01e\x03\xd0\0\0\0\x01\
        \x06\x01f\x03\xe0\0\0\0\0\x01\0\0\0";
    let size = 11 + body.len() as u8;
    [&[size, 0, 0, 0, size - 11, 0, 0, 0, 12, 0], body, b"\xff"].concat()
}

fn expiring_listpack() -> Vec<u8> {
    let mut listpack = Builder::new();
    ["a", "1", "1005", "b", "x", "0"].iter().for_each(|word| listpack.string(word.as_bytes()));
    listpack.finish()
}

#[test]
fn the_ziplists_of_redis_6_are_read() {
    let list = "a 12 b -2 c 300 d -70000 e 16777216 f 4294967296";
    assert_eq!(restored(&with_blob(10, &ziplist()), 9), list);
    assert_eq!(restored(&[b"\x0e", &with_blob(1, &ziplist())[..]].concat(), 9), list);
    let pairs = "a=12 b=-2 c=300 d=-70000 e=16777216 f=4294967296";
    assert_eq!(restored(&with_blob(12, &ziplist()), 9), pairs);
    assert_eq!(restored(&with_blob(13, &ziplist()), 9).replace("@0", ""), pairs);
    assert_eq!(restored(b"\x03\x02\x01a\x031.5\x01b\xff", 7), "a=1.5 b=-inf");
}

#[test]
fn a_stream_of_redis_6_gets_a_history() {
    let mut node = Builder::new();
    "1 1 1 f 0 3 0 0 old 4 2 0 1 v 4".split(' ').for_each(|word| node.string(word.as_bytes()));
    let start = [&b"\x0f\x01\x10"[..], &StreamId::new(5, 0).to_be_bytes()].concat();
    let body = [&start, &with_blob(0, &node.finish())[1..], b"\x01\x05\x01\x01\x01g\x05\x01\0\0"];
    let value = restore(&seal(&body.concat(), 9), &Packing::default()).unwrap();
    let ValueRef::Stream(stream) = value.view() else { panic!("not a stream") };
    assert_eq!((stream.len(), stream.first_id()), (1, StreamId::new(5, 1)));
    assert_eq!(stream.group(b"g").unwrap().entries_read, Some(1));
}

#[test]
fn each_way_of_writing_field_expiry_is_read() {
    let (expected, base) = ("a=1@1005 b=x@0", 1000_u64.to_le_bytes());
    let listpack = with_blob(23, &expiring_listpack());
    assert_eq!(restored(&listpack, 12), expected);
    assert_eq!(restored(&[b"\x19", &base[..], &listpack[1..]].concat(), 12), expected);
    assert_eq!(
        restored(&[b"\x18", &base[..], b"\x02\x06\x01a\x011\0\x01b\x01x"].concat(), 12),
        expected
    );
    assert_eq!(restored(b"\x16\x02\x43\xed\x01a\x011\0\x01b\x01x", 12), expected);
    let valkey =
        [&b"\x16\x02\x01a\xc0\x01"[..], &1005_u64.to_le_bytes(), b"\x01b\x01x", &[0xff; 8]];
    assert_eq!(restored(&valkey.concat(), 80), expected);
}

#[test]
fn a_long_field_name_that_entries_share_is_not_copied_for_each() {
    let (name, mut stream) = ([vec![b'x'; 60_000]], Stream::default());
    for n in 1..=1000 {
        let has_own_names = n % 2 == 1;
        let field = (if has_own_names { &b"own"[..] } else { &name[0] }, &b"value"[..]);
        let (id, opens) = (StreamId::new(n, 0), (n == 1).then_some(&name[..]));
        assert!(stream.append_as_saved(id, [field].into_iter(), has_own_names, opens));
    }
    let payload = dump(Value::from(stream).view());
    assert!(payload.len() < 100_000);
    let Ok(Value::Stream(stream)) = restore(&payload, &Packing::default()) else { panic!() };
    assert_eq!(stream.view().nodes().len(), 1);
    let entries = stream.view().nodes().flatten();
    let names = Vec::from_iter(entries.flat_map(|entry| entry.fields()).map(|field| field.0));
    assert!(names == [&b"own"[..], &name[0]].repeat(500));
    assert!(names.iter().skip(1).step_by(2).all(|it| std::ptr::eq(*it, names[1])));
}
