//! Tests of the table and of what derives from it.

use std::fmt::Write;

use super::syntax::Shape;
use super::*;
use crate::resp::{OwnedArgv, Protocol, Reply, Value};

fn request(line: &str) -> OwnedArgv {
    line.split(' ').collect()
}

fn keys(line: &str) -> String {
    let request = request(line);
    let argv = request.argv();
    let spec = lookup(argv).unwrap();
    let positions: Vec<usize> = spec.key_positions(argv).map(|(index, _)| index).collect();
    assert_eq!(spec.first_key(argv), positions.first().copied());
    let words: Vec<&str> = line.split(' ').collect();
    positions.iter().map(|index| words[*index]).collect::<Vec<_>>().join(" ")
}

fn refusal(line: &str) -> String {
    let request = request(line);
    String::from_utf8(lookup(request.argv()).unwrap_err().message(request.argv())).unwrap()
}

fn answer(line: &str, protocol: Protocol) -> Value {
    let (request, mut reply) = (request(line), Reply::new(protocol));
    describe(lookup(request.argv()).unwrap().id, request.argv(), &mut reply);
    let (value, len) = Value::parse(reply.as_bytes()).unwrap().unwrap();
    assert_eq!(len, reply.len(), "{line}");
    value
}

#[test]
fn every_name_is_found_in_any_case_and_matches_its_identifier() {
    for spec in all() {
        assert_eq!(find(spec.name.as_bytes()).unwrap().id, spec.id);
        assert_eq!(find(spec.name.to_uppercase().as_bytes()).unwrap().id, spec.id);
        assert_eq!(format!("{:?}", spec.id).to_lowercase(), spec.name.replace(['|', '-', '_'], ""));
    }
    for name in ["", "ge", "gett", "list", "get|get", "client|get", "sort\x7fro"] {
        assert!(find(name.as_bytes()).is_none(), "{name}");
    }
}

#[test]
fn refusals_are_worded_as_redis_words_them() {
    assert_eq!(refusal("no a b"), "ERR unknown command 'no', with args beginning with: 'a' 'b' ");
    assert_eq!(refusal("client|id"), "ERR unknown command 'client|id', with args beginning with: ");
    assert_eq!(refusal("Client nope"), "ERR unknown subcommand 'nope'. Try CLIENT HELP.");
    assert_eq!(refusal("GET"), "ERR wrong number of arguments for 'get' command");
    assert_eq!(refusal("client"), "ERR wrong number of arguments for 'client' command");
    assert_eq!(refusal("client id 1"), "ERR wrong number of arguments for 'client|id' command");
    assert!(refusal(&"x ".repeat(1000)).len() < 200);
}

#[test]
fn keys_are_found_wherever_they_stand() {
    for (line, expected) in [
        ("ping", ""),
        ("get a", "a"),
        ("object encoding a", "a"),
        ("mset a 1 b 2", "a b"),
        ("blpop a b 0", "a b"),
        ("lcs a b len", "a b"),
        ("bitop and a b c", "a b c"),
        ("zunionstore a 2 b c weights 1 2", "a b c"),
        ("eval s 0 x", ""),
        ("eval s 2 a b x", "a b"),
        ("eval s 3 a b", ""),
        ("eval s -1 a", ""),
        ("eval s 9223372036854775807 a", ""),
        ("sort a by store get store store b store c", "a c"),
        ("sort_ro a by x", "a"),
        ("georadius a 0 0 1 km store b storedist c", "a c"),
        ("georadiusbymember a store 1 km", "a"),
        ("xread count 1 streams a b 0 0", "a b"),
        ("xread streams a b 0", ""),
        ("xreadgroup group streams streams streams a >", "a"),
        ("migrate h 1 a 0 0", "a"),
        ("migrate h 1  0 0 auth keys keys a b", "a b"),
        ("sunsubscribe", ""),
    ] {
        assert_eq!(keys(line), expected, "{line}");
    }
}

#[test]
fn options_decide_what_set_and_bitfield_do_with_their_key() {
    let flags = |line| {
        let request = request(line);
        lookup(request.argv()).unwrap().key_positions(request.argv()).next().unwrap().1
    };
    assert_eq!(flags("set a get"), KeyFlags::OW | KeyFlags::UPDATE);
    assert!(flags("set a 1 get").contains(KeyFlags::RW | KeyFlags::ACCESS));
    assert!(flags("bitfield a get u8 0").contains(KeyFlags::RO));
    assert!(flags("bitfield a get u8 0 set u8 0 1").contains(KeyFlags::RW));
}

#[test]
fn no_request_has_a_key_past_its_end() {
    let words = ["0", "1", "2", "-1", "", "store", "streams", "keys", "get", "group", "auth2"];
    let mut rng = fastrand::Rng::with_seed(1);
    for spec in all() {
        for _ in 0..100 {
            let arguments = (0..rng.usize(..10)).map(|_| words[rng.usize(..words.len())]);
            let request: OwnedArgv = spec.name.split('|').chain(arguments).collect();
            let argv = request.argv();
            assert!(spec.key_positions(argv).all(|(index, _)| index < argv.len()), "{}", spec.name);
        }
    }
}

#[test]
fn descriptions_are_well_formed_and_leave_out_our_own_commands() {
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let count = answer("command count", protocol).as_integer().unwrap();
        assert_eq!(answer("command", protocol).as_array().unwrap().len() as i64, count);
        assert_eq!(answer("command info mesh", protocol), Value::Array(vec![Value::Null]));
        assert_eq!(answer("command list filterby pattern mesh*", protocol), Value::Array(vec![]));
        answer("command docs", protocol);
        answer("command help", protocol);
    }
}

#[test]
fn a_syntax_line_becomes_a_tree_of_arguments() {
    let arguments = syntax::parse("key [GET pattern]... [NX | EX seconds] (field value)...");
    let [key, get, choice, pairs] = &arguments[..] else { panic!("{arguments:?}") };
    assert_eq!(key.shape, Shape::Key);
    assert!(get.token == Some("GET") && get.optional && get.multiple_token);
    assert!(matches!(&choice.shape, Shape::OneOf(parts) if parts[1].token == Some("EX")));
    assert!(matches!(&pairs.shape, Shape::Block(parts) if parts.len() == 2) && pairs.multiple);
}

const MANUAL_INTRODUCTION: &str = "\
# Commands

A node has every command of Redis 7.2 except those that load modules, and the expiry of hash fields
from Redis 7.4 and 8.0. `[a]` is optional, `a | b` is a choice, and `a...` may be repeated.

The last column says where a proxy sends the command:

| Route | Meaning |
|---|---|
| key | To the owner of its first key, which fetches what it needs from other shards |
| split | To the owners of its keys, with the replies merged |
| any master, all masters, all nodes | To those, with the replies merged |
| proxy | The proxy handles it, asking nodes as needed |
| refused | Nowhere: send it straight to a node |

This page is made from the command table by `UPDATE_DOCS=1 cargo test -p slotmesh-core manual`.
";

fn manual() -> String {
    let mut page = MANUAL_INTRODUCTION.to_owned();
    let mut group = None;
    let runnable = |spec: &&Spec| spec.subcommands().is_empty() || spec.accepts(1);
    for spec in all().iter().filter(runnable).filter(|spec| !spec.flags.contains(Flags::HIDDEN)) {
        if group.replace(spec.group) != Some(spec.group) {
            let name = spec.group.name();
            writeln!(page, "\n## {name}\n\n| Command | What it does | Route |\n|---|---|---|")
                .unwrap();
        }
        let usage = format!("{} {}", spec.name.to_uppercase().replace('|', " "), spec.syntax);
        let route = match spec.route {
            Route::Key => "key",
            Route::Split => "split",
            Route::AnyNode => "any master",
            Route::AllMasters => "all masters",
            Route::AllNodes => "all nodes",
            Route::Proxy => "proxy",
            Route::Refused => "refused",
        };
        let usage = usage.trim_end().replace('|', "\\|");
        writeln!(page, "| `{usage}` | {} | {route} |", spec.summary).unwrap();
    }
    page
}

#[test]
fn the_manual_lists_the_table_as_it_is() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, manual()).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == manual();
    assert!(is_current, "run UPDATE_DOCS=1 cargo test -p slotmesh-core manual");
}
