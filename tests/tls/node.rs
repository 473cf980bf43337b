//! Standalone nodes: clients, replication, `MIGRATE`, `FAILOVER` and sentinels.

use slotmesh_harness::{Server, Value, wait_until};

use crate::{carry_heavy_traffic, identity, node, noise, refusal};

#[test]
fn large_values_and_deep_pipelines_arrive_whole() {
    carry_heavy_traffic(&mut node(&identity(), &[]).client());
}

#[test]
fn a_client_beyond_the_limit_is_told_so_after_its_handshake() {
    let own = identity();
    let node = node(&own, &[]);
    let mut first = node.client();
    first.ok("CONFIG SET maxclients 1");
    let mut second = node.client();
    second.check_next("-ERR max number of clients reached");
    second.check_closed();
    refusal(node.address(), own.options());
}

#[test]
fn a_replica_syncs_resumes_and_takes_over() {
    let (own, value) = (identity(), noise(5 << 20));
    let master = node(&own, &["--tls-replication", "yes", "--repl-backlog-size", "16mb"]);
    let mut writer = master.client();
    writer.call_args(&[b"SET", &b"in-snapshot"[..], &value]);
    let port = master.port().to_string();
    let replica = node(&own, &["--tls-replication", "yes", "--replicaof", "127.0.0.1", &port]);
    let mut reader = replica.client();
    wait_until("the sync", || writer.info("slave0").contains("state=online"));
    writer.call_args(&[b"SET", &b"in-stream"[..], &value]);
    writer.check("CLIENT KILL TYPE replica", "1");
    writer.ok("SET last 1");
    reader.check_eventually("GET last", "1");
    for key in ["in-snapshot", "in-stream"] {
        assert!(reader.call_args(&["GET", key]) == Value::Bulk(value.clone()), "{key}");
    }
    assert_eq!([writer.info("sync_full"), writer.info("sync_partial_ok")], ["1", "1"]);

    writer.ok("FAILOVER");
    reader.check_eventually("SET after 1", "OK");
    writer.check_eventually("GET after", "1");
    assert_eq!(writer.info("master_port"), replica.port().to_string());
}

#[test]
fn migrate_follows_tls_cluster() {
    let own = identity();
    let (source, target) = (node(&own, &["--tls-cluster", "yes"]), node(&own, &[]));
    source.client().ok("SET key value");
    source.client().ok(&format!("MIGRATE 127.0.0.1 {} key 0 60000", target.port()));
    target.client().check("GET key", "value");
}

#[test]
fn sentinels_find_each_other_and_fail_over() {
    let own = identity();
    let mut master = node(&own, &["--tls-replication", "yes"]);
    let port = master.port().to_string();
    let replica = node(&own, &["--tls-replication", "yes", "--replicaof", "127.0.0.1", &port]);
    wait_until("the sync", || master.client().info("slave0").contains("state=online"));
    let text = format!(
        "tls-replication yes\nsentinel monitor m 127.0.0.1 {port} 2\n\
         sentinel down-after-milliseconds m 1500\nsentinel failover-timeout m 8000\n"
    );
    let start = || Server::stopped_sentinel("sentinel.conf", &text).secured(&own).started();
    let sentinels = [start(), start()];
    for mut client in sentinels.iter().map(Server::client) {
        wait_until("discovery", || {
            client.text("SENTINEL REPLICAS m").contains("link-status, ok")
                && client.info("master0").ends_with("sentinels=2")
        });
    }
    let peers = format!("{},{}", sentinels[0].address(), sentinels[1].address());
    let args = ["--sentinels", &peers, "--master-name", "m", "--tls-backend", "yes"];
    let proxy = Server::new("proxy", &args).secured(&own).started();
    proxy.client().ok("SET key before");
    master.kill();
    let address = format!("[127.0.0.1, {}]", replica.port());
    sentinels[0].client().check_eventually("SENTINEL GET-MASTER-ADDR-BY-NAME m", &address);
    proxy.client().check_eventually("SET key after", "OK");
    replica.client().check("GET key", "after");
}
