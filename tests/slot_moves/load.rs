//! Clients of the proxy that count, transfer and queue while slots move under them.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use slotmesh_harness::{Client, Cluster, Value, show, wait_until};

use crate::{Move, run_all};

/// Two slots of the first shard, and one each of the others.
const TAGS: [&str; 4] = ["{b}", "{f}", "{c}", "{a}"];
const MAX_BACKLOG: i64 = 8;
const TRANSFER: &str =
    "\"redis.call('DECRBY', KEYS[1], 3) return redis.call('INCRBY', ARGV[1], 3)\"";

fn key(name: &str, number: usize) -> String {
    format!("{}{name}{}", TAGS[number % TAGS.len()], number % 8)
}

fn all_keys(name: &str) -> String {
    Vec::from_iter((0..8).map(|number| key(name, number))).join(" ")
}

fn sum(reply: &Value) -> i64 {
    reply.as_array().unwrap().iter().map(|it| show(it).parse::<i64>().unwrap_or(0)).sum()
}

fn count(client: &mut Client, round: usize) {
    let increments = (0..8).map(|number| format!("INCR {}", key("counter", number)));
    for reply in client.pipeline(increments.clone().chain(increments)).into_iter().skip(8) {
        assert_eq!(reply, Value::Integer(2 * (round as i64 + 1)));
    }
}

fn transfer(client: &mut Client, round: usize) {
    let (from, to) = (key("account", round), key("account", round / 8));
    if round.is_multiple_of(2) {
        run_all(client, ["MULTI", &format!("DECR {from}"), &format!("INCR {to}"), "EXEC"]);
    } else {
        run_all(client, [format!("EVAL {TRANSFER} 1 {from} {to}")]);
    }
}

fn audit(client: &mut Client, _: usize) {
    let replies = client.pipeline(["MULTI", &format!("MGET {}", all_keys("account")), "EXEC"]);
    let balances = replies[2].as_array().unwrap_or_else(|| panic!("{replies:?}"));
    assert_eq!(sum(&balances[0]), 0, "{replies:?}");
}

fn produce(client: &mut Client, round: usize) {
    run_all(client, [format!("RPUSH {{b}}todo {round}")]);
    wait_until("the consumer to keep up", || client.integer("LLEN {b}todo") < MAX_BACKLOG);
}

/// Takes each job through a second list, and so sees them in the order in which they were made.
fn consume(mut client: Client) -> usize {
    for expected in 0.. {
        let job = client.text("BLMOVE {b}todo {f}doing LEFT RIGHT 0");
        client.check("BLPOP {a}never {f}doing 0", &format!("[{{f}}doing, {job}]"));
        if job == "end" {
            return expected;
        }
        assert_eq!(job, expected.to_string());
    }
    unreachable!()
}

/// Runs the clients in database `db` while `work` does, which is given a way to let each of them
/// have a few more rounds. No client may see an error, and nothing may be lost or doubled.
pub(crate) fn under_load(proxy: SocketAddr, db: usize, work: impl FnOnce(&dyn Fn())) {
    let connect = || {
        let mut client = Client::connect(proxy);
        client.ok(&format!("SELECT {db}"));
        client
    };
    let jobs: [fn(&mut Client, usize); 5] = [count, transfer, transfer, audit, produce];
    let (is_over, rounds) = (AtomicBool::new(false), jobs.map(|_| AtomicUsize::new(0)));
    let (consumer, is_over) = (connect(), &is_over);
    let consumer = thread::spawn(move || consume(consumer));
    thread::scope(|scope| {
        let workers = Vec::from_iter(jobs.iter().zip(&rounds).map(|(job, rounds)| {
            let mut client = connect();
            scope.spawn(move || {
                while !is_over.load(SeqCst) {
                    job(&mut client, rounds.load(SeqCst));
                    rounds.fetch_add(1, SeqCst);
                }
            })
        }));
        let _stop = Stop(is_over);
        work(&|| {
            for (rounds, worker) in rounds.iter().zip(&workers) {
                let goal = rounds.load(SeqCst) + 8;
                wait_until("more rounds", || rounds.load(SeqCst) >= goal || worker.is_finished());
                assert!(!worker.is_finished(), "a client has failed");
            }
        });
    });
    let mut client = connect();
    run_all(&mut client, ["RPUSH {b}todo end"]);
    assert_eq!(consumer.join().unwrap(), rounds[4].load(SeqCst));
    audit(&mut client, 0);
    let counted = sum(&client.call(&format!("MGET {}", all_keys("counter"))));
    assert_eq!(counted as usize, 16 * rounds[0].load(SeqCst));
}

/// Stops the clients, also when the test panics.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn clients_notice_nothing_while_slots_go_round_the_cluster() {
    let cluster = Cluster::start(3, 1, &[]);
    let proxy = cluster.proxy(&[]);
    under_load(proxy.address(), 5, |let_clients_run| {
        let_clients_run();
        let tour = [(0, 1, "3200 4000"), (0, 2, "0 3199"), (1, 2, "3200 4000"), (2, 0, "0 4000")];
        for (from, to, slots) in tour.into_iter().cycle().take(8) {
            Move::start(&cluster, from, to, "", slots).wait_for_stage("done");
            let_clients_run();
        }
    });
}
