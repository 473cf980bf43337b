//! Money moves between accounts on different shards, and the total never changes.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use slotmesh_harness::{Client, Value, show, wait_until};

use crate::Mesh;

const ACCOUNTS: usize = 8;
const OPENING_BALANCE: i64 = 1000;
const PROXY_KILLS: usize = 4;
/// How many times each kind of work must succeed between one kill and the next.
const ROUNDS_PER_KILL: usize = 30;

type Work = fn(&mut Client, &str, &str) -> io::Result<()>;

/// Sends commands together, and gives the last reply, which must not be an error.
fn last_reply(client: &mut Client, commands: &[&[&str]]) -> io::Result<Value> {
    commands.iter().try_for_each(|command| client.connection.send(command))?;
    let replies = commands.iter().map(|_| client.connection.receive());
    let reply = replies.collect::<io::Result<Vec<_>>>()?.pop().unwrap();
    assert!(!matches!(reply, Value::Error(_)), "{commands:?}: {}", show(&reply));
    Ok(reply)
}

fn balance(value: &Value) -> i64 {
    value.as_str().unwrap().parse().unwrap()
}

fn by_multi(client: &mut Client, from: &str, to: &str) -> io::Result<()> {
    last_reply(client, &[&["MULTI"], &["DECRBY", from, "7"], &["INCRBY", to, "7"], &["EXEC"]])
        .map(drop)
}

fn by_watch(client: &mut Client, from: &str, to: &str) -> io::Result<()> {
    let balances = last_reply(client, &[&["WATCH", from, to], &["MGET", from, to]])?;
    let [less, more] = [(0, -5), (1, 5)]
        .map(|(at, by)| (balance(&balances.as_array().unwrap()[at]) + by).to_string());
    last_reply(client, &[&["MULTI"], &["SET", from, &less], &["SET", to, &more], &["EXEC"]])
        .map(drop)
}

fn by_script(client: &mut Client, from: &str, to: &str) -> io::Result<()> {
    let script = "redis.call('SET', KEYS[1], redis.call('GET', KEYS[1]) - 3) \
                  redis.call('SET', KEYS[2], redis.call('GET', KEYS[2]) + 3)";
    last_reply(client, &[&["EVAL", script, "2", from, to]]).map(drop)
}

fn by_script_with_undeclared_key(client: &mut Client, from: &str, to: &str) -> io::Result<()> {
    let script = "redis.call('DECR', KEYS[1]) redis.call('INCR', ARGV[1])";
    last_reply(client, &[&["EVAL", script, "1", from, to]]).map(drop)
}

fn audit(client: &mut Client, _: &str, _: &str) -> io::Result<()> {
    let names = Vec::from_iter((0..ACCOUNTS).map(account));
    let reads = Vec::from_iter(names.iter().map(|name| ["GET", name]));
    let mut commands = vec![&["MULTI"][..]];
    commands.extend(reads.iter().map(|read| &read[..]));
    commands.push(&["EXEC"]);
    let balances = last_reply(client, &commands)?;
    let total: i64 = balances.as_array().unwrap().iter().map(balance).sum();
    assert_eq!(total, ACCOUNTS as i64 * OPENING_BALANCE, "{}", show(&balances));
    Ok(())
}

fn account(number: usize) -> String {
    format!("account:{number}")
}

/// Works through one proxy until it dies, then through the other.
fn keep_working(
    work: Work,
    seed: usize,
    proxies: [SocketAddr; 2],
    done: &AtomicUsize,
    stop: &AtomicBool,
) {
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    for proxy in proxies.into_iter().cycle().skip(seed).take_while(|_| !stop.load(Relaxed)) {
        let Ok(mut client) = Client::try_connect(proxy) else { continue };
        while !stop.load(Relaxed) {
            let from = rng.usize(..ACCOUNTS);
            let to = (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS;
            if work(&mut client, &account(from), &account(to)).is_err() {
                break;
            }
            done.fetch_add(1, Relaxed);
        }
    }
}

/// Stops the workers even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn the_total_holds_under_every_kind_of_transfer_while_proxies_are_killed() {
    let Mesh { cluster, proxy } = Mesh::start();
    proxy.client().pipeline((0..ACCOUNTS).map(|n| format!("SET {} {OPENING_BALANCE}", account(n))));
    let mut proxies = [proxy, cluster.proxy(&[])];
    let addresses = [proxies[0].address(), proxies[1].address()];
    let kinds: [Work; 5] = [by_multi, by_watch, by_script, by_script_with_undeclared_key, audit];
    let (counts, stop) = (kinds.map(|_| AtomicUsize::new(0)), &AtomicBool::new(false));

    std::thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        for seed in 0..2 * kinds.len() {
            let (work, done) = (kinds[seed / 2], &counts[seed / 2]);
            scope.spawn(move || keep_working(work, seed, addresses, done, stop));
        }
        for kill in 0..=PROXY_KILLS {
            wait_until("every kind to make progress", || {
                counts.iter().all(|it| it.load(Relaxed) >= ROUNDS_PER_KILL)
            });
            proxies[kill % 2].kill();
            proxies[kill % 2].start();
            counts.iter().for_each(|count| count.store(0, Relaxed));
        }
    });
    let [proxy, _] = proxies;
    let mesh = Mesh { cluster, proxy };
    audit(&mut mesh.client(), "", "").unwrap();
    mesh.wait_for_total("cross_shard_holds", 0);
    assert!(mesh.total("cross_shard_operations") > 100);
}
