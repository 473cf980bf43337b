//! How proxies and nodes come to agree on the users, and fail closed when they cannot.

use std::fs;

use slotmesh_harness::{Client, Cluster, Server, Signal, wait_for, wait_until};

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

#[test]
fn a_client_let_in_before_the_nodes_were_known_to_be_closed_is_dropped() {
    let node = Server::node(&["--requirepass", "sesame"]);
    let mut proxy = Server::stopped_proxy(&["proxy.yaml"]);
    let (file, seeds) = (proxy.dir().join("proxy.yaml"), format!("seeds: {}\n", node.address()));
    fs::write(&file, &seeds).unwrap();
    proxy.launch();
    let mut early = wait_for("the proxy", || Client::try_connect(proxy.address()).ok());
    early.check("PING", "PONG");
    fs::write(&file, seeds + "backend-password: sesame\n").unwrap();
    proxy.process().signal(Signal::HUP);
    early.check_closed();
}

#[test]
fn a_node_that_was_reset_brings_no_users_into_its_next_cluster() {
    let (home, other) = (cluster(2, 0), cluster(1, 0));
    let proxy = home.proxy(&PROXY_LOGIN);
    admin(&proxy).ok("ACL SETUSER native");
    admin(&other.proxy(&PROXY_LOGIN)).ok("ACL SETUSER stranger");
    let (mut newcomer, member) = (admin(&other.nodes[0]), &home.nodes[0]);
    newcomer.ok("CLUSTER RESET HARD");
    newcomer.ok(&format!("CLUSTER MEET 127.0.0.1 {}", member.port()));
    newcomer.check_eventually("ACL USERS", "[default, mesh, native]");
    admin(&proxy).check("ACL USERS", "[default, mesh, native]");
}

#[test]
fn a_held_write_is_dropped_with_its_user() {
    let mut cluster = cluster(2, 0);
    let (proxy, key) = (cluster.proxy(&PROXY_LOGIN), cluster.key_on(1, "key"));
    let (mut operator, mut client) = (admin(&proxy), proxy.client());
    operator.ok("ACL SETUSER app on >p ~* +@all");
    client.ok("AUTH app p");
    cluster.nodes[1].kill();
    client.send(&format!("SET {key} late"));
    wait_until("the hold", || proxy.metric("slotmesh_proxy_holding_requests") == 1.0);
    operator.check("ACL DELUSER app", "1");
    wait_until("its end", || proxy.metric("slotmesh_proxy_holding_requests") == 0.0);
    cluster.nodes[1].start();
    operator.check(&format!("GET {key}"), "(nil)");
}

#[test]
fn a_login_outlasts_its_password_but_not_its_user() {
    let cluster = cluster(1, 0);
    let [first, mut second] = [(); 2].map(|()| cluster.proxy(&PROXY_LOGIN));
    let (mut client, mut user) = (admin(&first), second.client());
    client.ok("ACL SETUSER u on >first ~* +@all");
    user.check_eventually("AUTH u first", "OK");
    admin(&second).ok("ACL SETUSER u resetpass >second");
    user.check("GET a", "(nil)");

    second.freeze();
    client.check("ACL DELUSER u", "1");
    client.ok("ACL SETUSER u on >third ~* +@all");
    second.thaw();
    user.check_closed();
}

#[test]
fn a_user_that_is_deleted_and_made_anew_on_a_node_loses_its_clients() {
    let node = Server::node(&["--user", "u on >old ~* +@all"]);
    let proxy = Server::proxy(&[node.address()], &[]);
    let mut user = proxy.client();
    user.ok("AUTH u old");
    node.client().pipeline(["ACL DELUSER u", "ACL SETUSER u on >new ~* +@all"]);
    user.check_closed();
}
