//! Secrets that come from a file or the environment.

use std::fs;

use slotmesh_config::*;
use tempfile::TempDir;

/// A folder with `secret` and a settings file, and that file's path.
fn folder(name: &str, text: &str) -> (TempDir, String) {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("secret"), "\u{feff}hid den\r\n").unwrap();
    fs::write(dir.path().join(name), text).unwrap();
    let path = dir.path().join(name).to_str().unwrap().into();
    (dir, path)
}

#[test]
fn every_role_takes_a_secret_from_a_file_beside_its_settings_or_from_a_variable() {
    let (hidden, package) = (Some("hid den".to_owned()), Some(env!("CARGO_PKG_NAME").to_owned()));
    let (_dir, path) = folder("a.conf", "requirepass-file secret\nmasterauth-env CARGO_PKG_NAME");
    let node = NodeSettings::load(&[&path]).unwrap();
    assert_eq!((&node.requirepass, &node.masterauth), (&hidden, &package));
    let (_dir, path) = folder("a.conf", "REQUIREPASS-FILE secret");
    assert_eq!(SentinelSettings::load(&[&path]).unwrap().requirepass, hidden);
    let (_dir, path) = folder("a.yaml", "seeds: a:1\nbackend-password-file: secret");
    assert_eq!(ProxySettings::load(&[&path]).unwrap().backend_password, hidden);
    let flags = ["--seeds", "a:1", "--token-env", "CARGO_PKG_NAME"];
    assert_eq!(DashboardSettings::load(&flags).unwrap().token, package);
}

#[test]
fn a_secret_that_cannot_be_had_stops_start_up_and_no_error_shows_one() {
    for (line, problem) in [
        ("requirepass-file hidden", "cannot read the file"),
        ("requirepass-file /dev/null", "the file is empty"),
        ("requirepass-env hidden", "the variable is not set"),
        ("requirepass=hidden", "did you mean 'requirepass'"),
        ("requirepass hidden twice", "'requirepass'"),
        ("requirepass \"hidden", "unbalanced"),
        ("port-file secret", "unknown setting"),
    ] {
        let (_dir, path) = folder("a.conf", line);
        let error = NodeSettings::load(&[path]).unwrap_err().to_string();
        assert!(error.contains(problem) && !error.contains("hidden"), "{error}");
    }
}

#[test]
fn a_rewrite_never_writes_a_fetched_secret() {
    let (dir, path) = folder("a.conf", "requirepass-file secret\n");
    let mut node = NodeSettings::load(&[&path, "--masterauth-env", "CARGO_PKG_NAME"]).unwrap();
    node.set(&[(b"requirepass", b"other"), (b"maxmemory", b"7")], true).unwrap();
    fs::remove_file(dir.path().join("secret")).unwrap();
    node.rewrite().unwrap();
    assert_eq!(fs::read_to_string(path).unwrap(), "requirepass-file secret\nmaxmemory 7\n");
}

#[test]
fn a_sentinel_saves_its_state_without_its_fetched_secrets() {
    let lines = "sentinel monitor m 127.0.0.1 1 1\nsentinel auth-pass-file m secret\n\
                 sentinel sentinel-pass-file secret\n";
    let (dir, path) = folder("a.conf", lines);
    let SentinelSettings { state, file, .. } = SentinelSettings::load(&[&path]).unwrap();
    assert_eq!(state.masters[0].options.auth_pass.as_deref(), Some("hid den"));
    assert_eq!(state.options.sentinel_pass.as_deref(), Some("hid den"));
    fs::remove_file(dir.path().join("secret")).unwrap();
    file.save(&state).unwrap();
    let saved = fs::read_to_string(path).unwrap();
    assert!(saved.starts_with(lines) && !saved.contains("hid den"), "{saved}");
}

#[test]
fn no_file_can_be_pointed_elsewhere_at_run_time() {
    let is_path =
        |name: &&str| ["file", "filename", "dir", "dirname"].iter().any(|it| name.ends_with(it));
    // The TLS files are only read, and changing them is how certificates are reloaded.
    for name in NodeSettings::names().filter(is_path).filter(|name| !name.starts_with("tls-")) {
        let error = NodeSettings::default().set(&[(name.as_bytes(), b"x")], true).unwrap_err();
        assert!(error.to_string().contains("can't set"), "{name}: {error}");
    }
}
