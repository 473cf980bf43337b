//! The proxy, in front of real nodes and of scripted ones.

mod access;
mod blocking;
mod busy;
mod connection;
mod departures;
mod failover;
mod keyspace;
mod large;
mod limits;
mod login_in_multi;
mod mock;
mod moves;
mod operation;
mod pubsub;
mod random;
mod recovery;
mod scripts;
mod secrets;
mod tracking;
mod transactions;
mod users;

use slotmesh_harness::{Client, Cluster, Server, Value, show, wait_until};

/// A cluster of three shards and a proxy. The keys `b`, `c` and `a` lie on the first, second and
/// third, and so do keys with these as hash tags.
struct Setup {
    proxy: Server,
    cluster: Cluster,
}

impl Setup {
    fn new(proxy_args: &[&str]) -> Setup {
        let cluster = Cluster::start(3, 0, &["--save", ""]);
        Setup { proxy: cluster.proxy(proxy_args), cluster }
    }

    fn with_replicas(proxy_args: &[&str]) -> Setup {
        let cluster = Cluster::start(3, 1, &["--save", "", "--cluster-node-timeout", "1000"]);
        Setup { proxy: cluster.proxy(proxy_args), cluster }
    }

    fn client(&self) -> Client {
        self.proxy.client()
    }

    fn wait_for_blocked(&self, count: usize) {
        let mut client = self.client();
        wait_until("clients to block", || client.info("blocked_clients") == count.to_string());
    }
}

/// The replies to commands that are written all at once, separated by ` | `.
fn at_once(client: &mut Client, commands: &[&str]) -> String {
    client.send_bytes((commands.join("\r\n") + "\r\n").as_bytes());
    commands.iter().map(|_| show(&client.receive())).collect::<Vec<_>>().join(" | ")
}

fn sorted(reply: &Value) -> Vec<String> {
    let mut items: Vec<String> = reply.as_array().unwrap().iter().map(show).collect();
    items.sort();
    items
}
