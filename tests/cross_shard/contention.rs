//! What else happens to keys and nodes while a script holds locks.

use slotmesh_harness::{Client, show, wait_until};

use crate::{Mesh, transact};

/// Lua that waits until [`release`] is called with the same name.
pub fn hold(name: &str) -> String {
    format!("while redis.call('PUBSUB', 'NUMSUB', '{name}')[2] == 0 do end")
}

pub fn release(mesh: &Mesh, name: &str) -> Client {
    let mut subscriber = mesh.client();
    subscriber.call(&format!("SUBSCRIBE {name}"));
    subscriber
}

/// Starts a script on two shards, and waits until it has come to its [`hold`].
pub fn start(mesh: &Mesh, script: &str, keys: [&str; 2]) -> Client {
    let mut hub = mesh.cluster.nodes[0].client();
    let calls = |hub: &mut Client| hub.text("INFO commandstats").contains("pubsub|numsub");
    hub.ok("CONFIG RESETSTAT");
    let mut runner = mesh.client();
    runner.send(&format!("EVAL \"{script}\" 2 {} {}", keys[0], keys[1]));
    wait_until("the script to wait", || calls(&mut hub));
    runner
}

#[test]
fn the_turn_of_a_refused_request_does_not_pass_to_the_next() {
    let mesh = Mesh::start();
    let ([a, x, y], [queue, ..]) = (mesh.keys("key"), mesh.keys("queue"));
    let mut node = mesh.cluster.nodes[0].client();
    node.call(&format!("RPUSH {queue} first second"));
    let pop = format!("local job = redis.call('LPOP', KEYS[2]) {} return job", hold("pop"));
    let mut popper = start(&mesh, &pop, [&y, &queue]);
    let mut holder = mesh.client();
    holder.send(&format!("EVAL \"{}\" 2 {x} {a}", hold("set")));
    mesh.wait_for_total("cross_shard_holds", 4);
    let mut client = mesh.cluster.nodes[0].client();
    client.send_bytes(format!("SET {a} 1\r\nLPOP {queue}\r\n").as_bytes());
    wait_until("the write to wait", || node.text("CLIENT LIST").contains("cmd=set"));
    node.ok("CONFIG SET maxmemory 1");
    let _set = release(&mesh, "set");
    assert!(show(&client.receive()).contains("OOM"));
    let _pop = release(&mesh, "pop");
    popper.check_next("first");
    client.check_next("second");
}

#[test]
fn a_scan_does_not_expire_a_key_that_a_draft_has_renewed() {
    let mesh = Mesh::start();
    let [lease, x, _] = mesh.keys("key");
    let mut node = mesh.cluster.nodes[0].client();
    node.ok(&format!("SET {lease} v PX 1500"));
    let renew = format!("redis.call('PERSIST', KEYS[2]) {}", hold("go"));
    let _runner = start(&mesh, &renew, [&x, &lease]);
    let expired_before = node.info("expired_keys");
    node.check_eventually("RANDOMKEY", "(nil)");
    node.check("SCAN 0", "[0, []]");
    assert_eq!(node.info("expired_keys"), expired_before);
}

#[test]
fn a_script_that_reaches_for_a_paused_node_lets_go_of_its_locks() {
    let mesh = Mesh::start();
    let [a, b, c] = mesh.keys("key");
    let script = format!("{} return redis.call('INCR', '{c}')", hold("go"));
    let mut runner = start(&mesh, &script, [&a, &b]);
    mesh.cluster.nodes[2].client().ok("CLIENT PAUSE 600000 WRITE");
    let _go = release(&mesh, "go");
    mesh.wait_for_total("cross_shard_restarts", 1);
    mesh.cluster.nodes[2].client().ok("CLIENT UNPAUSE");
    runner.check_next("1");
}

#[test]
fn a_script_that_has_written_past_its_drafts_outlives_its_proxy() {
    let mut mesh = Mesh::with(0, &["--busy-reply-threshold", "1"], &[]);
    let [a, b, _] = mesh.keys("key");
    let script = format!(
        "redis.call('DECR', KEYS[1]) redis.call('DBSIZE') {} redis.call('INCR', KEYS[2])",
        hold("go")
    );
    let _runner = start(&mesh, &script, [&a, &b]);
    let mut node = mesh.cluster.nodes[0].client();
    mesh.proxy.kill();
    // Each call of the script is a chance to give up.
    let calls = |node: &mut Client| node.info("total_commands_processed").parse::<u64>().unwrap();
    let before = calls(&mut node);
    wait_until("more calls", || calls(&mut node) > before + 200);
    mesh.proxy = mesh.cluster.proxy(&[]);
    let _go = release(&mesh, "go");
    mesh.client().check(&format!("MGET {a} {b}"), "[-1, 1]");
}

#[test]
fn a_library_is_loaded_once_by_a_transaction_that_meets_a_busy_key() {
    let mesh = Mesh::start();
    let ([_, b, c], [own, ..]) = (mesh.keys("key"), mesh.keys("own"));
    let _runner = start(&mesh, &hold("go"), [&b, &c]);
    let commands = [
        r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() end)""##.into(),
        format!("EVAL \"return redis.call('INCR', '{b}')\" 1 {own}"),
    ];
    let mut client = mesh.client();
    std::thread::scope(|scope| {
        let transaction = scope.spawn(|| transact(&mut client, &commands));
        mesh.wait_for_total("cross_shard_running", 2);
        let _go = release(&mesh, "go");
        assert_eq!(transaction.join().unwrap(), "[lib, 1]");
    });
}

#[test]
fn a_value_too_large_to_cross_shards_is_refused_and_leaves_no_lock() {
    let mesh = Mesh::with(0, &["--proto-max-bulk-len", "1mb"], &[]);
    let ([a, b, c], mut client) = (mesh.keys("key"), mesh.client());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..3 {
        let member: String = (0..600_000).map(|_| rng.alphanumeric()).collect();
        client.call_args(&["SADD", &b, &member]);
    }
    for command in [format!("SUNIONSTORE {a} {b}"), format!("COPY {b} {c}")] {
        assert!(show(&client.call(&command)).contains("exceeds proto-max-bulk-len"));
    }
    client.check(&format!("MSETNX {a} 1 {c} 2"), "1");
}

#[test]
fn a_client_that_left_during_a_pause_takes_no_element() {
    let mesh = Mesh::start();
    let ([queue, ..], mut node) = (mesh.keys("queue"), mesh.cluster.nodes[0].client());
    node.call(&format!("RPUSH {queue} job"));
    node.ok("CLIENT PAUSE 600000 WRITE");
    let mut leaver = mesh.client();
    leaver.send(&format!("BLPOP {queue} 0"));
    wait_until("the pop", || node.text("CLIENT LIST").contains("cmd=blpop"));
    drop(leaver);
    wait_until("the news", || node.text("INFO commandstats").contains("mesh|cancel"));
    node.ok("CLIENT UNPAUSE");
    node.check(&format!("LRANGE {queue} 0 -1"), "[job]");
}

#[test]
fn a_client_of_the_node_that_left_behind_a_lock_takes_no_element() {
    let mesh = Mesh::start();
    let ([queue, other, _], node) = (mesh.keys("queue"), &mesh.cluster.nodes[0]);
    let mut observer = node.client();
    observer.call(&format!("RPUSH {queue} job"));
    let mut runner = start(&mesh, &hold("go"), [&queue, &other]);
    let mut leaver = node.client();
    leaver.send(&format!("BLPOP {queue} 0"));
    wait_until("the pop", || observer.text("CLIENT LIST").contains("cmd=blpop"));
    drop(leaver);
    wait_until("its end", || !observer.text("CLIENT LIST").contains("cmd=blpop"));
    let _go = release(&mesh, "go");
    runner.receive();
    observer.check(&format!("LRANGE {queue} 0 -1"), "[job]");
}

#[test]
fn a_pop_behind_a_locked_write_takes_nothing_for_a_client_of_the_node_that_left() {
    let mesh = Mesh::start();
    let ([key, other, _], [queue, ..]) = (mesh.keys("key"), mesh.keys("queue"));
    let mut observer = mesh.cluster.nodes[0].client();
    observer.call(&format!("RPUSH {queue} job"));
    let _runner = start(&mesh, &hold("go"), [&key, &other]);
    let mut leaver = mesh.cluster.nodes[0].client();
    leaver.send_bytes(format!("SET {key} 1\r\nBLPOP {queue} 0\r\n").as_bytes());
    wait_until("the write", || observer.text("CLIENT LIST").contains("cmd=set"));
    drop(leaver);
    observer.check("PING", "PONG");
    let _go = release(&mesh, "go");
    observer.check_eventually(&format!("GET {key}"), "1");
    observer.check(&format!("LRANGE {queue} 0 -1"), "[job]");
}

#[test]
fn a_limit_on_a_clients_output_does_not_apply_to_a_deferred_reply() {
    let mesh = Mesh::with(0, &["--client-output-buffer-limit", "normal 100kb 0 0"], &[]);
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    client.call(&format!("SETRANGE {b} 199999 x"));
    let reply = client.call(&format!("EVAL \"return redis.call('GET', KEYS[2])\" 2 {a} {b}"));
    assert_eq!(reply.as_bytes().map(<[u8]>::len), Some(200_000));
    client.check(&format!("STRLEN {a}"), "0");
}

#[test]
fn keys_that_come_and_go_across_shards_leave_no_memory_behind() {
    let mesh = Mesh::start();
    let mut client = mesh.client();
    let mut churn = |rounds: std::ops::Range<usize>| {
        for round in rounds {
            let keys = Vec::from_iter((0..20).map(|index| format!("k{round}-{index}")));
            let commands =
                [format!("MSET {} 1", keys.join(" 1 ")), format!("DEL {}", keys.join(" "))];
            client.ok(&format!("SELECT {}", round % 16));
            assert_eq!(transact(&mut client, &commands), "[OK, 20]");
        }
    };
    churn(0..1);
    let before = mesh.total("used_memory");
    churn(1..160);
    wait_until("the memory to be freed", || mesh.total("used_memory") < before + 2_000_000);
}
