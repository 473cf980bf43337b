//! How proxies and nodes come to agree on the users, and fail closed when they cannot.

use std::fs;

use slotmesh_harness::{Client, Cluster, Server, wait_until};

const MESH_USER: &str = "mesh on >m ~* &* +@all";
const PROXY_LOGIN: [&str; 4] = ["--backend-user", "mesh", "--backend-password", "m"];

/// Nodes that have a user for each other and for proxies, and an open default user. Those that
/// are enough to fail over do so quickly.
fn cluster(shards: usize, replicas: usize) -> Cluster {
    let login = ["--user", MESH_USER, "--masteruser", "mesh", "--masterauth", "m"];
    let timeout = if shards > 2 { "1000" } else { "15000" };
    Cluster::start(shards, replicas, &[&["--cluster-node-timeout", timeout], &login[..]].concat())
}

fn admin(server: &Server) -> Client {
    let mut client = server.client();
    client.ok("AUTH mesh m");
    client
}

#[test]
fn changes_through_two_proxies_all_reach_every_node_and_proxy() {
    let cluster = cluster(2, 1);
    let proxies = [(); 2].map(|()| cluster.proxy(&PROXY_LOGIN));
    let mut clients = proxies.each_ref().map(admin);
    for round in 0..3 {
        for (index, client) in clients.iter_mut().enumerate() {
            client.send(&format!("ACL SETUSER u{index}{round} on"));
        }
        clients.iter_mut().for_each(|client| client.check_next("OK"));
    }
    for server in cluster.nodes.iter().chain(&proxies) {
        admin(server)
            .check_eventually("ACL USERS", "[default, mesh, u00, u01, u02, u10, u11, u12]");
    }
}

#[test]
fn users_outlast_a_failover_and_are_given_to_a_node_that_comes_back_without_them() {
    let mut cluster = cluster(3, 1);
    let proxy = cluster.proxy(&PROXY_LOGIN);
    let mut client = proxy.client();
    client.ok("ACL SETUSER app on >p ~* +@all");
    client.ok("CONFIG SET requirepass door");
    client.check("CONFIG GET requirepass", "[requirepass, door]");
    proxy.client().check_error("GET b", "NOAUTH");

    cluster.nodes[0].kill();
    client.ok("AUTH app p");
    client.check("GET b", "(nil)");
    admin(&proxy).ok("ACL SETUSER later");
    cluster.nodes[0].start();
    admin(&cluster.nodes[0]).check_eventually("ACL USERS", "[app, default, later, mesh]");
    for server in [&cluster.nodes[0], &proxy, &cluster.proxy(&PROXY_LOGIN)] {
        server.client().check_error("GET b", "NOAUTH");
    }
}

#[test]
fn a_node_that_restarts_open_does_not_open_the_proxy() {
    let mut cluster = cluster(1, 0);
    admin(&cluster.nodes[0]).ok("ACL SETUSER default off");
    let proxy = cluster.proxy(&PROXY_LOGIN);
    proxy.client().check_error("GET a", "NOAUTH");
    cluster.nodes[0].restart();
    wait_until("the proxy to read the node", || {
        admin(&cluster.nodes[0]).text("INFO commandstats").contains("mesh|users")
    });
    admin(&proxy).check("GET a", "(nil)");
    proxy.client().check_error("GET a", "NOAUTH");
}

#[test]
fn a_proxy_that_has_reached_no_node_lets_nobody_in() {
    let mut node = Server::stopped_node(&["--requirepass", "x"]);
    node.start();
    let mut proxy = Server::proxy(&[node.address()], &["--backend-password", "x"]);
    node.stop();
    proxy.stop();
    proxy.launch();
    let mut guest =
        slotmesh_harness::wait_for("the port", || Client::try_connect(proxy.address()).ok());
    let mut member = proxy.client();
    guest.send("PING");
    member.send("AUTH x");
    guest.check_silent();
    node.start();
    guest.check_next("-NOAUTH Authentication required.");
    member.check_next("OK");

    let trusting = ["--backend-password", "x", "--trust-clients", "yes"];
    Server::proxy(&[node.address()], &trusting).client().ok("SET a 1");
}

#[test]
fn a_change_that_would_shut_out_the_proxy_or_the_nodes_is_refused() {
    let cluster = Cluster::start(2, 0, &["--user", MESH_USER]);
    let (plain, named) = (cluster.proxy(&[]), cluster.proxy(&PROXY_LOGIN));
    for change in
        ["CONFIG SET requirepass x", "ACL SETUSER default off", "ACL SETUSER default -get"]
    {
        plain.client().check_error(change, "ERR this change would shut the proxy out");
        named.client().check_error(change, "ERR this change would shut the nodes out");
    }
    named.client().check_error("ACL DELUSER mesh", "ERR this change would shut the proxy out");
    named.client().ok("MSET a 1 b 2");
}

#[test]
fn the_acl_file_is_loaded_from_the_hub_and_saved_on_every_node() {
    let mut cluster = Cluster::start(2, 0, &[]);
    for node in &mut cluster.nodes {
        fs::write(node.dir().join("users.acl"), "user old on >p\nuser kept on >p +ping\n").unwrap();
        node.args.extend(["--aclfile", "users.acl"].map(String::from));
        node.restart();
    }
    let proxy = cluster.proxy(&[]);
    let [mut client, mut old, mut kept] = [(); 3].map(|()| proxy.client());
    old.ok("AUTH old p");
    kept.ok("AUTH kept p");
    let file = |node: usize| cluster.nodes[node].dir().join("users.acl");
    fs::write(file(0), "user new on +nosuch\n").unwrap();
    assert!(client.text("ACL LOAD").contains("no change to the previously active ACL rules"));
    fs::write(file(0), "user new on\nuser kept on >p +ping\n").unwrap();
    client.ok("ACL LOAD");
    old.check_closed();
    kept.check("PING", "PONG");
    client.ok("ACL SAVE");
    assert!(fs::read_to_string(file(1)).unwrap().contains("user new on"));
}

#[test]
fn a_frozen_proxy_does_not_stop_a_change_and_gets_it_later() {
    let cluster = cluster(1, 0);
    let [first, mut second] = [(); 2].map(|()| cluster.proxy(&PROXY_LOGIN));
    let (mut client, mut other, mut node) =
        (admin(&first), admin(&second), admin(&cluster.nodes[0]));
    client.ok("ACL SETUSER a");
    other.check_eventually("ACL USERS", "[a, default, mesh]");
    second.freeze();
    client.ok("ACL SETUSER b");
    node.check("ACL USERS", "[a, b, default, mesh]");
    second.thaw();
    other.check_eventually("ACL USERS", "[a, b, default, mesh]");
}
