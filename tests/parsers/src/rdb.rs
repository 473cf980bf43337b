//! A value that loads, from a file or a payload, writes and loads back, and commands can use it.

use std::fmt::Write;

use crc::{CRC_64_REDIS, Crc};
use slotmesh_commands::{Args, Dataset, Scope, handler};
use slotmesh_protocol::command::lookup;
use slotmesh_protocol::resp::{OwnedArgv, Protocol, Reply, frame_len};
use slotmesh_rdb::{Format, Item, Options, Reader, Writer};
use slotmesh_store::{Entry, Packing, ValueRef};

static CRC: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);
const NOW_MS: u64 = 1_000_000;

/// The input is a file, or else a byte of version and the body of a payload, which gets its
/// checksum here.
pub fn check(input: &[u8]) {
    let packing = &Packing::default();
    if let Ok(mut reader) = Reader::new(input, packing) {
        while let Ok(Some(item)) = reader.next_item() {
            if let Item::Key { entry, .. } = item {
                check_file_keeps(&entry);
                check_usable(&slotmesh_rdb::dump(entry.value()), entry.value());
            }
        }
    } else if let Some((&version, body)) = input.split_first() {
        let mut payload = [body, &[version, 0]].concat();
        payload.extend(CRC.checksum(&payload).to_le_bytes());
        let _ = slotmesh_rdb::restore_functions(&payload);
        let Ok(value) = slotmesh_rdb::restore(&payload, packing) else { return };
        check_usable(&payload, value.view());
        let expected = describe(value.view());
        check_file_keeps(&Entry::new(b"k", value, None));
        let large = slotmesh_rdb::restore(&payload, &never_packed()).expect("it loads if packed");
        assert_eq!(describe(large.view()), expected);
    }
}

/// Gives small collections the forms of large ones.
fn never_packed() -> Packing {
    Packing {
        hash_entries: 0,
        set_integers: 0,
        set_entries: 0,
        sorted_set_entries: 0,
        list_node_size: 2,
        stream_node_entries: 2,
        ..Packing::default()
    }
}

fn check_file_keeps(entry: &Entry) {
    let options = Options { format: Format::Redis74, ..Options::default() };
    let mut writer = Writer::new(Vec::new(), options).expect("a vector takes any bytes");
    writer.entry(0, entry, None).expect("the format holds every value");
    let file = writer.finish().expect("a vector takes any bytes");
    let mut reader = Reader::new(&file[..], &Packing::default()).expect("our own header");
    let item = reader.next_item().expect("our own file");
    let Some(Item::Key { entry: read, .. }) = item else { panic!("not a key: {item:?}") };
    assert_eq!((read.key(), read.expires_at_ms()), (entry.key(), entry.expires_at_ms()));
    assert_eq!(describe(read.value()), describe(entry.value()));
}

/// Text that two values share if they hold the same.
fn describe(value: ValueRef) -> String {
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let mut items: Vec<String> = match value {
        ValueRef::String(string) => return text(string),
        ValueRef::List(list) => return Vec::from_iter(list.iter().map(text)).join(" "),
        ValueRef::Set(set) => set.iter().map(|member| text(&member)).collect(),
        // Adding zero makes -0 into 0, which Redis's compact forms do too.
        ValueRef::SortedSet(set) => {
            set.iter().map(|(member, score)| format!("{}={}", text(member), score + 0.0)).collect()
        }
        ValueRef::Hash(hash) => {
            let field = |(name, value)| {
                format!("{}={}@{:?}", text(name), text(value), hash.expires_at_ms(name))
            };
            hash.iter().map(field).collect()
        }
        ValueRef::Stream(stream) => {
            let mut items = Vec::from_iter(stream.groups().map(|(name, _)| text(name)));
            for entry in stream.iter() {
                let mut item = text(entry.id.text().as_ref());
                for (name, value) in entry.fields() {
                    let _ = write!(item, " {}={}", text(name), text(value));
                }
                items.push(item);
            }
            items
        }
    };
    items.sort();
    items.join(" ")
}

/// Runs the commands that read and change a value of this type. `G` is a stream's first group.
fn check_usable(payload: &[u8], value: ValueRef) {
    let mut group = b"g".to_vec();
    let commands = match value {
        ValueRef::String(_) => "PFCOUNT k; PFADD k a b; PFMERGE j k; INCRBYFLOAT k 1; APPEND k a",
        ValueRef::List(_) => {
            "LRANGE k 0 -1; LINSERT k BEFORE a b; LSET k -1 c; LREM k 0 a; SORT k ALPHA; RPOP k 2"
        }
        ValueRef::Set(_) => "SMEMBERS k; SADD k 1; SADD k a; SRANDMEMBER k -3; SREM k 1; SPOP k 2",
        ValueRef::SortedSet(_) => {
            "ZRANGE k 0 -1 WITHSCORES; ZINCRBY k 1 a; ZRANK k a; ZRANGEBYLEX k - +; GEOPOS k a; \
             ZUNIONSTORE j 2 k k; ZREMRANGEBYSCORE k 0 2; ZPOPMAX k"
        }
        ValueRef::Hash(_) => {
            "HGETALL k; HTTL k FIELDS 1 a; HPEXPIRETIME k FIELDS 1 a; HINCRBY k a 1; \
             HRANDFIELD k -3; HPEXPIRE k 5 FIELDS 1 a; HDEL k a"
        }
        ValueRef::Stream(stream) => {
            stream.groups().take(1).for_each(|(name, _)| group = name.to_vec());
            "XINFO STREAM k FULL; XINFO GROUPS k; XINFO CONSUMERS k G; XREVRANGE k + -; \
             XPENDING k G; XPENDING k G IDLE 1 - + 9; XREADGROUP GROUP G c STREAMS k 0; \
             XREADGROUP GROUP G c STREAMS k >; XAUTOCLAIM k G d 0 0; XADD k * a b; \
             XCLAIM k G e 0 1-1; XACK k G 1-1; XDEL k 1-1 2-1; XINFO GROUPS k; \
             XGROUP DELCONSUMER k G c; XTRIM k MAXLEN 2; XINFO STREAM k"
        }
    };
    let mut data = Dataset::new(1, 1);
    let restore = [b"RESTORE", &b"k"[..], b"0", payload];
    assert_eq!(run(&mut data, &restore.into_iter().collect()), b"+OK\r\n");
    for command in commands.split("; ") {
        let word = |word: &'static str| match word {
            "G" => &group[..],
            _ => word.as_bytes(),
        };
        run(&mut data, &command.split(' ').map(word).collect());
    }
    if let Some(entry) = data.keyspace().get(0, slotmesh_store::Key::new(b"k")) {
        check_file_keeps(entry);
    }
}

fn run(data: &mut Dataset, request: &OwnedArgv) -> Vec<u8> {
    let (argv, mut reply) = (request.argv(), Reply::new(Protocol::Resp3));
    let spec = lookup(argv).expect("a known command");
    let handler = handler(spec.id).expect("a command on keys");
    if let Err(error) = data.run(handler, Args::new(spec, argv), Scope::new(0, NOW_MS), &mut reply)
    {
        reply.error(error.as_bytes());
    }
    assert_eq!(frame_len(reply.as_bytes()), Ok(Some(reply.len())), "one reply to {}", spec.name);
    reply.into_bytes()
}
