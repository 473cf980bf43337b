//! A few runs of the system simulator. Each needs a process of its own, so these start the program.

use std::process::Command;

use slotmesh_simulator::system::{SABOTAGES, SCRIPTS};

/// Whether the simulator succeeded, and what it printed.
fn simulate(args: &[&str]) -> (bool, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_slotmesh-simulator")).args(args).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.success(), text)
}

#[test]
fn the_first_seeds_pass() {
    let (passed, output) = simulate(&["system", "8"]);
    assert!(passed && output.starts_with("8 seeds passed"), "{output}");
}

#[test]
fn a_seed_sends_the_same_bytes_at_the_same_times_in_every_run() {
    let [first, again, other] = ["3", "3", "5"].map(|seed| simulate(&["system-one", seed]).1);
    assert!(first.contains("digest "), "{first}");
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn each_script_finds_what_it_is_known_to_find() {
    // The seed still decides the delays, and with them who wins a race.
    for (script, seed) in SCRIPTS.iter().flat_map(|it| ["0", "1", "2", "3"].map(|seed| (it, seed)))
    {
        let (passed, output) = simulate(&["system-one", seed, script.name]);
        let is_right =
            script.finds.map_or(passed, |kind| output.starts_with(&format!("{kind:?}: ")));
        assert!(is_right, "{} with seed {seed}: {output}", script.name);
    }
}

#[test]
fn a_script_catches_each_sabotage() {
    for sabotage in SABOTAGES {
        let script = SCRIPTS.iter().find(|script| script.catches.contains(&sabotage)).unwrap();
        let (passed, output) = simulate(&["system-one", "0", script.name, sabotage]);
        let has_finding = output.lines().count() > 1 && output.contains("digest ");
        assert!(!passed && has_finding, "{sabotage} went unnoticed by {}: {output}", script.name);
    }
}
