use crate::{Mesh, transact};

#[test]
fn a_transaction_runs_every_kind_of_command_in_order() {
    let mesh = Mesh::start();
    let ([a, b, c], mut client, mut listener) = (mesh.keys("key"), mesh.client(), mesh.client());
    listener.check("SUBSCRIBE news", "[subscribe, news, 1]");
    let commands = [
        format!("SET {a} x"),
        format!("INCR {a}"),
        format!("RENAME {a} {b}"),
        "PUBLISH news done".into(),
        "SELECT 2".into(),
        format!("RPUSH {c} 1"),
        format!("BLPOP {a} {b} 0"),
        "DBSIZE".into(),
        "FLUSHDB".into(),
        "SELECT 0".into(),
        format!("MGET {a} {b}"),
    ];
    let error = "-ERR value is not an integer or out of range";
    let expected = format!("[OK, {error}, OK, 1, OK, 1, (nil), 1, OK, OK, [(nil), x]]");
    assert_eq!(transact(&mut client, &commands), expected);
    listener.check_next("[message, news, done]");
    listener.check_silent();
}

#[test]
fn a_change_to_a_watched_key_on_any_shard_aborts() {
    let mesh = Mesh::start();
    let ([a, b, c], mut client, mut other) = (mesh.keys("key"), mesh.client(), mesh.client());
    let writes = [format!("INCR {a}"), format!("INCR {b}")];
    for changed in [&a, &b, &c] {
        client.ok(&format!("WATCH {a} {b} {c}"));
        other.ok(&format!("SET {changed} 0"));
        assert_eq!(transact(&mut client, &writes), "(nil)");
    }
    client.ok(&format!("WATCH {c}"));
    assert_eq!(transact(&mut client, &writes), "[1, 1]");
    mesh.wait_for_total("watching_clients", 0);
}

#[test]
fn a_shard_that_is_out_of_memory_refuses_the_whole_transaction() {
    let mesh = Mesh::start();
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    mesh.cluster.nodes[1].client().ok("CONFIG SET maxmemory 1");
    let reply = transact(&mut client, &[format!("SET {a} 1"), format!("SET {b} 1")]);
    assert!(reply.contains("EXECABORT") && reply.contains("OOM"), "{reply}");
    client.check(&format!("EXISTS {a} {b}"), "0");
}
