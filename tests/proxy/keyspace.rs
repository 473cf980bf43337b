//! Commands over many keys, or over the whole server.

use std::collections::BTreeSet;

use slotmesh_harness::{Client, show};

use crate::{Setup, at_once, sorted};

/// Stores keys on every shard, and gives their names.
pub fn fill(client: &mut Client, count: usize) -> BTreeSet<String> {
    let keys: BTreeSet<String> = (0..count).map(|n| format!("key:{n}")).collect();
    client
        .ok(&keys.iter().fold("MSET".to_owned(), |command, key| format!("{command} {key} {key}")));
    keys
}

/// One step of a scan: the next cursor, and the keys.
pub fn scan(client: &mut Client, cursor: u64) -> (u64, Vec<String>) {
    let page = client.call(&format!("SCAN {cursor} COUNT 20"));
    let [cursor, keys] = page.as_array().unwrap() else { panic!("{page:?}") };
    (show(cursor).parse().unwrap(), sorted(keys))
}

#[test]
fn split_commands_merge_in_key_order_under_both_consistencies() {
    let setup = Setup::new(&[]);
    for proxy in [&setup.proxy, &setup.cluster.proxy(&["--consistency", "strict"])] {
        let commands = [
            "MSET a 0 b 2 c 3 a 1",
            "MGET c none a b a",
            "EXISTS a a b none",
            "TOUCH a c",
            "DEL a b a",
            "UNLINK c b",
        ];
        assert_eq!(
            at_once(&mut proxy.client(), &commands),
            "OK | [3, (nil), 1, 2, 1] | 3 | 2 | 2 | 1"
        );
    }
}

#[test]
fn a_cross_shard_command_is_ordered_with_its_neighbours() {
    let commands = ["SET a 1", "RENAME a b", "INCR b", "COPY b c", "INCR c", "MGET a b c"];
    assert_eq!(
        at_once(&mut Setup::new(&[]).client(), &commands),
        "OK | OK | 2 | 1 | 3 | [(nil), 2, 3]"
    );
}

#[test]
fn whole_database_commands_cover_every_shard() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.check("RANDOMKEY", "(nil)");
    client.ok("MSET a 1 b 2 c 3");
    assert_eq!(sorted(&client.call("KEYS *")), ["a", "b", "c"]);
    let picks: BTreeSet<String> = (0..100).map(|_| client.text("RANDOMKEY")).collect();
    assert_eq!(picks.len(), 3);
    assert_eq!(sorted(&client.call("SCAN 0").as_array().unwrap()[1]), ["a", "b", "c"]);
    let commands =
        ["MOVE a 1", "SWAPDB 0 1", "DBSIZE", "FLUSHDB", "SELECT 1", "DBSIZE", "FLUSHALL", "DBSIZE"];
    assert_eq!(at_once(&mut client, &commands), "1 | OK | 1 | OK | OK | 2 | OK | 0");
}

#[test]
fn any_proxy_continues_a_scan() {
    let setup = Setup::new(&[]);
    let second = setup.cluster.proxy(&[]);
    let mut clients = [setup.client(), second.client()];
    let keys = fill(&mut clients[0], 500);
    let (mut cursor, mut seen) = (0, Vec::new());
    for turn in 0.. {
        let (next, page) = scan(&mut clients[turn % 2], cursor);
        seen.extend(page);
        cursor = next;
        assert!(cursor < 1 << 53);
        if cursor == 0 {
            break;
        }
    }
    seen.sort();
    assert_eq!(seen, Vec::from_iter(keys));
    clients[0].check("SCAN x", "-ERR invalid cursor");
    clients[0].check("SCAN 0 COUNT 0", "-ERR syntax error");
}

#[test]
fn info_config_and_slowlog_read_as_one_server() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.ok("CONFIG SET slowlog-log-slower-than 0");
    client.check("CONFIG GET slowlog-log-slower-than", "[slowlog-log-slower-than, 0]");
    ["SET a 1", "SET b 1", "SET c 1"].iter().for_each(|command| client.ok(command));
    let slow = client.text("SLOWLOG GET -1");
    assert!(
        ["[SET, a, 1]", "[SET, b, 1]", "[SET, c, 1]"].iter().all(|entry| slow.contains(entry)),
        "{slow}"
    );
    assert_eq!(client.call("SLOWLOG GET 2").as_array().unwrap().len(), 2);

    for (field, value) in [
        ("redis_mode", "standalone"),
        ("cluster_enabled", "0"),
        ("role", "master"),
        ("loading", "0"),
    ] {
        assert_eq!(client.info(field), value);
    }
    assert!(client.info("db0").starts_with("keys=3,"));
    assert!(client.info("cmdstat_set").starts_with("calls=3,"));
    assert_eq!(setup.proxy.metric("slotmesh_proxy_requests_total{command=\"set\""), 3.0);
}
