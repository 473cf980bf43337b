//! The command line: bad settings, logging, and forming a cluster.

use std::fs;

use slotmesh_harness::{Cluster, Process, Server};

#[test]
fn a_bad_setting_stops_every_role_naming_file_line_and_key() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("settings.yaml");
    fs::write(&path, "# one\n\nloglevle: notice\n").unwrap();
    for role in ["node", "proxy", "dashboard"] {
        let mut process = Process::slotmesh(&[role, path.to_str().unwrap()]);
        assert_eq!(process.wait().code(), Some(1));
        let expected = format!(
            "slotmesh: {}:3: 'loglevle': unknown setting; did you mean 'loglevel'?\n",
            path.display()
        );
        assert_eq!(process.output(), expected);
    }
}

#[test]
fn the_log_goes_to_logfile_at_the_current_loglevel() {
    let mut node = Server::node(&[
        "--logfile",
        "node.log",
        "--loglevel",
        "warning",
        "--io-threads",
        "4",
        "--daemonize",
        "yes",
    ]);
    let path = node.dir().join("node.log");
    let log = fs::read_to_string(&path).unwrap();
    assert!(
        log.contains("no effect here: daemonize, io-threads") && !log.contains("INFO"),
        "{log}"
    );

    fs::remove_file(&path).unwrap();
    node.client().ok("CONFIG SET loglevel notice");
    node.stop();
    assert!(fs::read_to_string(&path).unwrap().contains("INFO"));
    assert_eq!(node.log(), "");
}

#[test]
fn create_changes_nothing_without_consent_or_on_nodes_in_use() {
    let cluster = Cluster::unformed(2, &[]);
    let [first, second] = [0, 1].map(|index| cluster.nodes[index].address().to_string());
    let create = |args: &[&str], succeeds: bool, text: &str| {
        let mut process = Process::slotmesh(&[&["cluster", "create"], args].concat());
        assert_eq!(process.wait().success(), succeeds);
        assert!(process.output().contains(text));
    };
    create(&[&first, &second, "--dry-run"], true, "slots 8192-16383");
    create(&[&first, &second], false, "nothing was changed");
    create(&[&first, &first, "--yes"], false, "is listed twice");
    assert_eq!(cluster.nodes[0].client().info("cluster_slots_assigned"), "0");
    create(&[&first, &second, "--yes"], true, "serves every slot");
    create(&[&first, &second, "--yes"], true, "serves every slot");
    create(&[&second, &first, "--yes"], false, "already belongs to a cluster");
}
