use slotmesh_harness::wait_until;

use crate::{Mesh, eval, transact};

#[test]
fn a_script_that_reaches_for_an_undeclared_key_is_applied_once() {
    let mesh = Mesh::start();
    let ([a, b, c], mut client) = (mesh.keys("key"), mesh.client());
    let script = "local n = redis.call('INCR', KEYS[1]) \
                  local ok, m = pcall(redis.call, 'INCRBY', ARGV[1], 10) \
                  redis.call('RENAME', ARGV[1], ARGV[2]) \
                  return {n, m, redis.call('GET', ARGV[2])}";
    assert_eq!(eval(&mut client, script, &[&a], &[&b, &c]), "[1, 10, 10]");
    let in_transaction =
        [format!("INCR {a}"), format!("EVAL \"return redis.call('INCR', '{c}')\" 0")];
    assert_eq!(transact(&mut client, &in_transaction), "[2, 11]");
}

#[test]
fn a_script_that_stays_on_its_node_needs_no_coordinator() {
    let mesh = Mesh::start();
    let ([a, ..], [near, ..]) = (mesh.keys("key"), mesh.keys("other"));
    let script = "return redis.call('INCR', KEYS[1]) + redis.call('INCR', ARGV[1])";
    assert_eq!(eval(&mut mesh.client(), script, &[&a], &[&near]), "2");
    assert_eq!(mesh.total("cross_shard_operations"), 0);
}

#[test]
fn writes_before_an_error_stay_as_in_redis() {
    let mesh = Mesh::start();
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    let script = "redis.call('SET', KEYS[1], 'x') redis.call('SET', KEYS[2], 'y') error('stop')";
    assert!(eval(&mut client, script, &[&a, &b], &[]).contains("stop"));
    client.check(&format!("MGET {a} {b}"), "[x, y]");
}

#[test]
fn a_script_scans_the_whole_cluster() {
    let (mesh, count) = (Mesh::start(), 300);
    let mut client = mesh.client();
    client.pipeline((0..count).map(|n| format!("SET key:{n} v")));
    let script = "local cursor, deleted = '0', 0 \
                  repeat \
                    local page = redis.call('SCAN', cursor, 'COUNT', 40) \
                    cursor = page[1] \
                    for _, key in ipairs(page[2]) do deleted = deleted + redis.call('DEL', key) end \
                  until cursor == '0' \
                  return {deleted, redis.call('DBSIZE')}";
    assert_eq!(eval(&mut client, script, &[], &[]), format!("[{count}, 0]"));
}

#[test]
fn an_endless_script_holds_up_only_its_keys_and_is_killed_without_trace() {
    let mesh = Mesh::with(0, &["--busy-reply-threshold", "10"], &[]);
    let ([a, b, _], [free, ..]) = (mesh.keys("key"), mesh.keys("free"));
    let (mut runner, mut reader, mut other) = (mesh.client(), mesh.client(), mesh.client());
    runner.send(&format!("EVAL \"redis.call('SET', KEYS[2], 1) while true do end\" 2 {a} {b}"));
    mesh.wait_for_total("cross_shard_holds", 2);
    reader.send(&format!("GET {b}"));
    other.ok(&format!("SET {free} 1"));
    reader.check_silent();

    wait_until("the script to be killed", || other.text("SCRIPT KILL") == "OK");
    assert!(slotmesh_harness::show(&runner.receive()).contains("Script killed"));
    reader.check_next("(nil)");
}
