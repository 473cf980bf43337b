//! Each multi-key command gives across shards what it gives on one server.

use slotmesh_harness::{Server, show, wait_until};

use crate::Mesh;

/// `A`, `B` and `C` stand for keys on different shards.
#[rustfmt::skip]
const SCRIPT: &[&str] = &[
    "MSETNX A 1 B 2", "MSETNX C 3 B 9", "MSETNX A 1 B", "MGET C B A", "RENAME A C", "RENAME A C",
    "RENAMENX C B", "PEXPIREAT C 99999999999999", "RENAMENX C A", "PEXPIRETIME A", "COPY A B",
    "COPY A B REPLACE", "COPY A C DB 3", "COPY A C DB 99", "SELECT 3", "GET C", "SELECT 0",
    "MSET A foobar B fxxbaz", "LCS A B IDX", "BITOP XOR C A B", "GET C", "BITOP NOT A C", "DEL A B C",
    "RPUSH A 1 2 3", "SET C x", "LMOVE A C LEFT LEFT", "LMOVE B C LEFT LEFT", "LMOVE A B UP LEFT",
    "LMOVE A B LEFT RIGHT", "RPOPLPUSH A B", "BLMOVE B A RIGHT LEFT 1", "BRPOPLPUSH B A 1",
    "LMPOP 3 B A C RIGHT COUNT 2", "LMPOP 2 B C LEFT", "LMPOP 2 B A DOWN", "BLPOP B A 1",
    "BLPOP B A 0.01", "BLPOP B A -1", "BLMPOP 0.01 2 A B LEFT", "BLMOVE A B LEFT LEFT 0.01", "DEL C",
    "SADD A 1 2 3", "SADD B 2 3 4 5", "SINTER A B", "SINTERCARD 2 A B", "SDIFFSTORE C B A",
    "SMOVE A C 1", "SMOVE A C 9", "SMEMBERS C", "SINTERSTORE C A B missing", "EXISTS C",
    "ZADD C 1 a 2 2", "SMOVE A C 2", "SMOVE missing C 2", "ZUNIONSTORE A 2 B C WEIGHTS 2 3",
    "ZRANGE A 0 -1 WITHSCORES", "ZDIFF 2 A C", "ZRANGESTORE B A 0 1", "BZPOPMAX missing B C 1",
    "ZMPOP 2 B C MIN COUNT 5", "DEL A B C",
    "PFADD A x y", "PFADD B y z", "PFCOUNT A B", "PFMERGE C A B", "PFCOUNT C", "DEL A B C",
    "GEOADD A 13.36 38.11 p 15.08 37.5 c", "GEOSEARCHSTORE B A FROMLONLAT 15 37 BYRADIUS 99 km",
    "GEORADIUS A 15 37 300 km STORE C", "ZRANGE B 0 -1", "ZCARD C", "DEL A B C",
    "XADD A 1-1 f v", "XADD B 2-1 g w", "XREAD STREAMS B C A 0 0 0", "XREAD BLOCK 5 STREAMS A B $ $",
    "XREAD STREAMS A B 0 bad", "XGROUP CREATE A g 0", "XREADGROUP GROUP g c STREAMS A B > >",
    "XPENDING A g", "XGROUP CREATE B g 0", "XREADGROUP GROUP g c STREAMS A B > >", "DEL A B",
    "RPUSH A p q r s", "MSET w_p 4 w_q 3 w_r 2 w_s 1", "HSET h_q f Q",
    "SORT A BY w_* GET # GET h_*->f LIMIT 1 3", "SORT A BY w_* STORE B", "LRANGE B 0 -1",
];

#[test]
fn multi_key_commands_answer_as_on_one_server_and_replicas_follow() {
    let (mesh, single) = (
        Mesh::with(1, &["--enable-debug-command", "yes"], &["--consistency", "strict"]),
        Server::node(&[]),
    );
    let keys = mesh.keys("key");
    let name = |word: &'static str| {
        ["A", "B", "C"].iter().position(|it| *it == word).map_or(word, |at| keys[at].as_str())
    };
    for protocol in ["2", "3"] {
        let mut clients = [mesh.client(), single.client()];
        for client in &mut clients {
            client.call(&format!("HELLO {protocol}"));
            client.ok("FLUSHALL");
        }
        for line in SCRIPT {
            let words = Vec::from_iter(line.split(' ').map(name));
            let [ours, single] = clients.each_mut().map(|client| client.call_args(&words));
            assert!(ours == single, "{line}: {} is not {}", show(&ours), show(&single));
        }
    }
    assert!(mesh.total("cross_shard_operations") > 60);
    for master in 0..3 {
        let digest = |node: usize| mesh.cluster.nodes[node].client().text("DEBUG DIGEST");
        let replica = mesh.cluster.replicas_of(master)[0];
        wait_until("the replica to hold the same data", || digest(replica) == digest(master));
    }
    mesh.wait_for_total("cross_shard_holds", 0);
}

#[test]
fn a_value_loses_nothing_on_its_way_to_another_shard() {
    let mesh = Mesh::start();
    let ([a, b, _], mut client) = (mesh.keys("key"), mesh.client());
    let too_long_to_pack = "m".repeat(65);
    client.check(&format!("ZADD {a} -0 zero 1 {too_long_to_pack}"), "2");
    client.check(&format!("ZREM {a} {too_long_to_pack}"), "1");
    client.ok(&format!("RENAME {a} {b}"));
    client.check(&format!("ZSCORE {b} zero"), "-0");

    client.ok(&format!("XGROUP CREATE {a} group 0 MKSTREAM"));
    client.check(&format!("XGROUP CREATECONSUMER {a} group idle"), "1");
    client.ok(&format!("RENAME {a} {b}"));
    let consumers = client.text(&format!("XINFO CONSUMERS {b} group"));
    assert!(consumers.contains("inactive, -1"), "{consumers}");
}

#[test]
fn only_what_is_touched_travels() {
    let mesh = Mesh::start();
    let ([list, target, set], [small, ..]) = (mesh.keys("key"), mesh.keys("small"));
    let mut client = mesh.client();
    let members = Vec::from_iter((0..20_000).map(|n| format!("member-{n}"))).join(" ");
    client.check(&format!("RPUSH {list} {members}"), "20000");
    client.check(&format!("SADD {set} {members}"), "20000");
    client.check(&format!("SADD {small} member-7 other"), "2");

    let before = mesh.total("total_net_output_bytes") + mesh.total("total_net_input_bytes");
    client.check(&format!("LMOVE {list} {target} LEFT LEFT"), "member-0");
    client.check(&format!("SINTERSTORE {list} {small} {set}"), "1");
    let after = mesh.total("total_net_output_bytes") + mesh.total("total_net_input_bytes");
    // The replies to `INFO` are most of this. Either large value is over 200,000 bytes.
    assert!(after - before < 100_000, "{} bytes travelled", after - before);
}
