//! Client-side caching.

use slotmesh_harness::Client;

use crate::{Setup, at_once};

fn tracking(setup: &Setup, options: &str) -> Client {
    let mut client = setup.client();
    client.call("HELLO 3");
    client.ok(&format!("CLIENT TRACKING ON {options}"));
    client
}

#[test]
fn a_reader_is_told_once_of_a_change_through_any_proxy() {
    let setup = Setup::new(&[]);
    let second = setup.cluster.proxy(&[]);
    let (mut reader, mut writer) = (tracking(&setup, ""), second.client());
    reader.call("MGET a b");
    for key in ["a", "b"] {
        writer.ok(&format!("MSET {key} 1 c 1"));
        reader.check_next(&format!("[invalidate, [{key}]]"));
    }
    writer.ok("SET a 2");
    reader.check_silent();
    writer.ok("FLUSHALL");
    reader.check_next("[invalidate, (nil)]");
}

#[test]
fn options_choose_what_a_client_is_told() {
    let setup = Setup::new(&[]);
    let mut writer = setup.client();
    let mut choosy = tracking(&setup, "OPTIN");
    choosy.call("GET a");
    choosy.ok("CLIENT CACHING YES");
    choosy.call("GET {a}cached");
    let mut wide = tracking(&setup, "BCAST PREFIX {a} NOLOOP");
    wide.ok("SET {a}own 1");
    writer.ok("MSET a 1 {a}cached 1");
    choosy.check_next("[invalidate, [{a}cached]]");
    wide.check_next("[invalidate, [{a}cached]]");
    wide.check("CLIENT TRACKINGINFO", "{flags: [on, bcast, noloop], redirect: 0, prefixes: [{a}]}");
}

#[test]
fn invalidations_can_be_redirected_to_a_resp2_subscriber() {
    let setup = Setup::new(&[]);
    let (mut listener, mut reader) = (setup.client(), setup.client());
    let id = listener.integer("CLIENT ID");
    listener.call("SUBSCRIBE __redis__:invalidate");
    reader
        .check_error("CLIENT TRACKING ON REDIRECT 9999", "ERR The client ID you want redirect to");
    reader.ok(&format!("CLIENT TRACKING ON REDIRECT {id}"));
    reader.call("GET c");
    reader.ok("SET c 1");
    listener.check_next("[message, __redis__:invalidate, [c]]");
}

#[test]
fn the_whole_cache_is_dropped_when_changes_may_have_gone_unseen() {
    let setup = Setup::new(&[]);
    let mut reader = tracking(&setup, "");
    reader.call("GET a");
    setup.cluster.nodes[2].client().call("CLIENT KILL TYPE normal");
    reader.check_next("[invalidate, (nil)]");
}

#[test]
fn the_options_are_read_as_a_node_reads_them() {
    let cluster = slotmesh_harness::Cluster::start(1, 0, &[]);
    let proxy = cluster.proxy(&[]);
    let [through_proxy, direct] = [&proxy, &cluster.nodes[0]].map(|server| {
        let mut client = server.client();
        let options = ["OPTIN OPTOUT", "BCAST PREFIX a PREFIX ab", "BCAST PREFIX a", "BCAST"];
        let replies = options.map(|options| client.text(&format!("CLIENT TRACKING ON {options}")));
        (replies, client.text("CLIENT TRACKINGINFO"))
    });
    assert_eq!(through_proxy, direct);
    assert!(direct.1.ends_with("prefixes, [, a]]"), "{direct:?}");
}

#[test]
fn an_invalidation_does_not_overtake_the_transaction_that_read_the_key() {
    let setup = Setup::new(&[]);
    let mut reader = tracking(&setup, "");
    for _ in 0..5 {
        let replies = at_once(&mut reader, &["WATCH b", "MULTI", "SET a 1", "GET a", "EXEC"]);
        assert_eq!(replies, "OK | OK | QUEUED | QUEUED | [OK, 1]");
        reader.check_next("[invalidate, [a]]");
    }
}
