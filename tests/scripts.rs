//! Scripts and functions on a running node. The engine's own tests are in node/lua.

use slotmesh_harness::{Client, Cluster, Server, show, wait_until};

const LIBRARY: &str = "#!lua name=counters
redis.register_function('bump', function(keys, args) return redis.call('incrby', keys[1], args[1]) end)
redis.register_function{function_name = 'peek', flags = {'no-writes'}, description = 'reads',
  callback = function(keys) return redis.call('get', keys[1]) end}
redis.register_function{function_name = 'spin', callback = function() while true do end end}";

fn eval(client: &mut Client, body: &str) -> String {
    show(&client.call_args(&["EVAL", body, "0"]))
}

#[track_caller]
fn check_eval_error(client: &mut Client, body: &str, prefix: &str) {
    let reply = eval(client, body);
    assert!(reply.starts_with(&format!("-{prefix}")), "{body}: {reply}");
}

fn load_library(client: &mut Client) {
    assert_eq!(show(&client.call_args(&["FUNCTION", "LOAD", LIBRARY])), "counters");
}

/// Starts an endless command on a connection of its own, and waits for the node to be busy.
fn occupy(node: &Server, command: &str) -> Client {
    let (mut runner, mut other) = (node.client(), node.client());
    runner.send(command);
    wait_until("BUSY", || show(&other.call("GET k")).starts_with("-BUSY"));
    runner
}

#[test]
fn scripts_are_cached_until_flushed() {
    let node = Server::node(&[]);
    let mut client = node.client();
    let sha = client.text("SCRIPT LOAD 'return {KEYS[1], ARGV[1]}'");
    client.check(&format!("EVALSHA {} 1 k a", sha.to_uppercase()), "[k, a]");
    client.check(&format!("SCRIPT EXISTS {sha} nothing"), "[1, 0]");
    client.check_error(&format!("EVALSHA {sha} 2 k"), "ERR Number of keys can't be greater");
    assert_eq!(client.info("number_of_cached_scripts"), "1");
    client.ok("SCRIPT FLUSH ASYNC");
    client.check_error(&format!("EVALSHA {sha} 0"), "NOSCRIPT");
}

#[test]
fn a_script_has_its_own_database_and_never_blocks() {
    let node = Server::node(&[]);
    let mut client = node.client();
    assert_eq!(eval(&mut client, "redis.call('select', 1) return redis.call('incr', 'k')"), "1");
    client.check("GET k", "(nil)");
    assert_eq!(eval(&mut client, "return redis.call('blpop', 'list', 0)"), "(nil)");
    check_eval_error(&mut client, "redis.call('multi')", "ERR This Redis command is not allowed");
}

#[test]
fn read_only_scripts_cannot_write() {
    let node = Server::node(&[]);
    let mut client = node.client();
    let refusal = "ERR Write commands are not allowed from read-only scripts.";
    client.check_error("EVAL_RO 'redis.call(ARGV[1], 1)' 0 incr", refusal);
    check_eval_error(&mut client, "#!lua flags=no-writes\nredis.call('incr', 'k')", refusal);
    load_library(&mut client);
    client.check_error("FCALL_RO bump 1 k 1", "ERR Can not execute a script with write flag");
    client.check("FCALL_RO peek 1 k", "(nil)");
}

#[test]
fn a_full_node_refuses_a_script_before_its_first_write_only() {
    let node = Server::node(&["--maxmemory", "1"]);
    let mut client = node.client();
    let set = "return redis.call('set', 'k', 1)";
    assert_eq!(eval(&mut client, "return redis.call('get', 'k')"), "(nil)");
    check_eval_error(&mut client, set, "OOM");
    assert_eq!(eval(&mut client, &format!("redis.call('del', 'k') {set}")), "OK");
    check_eval_error(&mut client, "#!lua\nreturn 1", "OOM");
    assert_eq!(eval(&mut client, &format!("#!lua flags=allow-oom\n{set}")), "OK");
    assert_eq!(eval(&mut client, "#!lua flags=no-writes\nreturn 1"), "1");
}

#[test]
fn the_memory_limit_ends_a_script_and_not_the_node() {
    let node = Server::node(&["--lua-memory-limit", "8mb"]);
    let mut client = node.client();
    let hog = "local s = 'x' while true do s = s .. s end";
    check_eval_error(&mut client, hog, "ERR Script used more than its memory limit of 8388608");
    client.ok("CONFIG SET lua-memory-limit 64mb");
    assert_eq!(eval(&mut client, "return #string.rep('x', 1e7)"), "10000000");
}

#[test]
fn a_busy_script_or_function_is_killed_by_its_own_command() {
    let node = Server::node(&["--busy-reply-threshold", "10"]);
    let mut client = node.client();
    load_library(&mut client);
    client.check_error("SCRIPT KILL", "NOTBUSY");
    for (command, right, wrong) in [
        (
            "EVAL 'while true do pcall(function() while true do end end) end' 0",
            "SCRIPT",
            "FUNCTION",
        ),
        ("EVAL 'while true do redis.call(ARGV[1]) end' 0 ping", "SCRIPT", "FUNCTION"),
        ("FCALL spin 0", "FUNCTION", "SCRIPT"),
    ] {
        let mut runner = occupy(&node, command);
        let stats = show(&client.call("FUNCTION STATS"));
        assert_eq!(stats.contains("[name, spin, command, [FCALL, spin, 0]"), right == "FUNCTION");
        client.check_error(&format!("{wrong} KILL"), "BUSY");
        client.ok(&format!("{right} KILL"));
        assert!(show(&runner.receive()).starts_with("-ERR Script killed by user"));
        runner.check("FCALL peek 1 k", "(nil)");
    }
}

#[test]
fn a_request_that_arrives_with_a_slow_script_gets_busy() {
    let mut node = Server::node(&["--busy-reply-threshold", "10"]);
    let (mut runner, mut other) = (node.client(), node.client());
    other.check("PING", "PONG");
    runner.check("PING", "PONG");
    node.freeze();
    runner.send("EVAL 'while true do end' 0");
    other.send("PING");
    node.thaw();
    // Whichever the node reads first, the other is not left waiting.
    other.receive();
    other.check_eventually("SCRIPT KILL", "OK");
}

#[test]
fn calls_are_checked_against_the_users_permissions() {
    let node = Server::node(&[]);
    let mut client = node.client();
    client.ok("ACL SETUSER app on nopass ~app:* +eval +get");
    client.ok("AUTH app any");
    check_eval_error(&mut client, "redis.call('get', 'other')", "ERR ACL failure in script");
    let ask = "return {redis.acl_check_cmd('get', 'app:1'), redis.acl_check_cmd('del', 'app:1')}";
    assert_eq!(eval(&mut client, ask), "[1, (nil)]");
}

#[test]
fn a_cluster_aware_client_keeps_to_the_nodes_slots() {
    let cluster = Cluster::start(3, 0, &[]);
    // Slots 15495, 12182 and 3300.
    let mut client = cluster.nodes[cluster.owner_of("a")].client();
    let body = "redis.call('set', 'a', 1) return redis.call('set', 'foo', 1)";
    assert_eq!(eval(&mut client, body), "OK");
    let refusal = "ERR Script attempted to access keys that do not hash to the same slot";
    check_eval_error(&mut client, &format!("#!lua\n{body}"), refusal);
    assert_eq!(eval(&mut client, &format!("#!lua flags=allow-cross-slot-keys\n{body}")), "OK");
    check_eval_error(&mut client, "redis.call('get', 'b')", "ERR Script attempted to access a non");
    check_eval_error(&mut client, "#!lua flags=no-cluster\n", "ERR Can not run script on cluster");
}

#[test]
fn a_busy_script_outlives_its_client() {
    let node = Server::node(&["--busy-reply-threshold", "10"]);
    drop(occupy(&node, "EVAL 'while true do redis.call(ARGV[1]) end' 0 ping"));
    let mut client = node.client();
    client.check_error("PING", "BUSY");
    client.ok("SCRIPT KILL");
    client.check_eventually("PING", "PONG");
}

#[test]
fn a_script_that_has_written_ends_only_with_the_node_and_leaves_nothing() {
    let mut node = Server::node(&["--busy-reply-threshold", "10", "--appendonly", "yes"]);
    let _runner = occupy(&node, "EVAL 'redis.call(ARGV[1], KEYS[1]) while true do end' 1 k incr");
    let mut client = node.client();
    client.check_error("SCRIPT KILL", "UNKILLABLE");
    client.check_error("SHUTDOWN", "BUSY");
    client.send("SHUTDOWN NOSAVE");
    assert!(node.wait().success());
    node.start();
    node.client().check("GET k", "(nil)");
}

#[test]
fn the_aof_holds_effects_and_libraries() {
    let mut node = Server::node(&["--appendonly", "yes", "--appendfsync", "always", "--save", ""]);
    let mut client = node.client();
    load_library(&mut client);
    let body = "redis.call('set', 'random', math.random(1e9))
        redis.set_repl(redis.REPL_REPLICA) redis.call('set', 'unlogged', 1)
        redis.set_repl(redis.REPL_AOF) redis.call('set', 'logged', 1)
        redis.set_repl(redis.REPL_NONE) error('late')";
    check_eval_error(&mut client, body, "ERR user_script:4: late");
    client.check("FCALL bump 1 n 5", "5");
    let random = client.text("GET random");
    node.kill();
    node.start();
    let mut client = node.client();
    client.check("MGET random unlogged logged", &format!("[{random}, (nil), 1]"));
    client.check("FCALL BUMP 1 n 1", "6");
}

#[test]
fn a_replica_gets_effects_and_libraries_and_runs_only_readers() {
    let master = Server::node(&[]);
    let mut writer = master.client();
    load_library(&mut writer);
    let replica = Server::node(&["--replicaof", "127.0.0.1", &master.port().to_string()]);
    let mut reader = replica.client();
    writer.check("FCALL bump 1 n 5", "5");
    reader.check_eventually("FCALL peek 1 n", "5");
    reader.check_error("FCALL bump 1 n 1", "READONLY");
    check_eval_error(&mut reader, "redis.call('incr', 'n')", "READONLY");

    let body = "redis.call('set', 'random', math.random(1e9))
        redis.set_repl(redis.REPL_AOF) redis.call('set', 'unsent', 1)";
    eval(&mut writer, body);
    let expected = format!("[{}, (nil)]", writer.text("GET random"));
    reader.check_eventually("MGET random unsent", &expected);
    writer.ok("FUNCTION DELETE counters");
    reader.check_eventually("FUNCTION LIST", "[]");

    drop(master);
    reader.ok("CONFIG SET replica-serve-stale-data no");
    wait_until("staleness", || eval(&mut reader, "return 1").starts_with("-MASTERDOWN"));
    let stale = "#!lua flags=no-writes,allow-stale\n";
    assert_eq!(eval(&mut reader, &format!("{stale}return 1")), "1");
    let refusal = "ERR Can not execute the command on a stale replica";
    check_eval_error(&mut reader, &format!("{stale}redis.call('get', 'n')"), refusal);
}

#[test]
fn libraries_are_saved_dumped_and_restored() {
    let mut node = Server::node(&[]);
    load_library(&mut node.client());
    node.client().ok("SAVE");
    node.restart();
    let mut client = node.client();
    let listing = show(&client.call("FUNCTION LIST LIBRARYNAME count*"));
    assert!(listing.contains("[name, peek, description, reads, flags, [no-writes]]"), "{listing}");

    let payload = client.call("FUNCTION DUMP").as_bytes().unwrap().to_vec();
    let restore = |client: &mut Client, policy: &str| {
        show(&client.call_args(&[b"FUNCTION", &b"RESTORE"[..], &payload, policy.as_bytes()]))
    };
    assert_eq!(restore(&mut client, "APPEND"), "-ERR Library counters already exists");
    assert_eq!(restore(&mut client, "REPLACE"), "OK");
    client.ok("FUNCTION DELETE counters");
    let rival = "#!lua name=rival\nredis.register_function('PEEK', function() return 7 end)";
    client.call_args(&["FUNCTION", "LOAD", rival]);
    assert_eq!(restore(&mut client, "REPLACE"), "-ERR Function peek already exists");
    client.check("FCALL peek 0", "7");
    client.check_error("FCALL bump 1 k 1", "ERR Function not found");
    assert_eq!(restore(&mut client, "FLUSH"), "OK");
    client.check("FCALL peek 1 k", "(nil)");
}
