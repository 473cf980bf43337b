//! Scripts and functions are known on every master.

use slotmesh_harness::Cluster;

use crate::{Setup, at_once};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
/// The SHA-1 of `return KEYS[1]`.
const SHA: &str = "4a2267357833227dd98abdedb8cf24b15a986445";

#[test]
fn a_script_is_known_for_every_key_however_it_came() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    for introduction in ["EVAL 'return KEYS[1]' 1 a", "SCRIPT LOAD 'return KEYS[1]'"] {
        client.check(&format!("SCRIPT EXISTS {SHA}"), "[0]");
        client.call(introduction);
        ["a", "b", "c"].iter().for_each(|key| client.check(&format!("EVALSHA {SHA} 1 {key}"), key));
        client.ok("SCRIPT FLUSH");
    }
    client.check_error(&format!("EVALSHA {SHA} 0"), "NOSCRIPT");
    client.check_error("SCRIPT KILL", "NOTBUSY");
}

#[test]
fn a_script_runs_once_whatever_error_it_returns() {
    let setup = Setup::new(&[]);
    let script = "EVAL \"redis.call('incr', 'b'); return {err = 'TRYAGAIN later'}\" 1 a";
    assert_eq!(at_once(&mut setup.client(), &[script, "GET b"]), "-TRYAGAIN later | 1");
}

#[test]
fn a_master_that_joins_later_gets_the_scripts_and_functions() {
    let mut setup = Setup::new(&[]);
    let mut client = setup.client();
    client.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    client.check("SCRIPT LOAD 'return KEYS[1]'", SHA);
    ["a", "b", "c"].iter().for_each(|key| client.check(&format!("FCALL seven 1 {key}"), "7"));
    setup.proxy.restart();

    let newcomer = Cluster::unformed(1, &["--save", ""]);
    let mut direct = newcomer.nodes[0].client();
    direct.ok(&format!("CLUSTER MEET 127.0.0.1 {}", setup.cluster.nodes[0].port()));
    direct.check_eventually(&format!("SCRIPT EXISTS {SHA}"), "[1]");
    direct.check_eventually("FCALL seven 0", "7");
}

#[test]
fn a_script_may_return_the_very_words_of_a_refusal() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    let errors = ["CLUSTERDOWN The cluster is down", "TRYAGAIN later", "UNKNOWN user"];
    for (count, error) in (1..).zip(errors) {
        let fail = format!("return redis.error_reply('{error}')");
        client.check(&format!("EVAL_RO \"{fail}\" 1 a"), &format!("-{error}"));
        client.check(&format!("EVAL \"redis.call('INCR', 'a') {fail}\" 1 a"), &format!("-{error}"));
        client.check("GET a", &count.to_string());
    }
}

#[test]
fn a_script_that_its_node_turns_away_is_held() {
    let setup = Setup::new(&[]);
    let (mut client, mut node) = (setup.client(), setup.cluster.nodes[2].client());
    client.ok("SET a 0");
    node.ok("CLUSTER DELSLOTS 16383");
    node.check_eventually("GET a", "-CLUSTERDOWN The cluster is down");
    client.send("EVAL \"return redis.call('INCR', KEYS[1])\" 1 a");
    slotmesh_harness::wait_until("the hold", || {
        setup.proxy.metric("slotmesh_proxy_held_requests_total") > 0.0
    });
    node.ok("CLUSTER ADDSLOTS 16383");
    client.check_next("1");
}

#[test]
fn a_frozen_shard_holds_up_no_script_of_the_others_and_has_it_when_it_wakes() {
    let mut setup = Setup::new(&["--request-timeout", "1h", "--failover-hold", "1h"]);
    let mut client = setup.client();
    client.ok("MSET a 1 b 2 c 3");
    setup.cluster.nodes[2].freeze();
    client.check("SCRIPT LOAD 'return KEYS[1]'", SHA);
    client.check(&format!("SCRIPT EXISTS {SHA}"), "[1]");
    client.check(&format!("EVALSHA {SHA} 1 b"), "b");
    client.check("CONFIG GET maxmemory", "[maxmemory, 0]");
    setup.cluster.nodes[2].thaw();
    client.check_eventually(&format!("EVALSHA {SHA} 1 a"), "a");
}

#[test]
fn a_script_that_a_transaction_loads_after_a_flush_stays() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    let commands = ["MULTI", "SCRIPT FLUSH", "SCRIPT LOAD 'return KEYS[1]'", "EXEC"];
    assert!(at_once(&mut client, &commands).ends_with(&format!("[OK, {SHA}]")));
    client.check(&format!("EVALSHA {SHA} 1 a"), "a");
}

#[test]
fn a_new_proxy_copies_only_the_scripts_that_a_node_lacks_and_keeps_them_lasting() {
    let cluster = Cluster::start(2, 0, &[]);
    let [mut donor, mut other] = [0, 1].map(|index| cluster.nodes[index].client());
    donor.check("SCRIPT LOAD 'return KEYS[1]'", SHA);
    let _first = cluster.proxy(&[]);
    other.check_eventually("MESH SCRIPTS INDEX", &format!("[{SHA}, 1]"));
    other.ok("CONFIG RESETSTAT");
    // A proxy serves nobody until it has done its first copying.
    cluster.proxy(&[]).client().check("GET a", "(nil)");
    let calls = other.text("INFO commandstats");
    assert!(!calls.contains("script|load") && !calls.contains("mesh|cache"), "{calls}");
}
