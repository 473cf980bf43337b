//! Through the proxy, commands, transactions and scripts that span shards are atomic.

mod access;
mod blocking;
mod commands;
mod contention;
mod failures;
mod history;
mod linearizability;
mod memory;
mod scripts;
mod transactions;
mod transfers;
mod whole_keyspace;

use slotmesh_harness::{Client, Cluster, Server, wait_until};

/// Three shards behind a proxy.
struct Mesh {
    cluster: Cluster,
    proxy: Server,
}

impl Mesh {
    fn start() -> Self {
        Mesh::with(0, &[], &[])
    }

    fn with(replicas: usize, node_args: &[&str], proxy_args: &[&str]) -> Self {
        let cluster = Cluster::start(3, replicas, node_args);
        let proxy = cluster.proxy(proxy_args);
        Mesh { cluster, proxy }
    }

    fn client(&self) -> Client {
        self.proxy.client()
    }

    /// A key on each shard.
    fn keys(&self, prefix: &str) -> [String; 3] {
        [0, 1, 2].map(|shard| self.cluster.key_on(shard, prefix))
    }

    /// A field of `INFO`, added over the first masters.
    fn total(&self, field: &str) -> u64 {
        let value = |node: &Server| node.client().info(field).parse::<u64>().unwrap();
        self.cluster.nodes[..3].iter().map(value).sum()
    }

    fn wait_for_total(&self, field: &str, total: u64) {
        wait_until(&format!("{field} to be {total}"), || self.total(field) == total);
    }
}

/// Runs `commands` between `MULTI` and `EXEC`, and shows the reply.
fn transact(client: &mut Client, commands: &[String]) -> String {
    let all = ["MULTI"].into_iter().chain(commands.iter().map(String::as_str)).chain(["EXEC"]);
    slotmesh_harness::show(client.pipeline(all).last().unwrap())
}

fn eval(client: &mut Client, script: &str, keys: &[&str], arguments: &[&str]) -> String {
    let count = keys.len().to_string();
    slotmesh_harness::show(
        &client.call_args(&[&["EVAL", script, &count], keys, arguments].concat()),
    )
}
