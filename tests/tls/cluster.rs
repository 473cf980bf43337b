//! Clusters whose bus is TLS, and the dashboard and commands that operate them.

use std::io::{Read, Write};

use slotmesh_harness::{Cluster, Identity, PATIENCE, Port, Process, Server, wait_until};
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::stream::Stream;

use crate::{anonymous, connect, identity, node, operate};

const MEMBER: [&str; 6] =
    ["--cluster-enabled", "yes", "--tls-cluster", "yes", "--tls-replication", "yes"];

/// A cluster with no plain port.
pub fn cluster(identity: &Identity, shards: usize, replicas: usize) -> Cluster {
    let nodes = (0..shards * (replicas + 1)).map(|_| node(identity, &MEMBER)).collect();
    let cluster = Cluster { nodes };
    operate(identity, &format!("create --yes --replicas {replicas} {}", seeds(&cluster, " ")));
    cluster
}

pub fn seeds(cluster: &Cluster, separator: &str) -> String {
    Vec::from_iter(cluster.addresses().iter().map(ToString::to_string)).join(separator)
}

fn node_with_both_ports(identity: &Identity, tls_port: &Port) -> Server {
    let mut node = Server::stopped_node(&MEMBER);
    node.args
        .extend(identity.flags().into_iter().chain(["--tls-port".into(), tls_port.to_string()]));
    node.started()
}

#[test]
fn each_client_is_told_the_ports_of_its_own_kind() {
    let own = identity();
    let tls_ports = [Port::reserve(), Port::reserve()];
    let mut nodes = tls_ports.each_ref().map(|tls_port| node_with_both_ports(&own, tls_port));
    operate(&own, &format!("create --yes {} {}", tls_ports[0].address(), tls_ports[1].address()));

    let (plain, secure) = (nodes[1].port(), tls_ports[1].get());
    let check = |first: &Server| {
        let tls_client = connect(tls_ports[0].address(), own.options()).unwrap();
        for (mut client, port) in [(first.client(), plain), (tls_client, secure)] {
            client.check_eventually("GET foo", &format!("-MOVED 12182 127.0.0.1:{port}"));
            assert!(client.text("CLUSTER NODES").contains(&format!(":{port}@{}", secure + 10_000)));
            assert!(client.text("CLUSTER SLOTS").contains(&format!("[127.0.0.1, {port}, ")));
            let ports = format!("port, {plain}, tls-port, {secure}");
            assert!(client.text("CLUSTER SHARDS").contains(&ports));
        }
    };
    check(&nodes[0]);
    nodes[0].restart();
    let file = std::fs::read_to_string(nodes[0].dir().join("nodes.conf")).unwrap();
    assert!(file.contains(&format!(":{plain}@{},,tls-port={secure},", secure + 10_000)), "{file}");
    check(&nodes[0]);
}

#[test]
fn keys_migrate_over_tls_though_the_operator_uses_the_plain_ports() {
    let (own, tls_ports) = (identity(), [Port::reserve(), Port::reserve()]);
    let nodes = tls_ports.each_ref().map(|tls_port| node_with_both_ports(&own, tls_port));
    operate(&own, &format!("create --yes {} {}", tls_ports[0].address(), tls_ports[1].address()));
    let [mut source, mut target] = nodes.each_ref().map(Server::client);
    source.ok("SET b 1");
    target.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.text("CLUSTER MYID")));
    source.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.text("CLUSTER MYID")));
    let mut fix = Process::slotmesh(&["cluster", "fix", &nodes[0].address().to_string(), "--yes"]);
    assert!(fix.wait().success());
    target.check("GET b", "1");
}

#[test]
fn a_node_of_another_authority_cannot_join() {
    let nodes = [node(&identity(), &MEMBER), node(&identity(), &MEMBER)];
    nodes[0].client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[1].port()));
    wait_until("the refusal", || nodes[0].log().contains("invalid peer certificate"));
    assert_eq!(nodes[1].client().info("cluster_known_nodes"), "1");
}

#[test]
fn the_bus_requires_a_certificate_even_if_clients_need_none() {
    let own = identity();
    let node = node(&own, &[&MEMBER[..], &["--tls-auth-clients", "no"]].concat());
    connect(node.address(), anonymous(&own)).unwrap();
    let bus = (node.address().ip(), node.port() + 10_000).into();
    assert!(connect(bus, anonymous(&own)).is_err());
    wait_until("the refusal", || node.log().contains("peer sent no certificates"));
}

#[test]
fn a_source_with_other_certificates_is_imported_and_shown_over_https() {
    let (own, theirs) = (identity(), identity());
    let (cluster, source) = (cluster(&own, 2, 0), node(&theirs, &[]));
    source.client().ok("MSET foo 1 bar 2");
    let (seed, from) = (cluster.nodes[0].address(), source.address());
    let flags = theirs.name_files(["--source-cert", "--source-key", "--source-cacert"]).join(" ");
    let import = format!("import {seed} --yes --verify --until quiet --from {from}");
    operate(&own, &format!("{import} --source-tls {flags}"));
    cluster.nodes[cluster.owner_of("foo")].client().check("GET foo", "1");
    // Bytes that went around TLS would have broken the link.
    assert_eq!(source.client().info("sync_partial_ok"), "0");

    let mut plain = Process::slotmesh(&["cluster", "check", &seed.to_string()]);
    assert_eq!(plain.wait().code(), Some(3));

    let args = ["--seeds", &seeds(&cluster, ","), "--tls-backend", "yes"];
    let dashboard = Server::new("dashboard", &args).secured(&own).started();
    let (address, tls) = (dashboard.address(), own.client());
    let get = |path: &str| {
        let peer = ("127.0.0.1", address.port());
        let mut stream = &Stream::connect_blocking(peer, Some(&tls), PATIENCE).unwrap();
        let headers = format!("Host: {address}\r\nOrigin: https://{address}");
        stream.write_all(format!("GET {path} HTTP/1.0\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    let owner = cluster.nodes[cluster.owner_of("foo")].address().to_string();
    wait_until("the cluster to be shown", || get("/api/key?name=foo").contains(&owner));
    assert!(get("/api/key?name=foo").contains(&Slot::of(b"foo").to_string()));
    assert!(get("/metrics").contains("slotmesh_tls_certificate_expiry_timestamp_seconds"));
}
