//! `maxmemory`, eviction, active expiry and `MEMORY`.

use slotmesh_harness::{Client, Server, Value, wait_until};

const VALUE_BYTES: usize = 10_000;
/// What the limit leaves room for.
const ROOM_KEYS: usize = 300;

fn number(client: &mut Client, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

fn limited(policy: &str) -> (Server, Client) {
    let node = Server::node(&["--save", "", "--maxmemory-policy", policy]);
    let mut client = node.client();
    let limit = number(&mut client, "used_memory") + ROOM_KEYS * VALUE_BYTES;
    client.ok(&format!("CONFIG SET maxmemory {limit} maxmemory-samples 20"));
    (node, client)
}

/// Writes keys one at a time, and counts those that were accepted.
fn write(client: &mut Client, prefix: &str, count: usize, options: &[&str]) -> usize {
    let value = "x".repeat(VALUE_BYTES);
    let accepted = |n: &usize| {
        let key = format!("{prefix}{n}");
        !matches!(client.call_args(&[&["SET", &key, &value], options].concat()), Value::Error(_))
    };
    (0..count).filter(accepted).count()
}

fn survivors(client: &mut Client, prefix: &str) -> usize {
    client.call(&format!("KEYS {prefix}*")).as_array().unwrap().len()
}

#[test]
fn with_nothing_to_evict_only_writes_that_need_memory_are_refused() {
    for policy in ["noeviction", "volatile-lru"] {
        let (_node, mut client) = limited(policy);
        assert!((ROOM_KEYS / 2..=ROOM_KEYS).contains(&write(&mut client, "key", 400, &[])));
        let limit = number(&mut client, "maxmemory") - 20 * VALUE_BYTES;
        client.ok(&format!("CONFIG SET maxmemory {limit}"));
        client.check_error("SET a 1", "OOM command not allowed when used memory > 'maxmemory'.");
        client.check("STRLEN key0", &VALUE_BYTES.to_string());
        client.check("DEL key0", "1");
        client.ok("FLUSHALL");
        client.ok("SET a 1");
        assert_eq!(number(&mut client, "evicted_keys"), 0);
    }
}

#[test]
fn every_policy_keeps_to_the_limit_and_to_its_own_keys() {
    let volatile = ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"];
    for policy in volatile.into_iter().chain(["allkeys-lru", "allkeys-lfu", "allkeys-random"]) {
        let (_node, mut client) = limited(policy);
        write(&mut client, "lasting", 100, &[]);
        client.ok("SELECT 5");
        assert_eq!(write(&mut client, "expiring", 600, &["EX", "1000"]), 600, "{policy}");
        let (used, limit) = (number(&mut client, "used_memory"), number(&mut client, "maxmemory"));
        assert!(used.abs_diff(limit) < 30 * VALUE_BYTES, "{policy}: {used} of {limit}");
        client.ok("CONFIG SET maxmemory 0");
        let expiring = survivors(&mut client, "expiring");
        client.ok("SELECT 0");
        let lasting = survivors(&mut client, "lasting");
        assert_eq!(lasting == 100, policy.starts_with("volatile"), "{policy}");
        assert_eq!(lasting + expiring + number(&mut client, "evicted_keys"), 700);
    }
}

#[test]
fn the_policies_prefer_the_idle_the_rarely_used_and_the_soon_to_expire() {
    for (policy, cold) in [
        ("allkeys-lru", ["0", "IDLETIME", "9000"]),
        ("allkeys-lfu", ["0", "FREQ", "0"]),
        ("volatile-ttl", ["500000", "REPLACE", "REPLACE"]),
    ] {
        let (_node, mut client) = limited(policy);
        write(&mut client, "hot", 50, &["EX", "9000"]);
        let Value::Bulk(payload) = client.call("DUMP hot0") else { panic!("no payload") };
        for key in (0..600).map(|n| format!("cold{n}")) {
            let [ttl, option, value] = cold.map(str::as_bytes);
            client.call_args(&[b"RESTORE", key.as_bytes(), ttl, &payload, option, value]);
        }
        assert!(number(&mut client, "evicted_keys") > 300, "{policy}");
        assert!(survivors(&mut client, "hot") >= 48, "{policy}");
    }
}

#[test]
fn eviction_during_a_save_does_not_run_away() {
    let (_node, mut client) = limited("allkeys-random");
    write(&mut client, "key", 400, &[]);
    let before = client.integer("DBSIZE");
    client.pipeline(["BGSAVE", "SETRANGE new 50000 x", "SETRANGE newer 50000 x", "PING"]);
    assert!(client.integer("DBSIZE") > before - 60);
}

#[test]
fn keys_and_fields_expire_untouched_and_stay_gone_after_a_replay() {
    let mut node = Server::node(&["--appendonly", "yes", "--enable-debug-command", "yes"]);
    let mut client = node.client();
    client.pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "SELECT 7",
        "SET lasting 1 EX 9000",
        "HSET hash kept 1",
    ]);
    client.pipeline((0..5000).map(|n| format!("SET key{n} 1 PX 1")));
    let fields: Vec<_> = (0..500).map(|n| format!("field{n}")).collect();
    client.call(&format!("HSET hash {} 1", fields.join(" 1 ")));
    client.call(&format!("HPEXPIRE hash 1 FIELDS 500 {}", fields.join(" ")));
    client.check("DBSIZE", "5002");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    client.check_eventually("DBSIZE", "2");
    wait_until("the fields to expire", || client.info("expired_subkeys") == "500");
    node.kill();
    node.start();
    let mut client = node.client();
    client.ok("SELECT 7");
    client.check("DBSIZE", "2");
    assert_eq!(client.info("expired_keys"), "0");
}

#[test]
fn a_large_value_is_measured_and_then_freed_on_another_thread() {
    let node = Server::node(&["--save", ""]);
    let mut client = node.client();
    client.ok("SET 0123456789abcdef 0123456789abcdef");
    client.check("MEMORY USAGE 0123456789abcdef SAMPLES 0", "48");
    client.check("MEMORY USAGE missing", "(nil)");
    client.call("SETRANGE large 60000000 x");
    let resident = number(&mut client, "used_memory_rss");
    assert!(client.integer("MEMORY USAGE large") > 60_000_000);
    assert!(number(&mut client, "used_memory") > 60_000_000);
    assert!(client.text("MEMORY STATS").contains("keys.count, 2,"));
    client.check("DEL large", "1");
    wait_until("the value to be freed", || client.info("lazyfreed_objects") != "0");
    wait_until("memory to fall", || number(&mut client, "used_memory") < 10_000_000);
    let is_returned = || number(&mut client, "used_memory_rss") < resident - 40_000_000;
    wait_until("the pages to be returned", is_returned);
}

#[test]
fn the_copy_of_a_string_that_is_written_during_a_save_evicts_nothing() {
    let node = Server::node(&["--save", "", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = node.client();
    client.call("SETRANGE bits 30000000 x");
    write(&mut client, "small", 100, &[]);
    let limit = number(&mut client, "used_memory") + 15_000_000;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
    client.pipeline(["BGSAVE", "SETBIT bits 1 1", "SET one more"]);
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!(number(&mut client, "evicted_keys"), 0);
}

#[test]
fn asking_for_the_size_of_an_expired_key_leaves_no_deletion_to_a_later_command() {
    let node = Server::node(&["--enable-debug-command", "yes"]);
    let mut client = node.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET brief v PX 1");
    client.check_eventually("MEMORY USAGE brief", "(nil)");
    client.ok("CLIENT PAUSE 600000 WRITE");
    let before = number(&mut client, "expired_keys");
    client.check("GET other", "(nil)");
    assert_eq!(number(&mut client, "expired_keys"), before);
}
