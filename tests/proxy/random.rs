//! Seeded mixes of commands, written without waiting for their replies.

use fastrand::Rng;
use slotmesh_harness::{Client, Server, Value, wait_until};

use crate::Setup;

/// Commands whose replies depend only on what came before. `K` stands for a key.
const PREDICTABLE: &[&str] = &[
    "SET K 1",
    "INCR K",
    "GET K",
    "MGET K K K",
    "MSET K 2 K 3",
    "DEL K K",
    "RENAME K K",
    "RPUSH K x",
    "LMOVE K K LEFT RIGHT",
    "BLPOP K K 0.001",
    "HSET K f 1",
    "HGETALL K",
    "DBSIZE",
    "EVAL \"return redis.call('incr', 'c')\" 1 K",
    "MULTI",
    "MULTI",
    "EXEC",
    "EXEC",
    "EXEC",
    "DISCARD",
    "WATCH K K",
    "UNWATCH",
    "SELECT 0",
    "SELECT 1",
    "SELECT 99",
    "PING",
    "ECHO hi",
    "CLIENT SETNAME me",
    "CLIENT GETNAME",
    "PUBLISH news hi",
    "RESET",
    "NOSUCH",
    "GET",
    "FLUSHDB",
];
const UNRULY: &[&str] = &[
    "SUBSCRIBE K",
    "PSUBSCRIBE *",
    "SSUBSCRIBE K",
    "UNSUBSCRIBE",
    "SUNSUBSCRIBE K",
    "PUBLISH K hi",
    "HELLO 3",
    "HELLO 3",
    "HELLO 2",
    "MONITOR",
    "CLIENT TRACKING ON",
    "CLIENT TRACKING ON BCAST",
    "CLIENT TRACKING ON REDIRECT 9",
    "CLIENT TRACKING OFF",
    "CLIENT REPLY SKIP",
    "CLIENT REPLY OFF",
    "CLIENT LIST",
    "CLIENT KILL TYPE pubsub",
    "BLPOP K K 0",
    "XREAD BLOCK 1 STREAMS K $",
    "WAIT 1 1",
    "INFO",
    "SCAN 0",
    "RANDOMKEY",
    "SCRIPT FLUSH",
    "CONFIG GET maxmemory",
    "QUIT",
];

fn pipeline(rng: &mut Rng, choices: &[&str], count: usize) -> String {
    let commands =
        (0..count).map(|_| format!("{}\r\n", rng.choice(choices).unwrap())).collect::<String>();
    let word = |word| if word == "K" { rng.choice(["a", "b", "c", "{a}2"]).unwrap() } else { word };
    commands.replace("\r\n", " \r\n").split(' ').map(word).collect::<Vec<_>>().join(" ")
}

fn replies(client: &mut Client, pipeline: &str) -> Vec<(String, Value)> {
    client.send_bytes(pipeline.as_bytes());
    pipeline.lines().map(|command| (command.to_owned(), client.receive())).collect()
}

#[test]
fn a_pipeline_gets_the_replies_of_a_single_server() {
    let (setup, single) = (Setup::new(&[]), Server::node(&["--save", ""]));
    let (mut through_proxy, mut direct) = (setup.client(), single.client());
    let mut rng = Rng::with_seed(1);
    for _ in 0..20 {
        let pipeline = pipeline(&mut rng, PREDICTABLE, 40);
        assert_eq!(replies(&mut through_proxy, &pipeline), replies(&mut direct, &pipeline));
    }
}

#[test]
fn clients_and_links_that_vanish_leave_nothing_behind() {
    let mut setup = Setup::new(&[]);
    let (mut rng, choices) = (Rng::with_seed(2), [PREDICTABLE, UNRULY].concat());
    let mut nodes: Vec<Client> = setup.cluster.nodes.iter().map(Server::client).collect();
    let mut clients: Vec<Client> = (0..8).map(|_| setup.client()).collect();
    for _ in 0..400 {
        let index = rng.usize(..clients.len());
        let sent =
            clients[index].connection.send_bytes(pipeline(&mut rng, &choices, 10).as_bytes());
        if sent.is_err() || rng.u8(..3) == 0 {
            clients[index] = setup.client();
            clients[index].check("PING", "PONG");
        }
        if rng.u8(..30) == 0 {
            let kind = rng.choice(["normal", "pubsub"]).unwrap();
            nodes[rng.usize(..3)].call(&format!("CLIENT KILL TYPE {kind}"));
        }
    }
    drop(clients);
    for gauge in ["slotmesh_proxy_clients", "slotmesh_proxy_holding_requests"] {
        wait_until(gauge, || setup.proxy.metric(gauge) == 0.0);
    }
    for field in ["blocked_clients", "pubsub_clients", "total_watched_keys"] {
        wait_until(field, || nodes.iter_mut().all(|node| node.info(field) == "0"));
    }
    setup.client().ok("MSET a 1 b 1 c 1");
    setup.proxy.stop();
    assert!(!setup.proxy.log().contains("panicked"));
}
