//! What arrives from another shard must fit in the target's `maxmemory`.

use crate::{Mesh, eval, transact};

#[track_caller]
fn check_refused(reply: &str) {
    assert!(reply.contains("OOM command not allowed"), "{reply}");
}

#[test]
fn a_value_that_does_not_fit_stays_where_it_is() {
    let mesh = Mesh::start();
    let ([large, target, _], [small, own, _]) = (mesh.keys("key"), mesh.keys("small"));
    let (mut client, mut node) = (mesh.client(), mesh.cluster.nodes[1].client());
    client.call(&format!("SETRANGE {large} 19999999 x"));
    client.ok(&format!("MSET {small} 1 {own} 1"));
    node.ok("CONFIG SET maxmemory 15mb");
    for policy in ["noeviction", "volatile-lru"] {
        node.ok(&format!("CONFIG SET maxmemory-policy {policy}"));
        for command in ["RENAME", "RENAMENX", "COPY"].map(|name| format!("{name} {large} {target}"))
        {
            check_refused(&client.text(&command));
            check_refused(&transact(&mut client, &[format!("DEL {own}"), command]));
        }
    }
    check_refused(&client.text(&format!("BITOP NOT {target} {large}")));
    let script = "redis.call('DEL', KEYS[3]) return redis.call('RENAME', KEYS[1], KEYS[2])";
    check_refused(&eval(&mut client, script, &[&large, &target, &own], &[]));
    client.check(&format!("EXISTS {target} {own}"), "1");
    node.ok("CONFIG SET maxmemory-policy allkeys-lru");
    check_refused(&client.text(&format!("RENAME {large} {target}")));
    client.check(&format!("STRLEN {large}"), "20000000");
    client.check(&format!("EXISTS {target}"), "0");
    client.ok(&format!("RENAME {small} {target}"));
}

#[test]
fn a_full_shard_takes_nothing_even_after_a_deletion_but_can_be_emptied() {
    let mesh = Mesh::start();
    let ([list, target, _], [set, own, _]) = (mesh.keys("key"), mesh.keys("other"));
    let (mut client, mut node) = (mesh.client(), mesh.cluster.nodes[1].client());
    client.pipeline([format!("RPUSH {list} x"), format!("SADD {set} x"), format!("SET {own} 1")]);
    node.ok("CONFIG SET maxmemory 1");
    for command in [
        format!("RENAME {list} {target}"),
        format!("RPOPLPUSH {list} {target}"),
        format!("SMOVE {set} {target} x"),
        format!("SUNIONSTORE {target} {set}"),
        format!("SET {target} 1"),
    ] {
        check_refused(&client.text(&command));
        let commands = [format!("EXISTS {list}"), format!("DEL {own}"), command];
        check_refused(&transact(&mut client, &commands));
    }
    let script = "redis.call('DEL', KEYS[3]) return redis.call('RPOPLPUSH', KEYS[1], KEYS[2])";
    check_refused(&eval(&mut client, script, &[&list, &target, &own], &[]));
    client.check(&format!("EXISTS {list} {set} {own} {target}"), "3");
    client.ok(&format!("RENAME {own} {list}"));
}

#[test]
fn the_values_of_one_transaction_must_fit_together() {
    let mesh = Mesh::start();
    let (mut client, mut node) = (mesh.client(), mesh.cluster.nodes[1].client());
    let renames = ["x", "y", "z"].map(|prefix| {
        let [from, to, _] = mesh.keys(prefix);
        client.call(&format!("SETRANGE {from} 7999999 x"));
        format!("RENAME {from} {to}")
    });
    node.ok("CONFIG SET maxmemory 15mb maxmemory-policy allkeys-lru");
    check_refused(&transact(&mut client, &renames));
    client.check("DBSIZE", "3");
}
