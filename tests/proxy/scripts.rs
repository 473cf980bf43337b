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
