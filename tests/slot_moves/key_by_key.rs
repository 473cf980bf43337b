//! Redis's way: `SETSLOT`, `ASK` and `TRYAGAIN`, and the proxy that hides them.

use slotmesh_harness::{Client, Cluster, show};

use crate::load::under_load;
use crate::{id_of, run_all, stored_keys};

/// The move of the slot of `{b}`, step by step.
struct Reshard {
    source: Client,
    target: Client,
    target_id: String,
    port: u16,
}

impl Reshard {
    fn open(cluster: &Cluster, from: usize, to: usize) -> Reshard {
        let [from, to] = [from, to].map(|index| &cluster.nodes[index]);
        let (mut source, mut target, target_id) = (from.client(), to.client(), id_of(to));
        target.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id_of(from)));
        source.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {target_id}"));
        Reshard { source, target, target_id, port: to.port() }
    }

    /// Moves one name, as a tool that knows only database 0 would. Says whether there was one.
    fn step(&mut self) -> bool {
        let keys = self.source.call("CLUSTER GETKEYSINSLOT 3300 1");
        let Some(key) = keys.as_array().unwrap().first().map(show) else { return false };
        let reply =
            self.source.text(&format!("MIGRATE 127.0.0.1 {} '' 0 60000 KEYS {key}", self.port));
        assert!(reply == "OK" || reply == "NOKEY", "{reply}");
        true
    }

    fn finish(mut self) {
        while self.step() {}
        let command = format!("CLUSTER SETSLOT 3300 NODE {}", self.target_id);
        self.target.ok(&command);
        self.source.ok(&command);
    }
}

#[test]
fn an_open_slot_answers_by_where_each_key_is_in_each_database() {
    let cluster = Cluster::start(3, 0, &[]);
    let mut client = cluster.nodes[0].client();
    for db in (0..16).rev() {
        run_all(
            &mut client,
            [format!("SELECT {db}"), format!("MSET {{b}}gone {db} {{b}}here {db}")],
        );
    }
    let mut reshard = Reshard::open(&cluster, 0, 1);
    let (ask, port) = (format!("ASK 3300 127.0.0.1:{}", reshard.port), reshard.port);
    for db in (0..16).rev() {
        let (target, select) = (&mut reshard.target, format!("SELECT {db}"));
        client.ok(&select);
        client.check("CLUSTER COUNTKEYSINSLOT 3300", "2");
        client.ok(&format!("MIGRATE 127.0.0.1 {port} {{b}}gone {db} 60000"));
        client.check("CLUSTER GETKEYSINSLOT 3300 9", "[{b}here]");
        client.check("GET {b}here", &db.to_string());
        client.check_error("GET {b}gone", &ask);
        client.check_error("MGET {b}gone {b}here", "TRYAGAIN");
        client.check_error("MOVE {b}here 1", "TRYAGAIN");
        target.ok(&select);
        target.check_error("GET {b}gone", "MOVED 3300");
        target.ok("ASKING");
        target.check("GET {b}gone", &db.to_string());
        target.ok("ASKING");
        target.check_error("MGET {b}gone {b}here", "TRYAGAIN");
    }
    reshard.finish();
    assert_eq!([0, 1].map(|index| stored_keys(&cluster.nodes[index])), [0, 32]);
    let mut target = cluster.nodes[1].client();
    target.ok("SELECT 11");
    target.check("MGET {b}gone {b}here", "[11, 11]");
}

#[test]
fn a_script_never_takes_a_key_that_has_left_for_a_missing_one() {
    let cluster = Cluster::start(3, 0, &[]);
    let proxy = cluster.proxy(&["--failover-hold", "50s"]);
    let mut client = proxy.client();
    client.ok("SET {b}counter 41");
    let mut reshard = Reshard::open(&cluster, 0, 1);
    assert!(reshard.step());
    client.check("EVAL \"return redis.call('GET', KEYS[1])\" 1 {b}counter", "41");
    client.send("EVAL \"return redis.call('INCR', '{b}counter')\" 1 {f}other");
    client.check_silent();
    reshard.finish();
    client.check_next("42");
}

#[test]
fn the_proxy_hides_a_slot_that_moves_key_by_key() {
    let cluster = Cluster::start(3, 0, &[]);
    let proxy = cluster.proxy(&["--failover-hold", "50s"]);
    under_load(proxy.address(), 7, |let_clients_run| {
        for (from, to) in [(0, 1), (1, 2), (2, 0)].into_iter().cycle().take(6) {
            let_clients_run();
            Reshard::open(&cluster, from, to).finish();
        }
        let_clients_run();
    });
}

#[test]
fn a_blocked_move_follows_a_destination_that_has_left() {
    let cluster = Cluster::start(3, 0, &["--hz", "1"]);
    let proxy = cluster.proxy(&[]);
    let (mut client, mut waiter, mut node) =
        (proxy.client(), proxy.client(), cluster.nodes[0].client());
    client.call("RPUSH {b}to old");
    waiter.send("BLMOVE {f}from {b}to LEFT RIGHT 0");
    slotmesh_harness::wait_until("the wait", || node.info("blocked_clients") == "1");
    Reshard::open(&cluster, 0, 1).finish();
    node.call("RPUSH {f}from job");
    waiter.check_next("job");
    client.check("LRANGE {b}to 0 -1", "[old, job]");
}
