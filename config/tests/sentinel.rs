//! Reading and rewriting a sentinel's file.

use std::fs;

use slotmesh_config::{SentinelSettings, SentinelState};
use tempfile::TempDir;

const FIXTURES: [(&str, &str); 2] = [
    ("s.conf", include_str!("fixtures/sentinel-0.1.conf")),
    ("s.yaml", include_str!("fixtures/sentinel-0.1.yaml")),
];

fn load(dir: &TempDir, name: &str, text: &str) -> Result<SentinelSettings, String> {
    let path = dir.path().join(name);
    fs::write(&path, text).unwrap();
    SentinelSettings::load(&[path.to_str().unwrap()]).map_err(|error| error.to_string())
}

fn rewrite(settings: &SentinelSettings, state: &SentinelState) -> String {
    settings.file.save(state).unwrap();
    let path = settings.file.path();
    assert_eq!(SentinelSettings::load(&[path.to_str().unwrap()]).unwrap().state, *state);
    fs::read_to_string(path).unwrap()
}

#[test]
fn the_examples_agree() {
    let conf = SentinelSettings::load(&["examples/sentinel.conf"]).unwrap();
    assert_eq!(conf.state, SentinelSettings::load(&["examples/sentinel.yaml"]).unwrap().state);
    assert_eq!(conf.state.masters[0].options.down_after_milliseconds, 5000);
}

#[test]
fn files_of_version_0_1_open_whole_and_are_written_back_the_same() {
    let dir = TempDir::new().unwrap();
    for (name, text) in FIXTURES {
        let settings = load(&dir, name, text).unwrap();
        let SentinelState { id, current_epoch, masters, .. } = &settings.state;
        assert_eq!((&id.as_ref().unwrap()[..4], *current_epoch, masters.len()), ("5c1f", 9, 2));
        let orders = &masters[0];
        assert_eq!((orders.config_epoch, orders.leader_epoch, orders.address.port), (7, 9, 7002));
        assert_eq!((orders.replicas[0].port, orders.sentinels[0].0.port), (7001, 7003));
        assert_eq!(orders.options.auth_pass.as_deref(), Some("two words"));
        assert_eq!(rewrite(&settings, &settings.state), text);
    }
}

#[test]
fn any_change_reads_back_even_if_the_file_is_gone() {
    let dir = TempDir::new().unwrap();
    for (name, text) in FIXTURES {
        let settings = load(&dir, name, text).unwrap();
        let mut state = settings.state.clone();
        state.masters.pop();
        state.masters[0].replicas.clear();
        state.masters[0].options.auth_pass = Some("a\"'\\ #: é\nport 1".into());
        state.options.set("announce-port", "5").unwrap();
        fs::remove_file(settings.file.path()).unwrap();
        assert!(rewrite(&settings, &state).starts_with("# Two masters\n"));
    }
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    let dir = TempDir::new().unwrap();
    for (line, cause) in [
        ("monitor m 127.0.0.1 2 2", "another master has this name"),
        ("monitor n 127.0.0.1 2 0", "the quorum: argument must be between 1"),
        ("monitor n 127.0.0.1 70000 1", "the port: argument must be between 1"),
        ("monitor n localhost 2 1", "needs 'sentinel resolve-hostnames yes'"),
        ("monitor a,b 127.0.0.1 2 1", "without spaces or commas"),
        ("monitor n", "wrong number of arguments"),
        ("parallel-syncs other 1", "no 'sentinel monitor' line names this master"),
        ("failover-timout m 1", "did you mean 'failover-timeout'?"),
        ("moniter n 127.0.0.1 2 1", "did you mean 'monitor'?"),
        ("announce-prot 1 2", "did you mean 'announce-port'?"),
        ("myid 12", "40 lower-case hexadecimal digits"),
        ("notification-script m /bin/true", "does not support"),
    ] {
        let conf = format!("port 1\nsentinel monitor m 127.0.0.1 1 1\nsentinel {line}\n");
        let yaml = format!("sentinel:\n  - monitor m 127.0.0.1 1 1\n  - {line}\n");
        for (name, text) in [("s.conf", conf), ("s.yaml", yaml)] {
            let error = load(&dir, name, &text).unwrap_err();
            assert!(error.contains(&format!("{name}:3: ")) && error.contains(cause), "{error}");
        }
    }
}
