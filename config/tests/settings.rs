//! Reading, changing and rewriting settings, through the crate's public face.

use std::fs;

use slotmesh_config::*;
use tempfile::TempDir;

fn file(name: &str, content: impl AsRef<[u8]>) -> (TempDir, String) {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join(name);
    fs::write(&path, content).unwrap();
    (dir, path.to_str().unwrap().into())
}

fn load(name: &str, content: impl AsRef<[u8]>) -> Result<NodeSettings, String> {
    let (dir, path) = file(name, content);
    let prefix = format!("{}/", dir.path().display());
    let settings =
        NodeSettings::load(&[path]).map_err(|error| error.to_string().replace(&prefix, ""))?;
    Ok(NodeSettings { file: None, ..settings })
}

fn set(settings: &mut NodeSettings, pairs: &[(&str, &str)]) -> Result<Vec<&'static str>, String> {
    let pairs: Vec<_> =
        pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    settings.set(&pairs, true).map_err(|error| error.to_string())
}

#[test]
fn every_default_reads_back_from_how_it_is_shown() {
    let defaults = NodeSettings::default();
    let flags =
        NodeSettings::names().flat_map(|name| [format!("--{name}"), defaults.get(name).unwrap()]);
    let loaded = NodeSettings::load(&flags.collect::<Vec<_>>()).unwrap();
    assert_eq!(NodeSettings { without_effect: Vec::new(), ..loaded }, defaults);
    assert!(defaults.bind.iter().all(|address| address.ip.is_loopback()));
}

#[test]
fn the_examples_load_and_both_syntaxes_agree() {
    let yaml = load("node.yaml", include_str!("../examples/node.yaml")).unwrap();
    assert_eq!(yaml, load("node.conf", include_str!("../examples/node.conf")).unwrap());
    assert_eq!((yaml.port, yaml.maxmemory, yaml.bus_port()), (7000, 4 << 30, 17000));
    assert_eq!(ProxySettings::load(&["examples/proxy.yaml"]).unwrap().seeds.len(), 3);
    assert_eq!(DashboardSettings::load(&["examples/dashboard.yaml"]).unwrap().listen.port(), 8080);
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    for text in [
        "# é\n\nPORT 7001\nrequirepass \"pä ss\"\nappendonly YES\n",
        "port: 7001\nrequirepass: pä ss\nappendonly: true\n",
    ] {
        let plain = load("settings", text).unwrap();
        assert_eq!(
            (plain.port, plain.requirepass.as_deref(), plain.appendonly),
            (7001, Some("pä ss"), true)
        );
        let crlf = text.replace('\n', "\r\n");
        for text in [format!("\u{feff}{crlf}"), crlf] {
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, text.into_bytes()] {
                assert_eq!(load("settings", bytes).unwrap(), plain);
            }
        }
    }
    assert!(load("a.conf", b"# caf\xe9\nport 1").is_ok());
    assert!(load("a.conf", b"requirepass caf\xe9").unwrap_err().contains("not UTF-8"));
    assert_eq!(load("a.yaml", "# nothing\n").unwrap(), NodeSettings::default());
}

#[test]
fn yaml_scalars_are_taken_as_written() {
    let settings = load(
        "a.yaml",
        "requirepass: 0x10\nmasterauth: 1.50\nsave: []\nlogfile:\nunixsocketperm: 0700",
    )
    .unwrap();
    assert_eq!(settings.requirepass.as_deref(), Some("0x10"));
    assert_eq!(settings.masterauth.as_deref(), Some("1.50"));
    assert_eq!((settings.save, settings.logfile, settings.unixsocketperm), (vec![], None, 0o700));
}

#[test]
fn a_bad_setting_names_file_line_and_key() {
    for (name, text, message) in [
        (
            "a.conf",
            "port 1\nmaxmemroy 1",
            "a.conf:2: 'maxmemroy': unknown setting; did you mean 'maxmemory'?",
        ),
        (
            "a.yaml",
            "# c\nport: 1\nhz: x",
            "a.yaml:3: 'hz': argument couldn't be parsed into an integer",
        ),
        (
            "a.yaml",
            "cluster_enabled: yes",
            "a.yaml:1: 'cluster_enabled': unknown setting; did you mean 'cluster-enabled'?",
        ),
        ("a.yaml", "port: 1\nsave:\n  a: b", "a.yaml:3: save: invalid type: map"),
        ("a.conf", "inclde b", "a.conf:1: 'inclde': unknown setting; did you mean 'include'?"),
        ("a.conf", "usr a on", "a.conf:1: 'usr': unknown setting; did you mean 'user'?"),
        ("a.yaml", "\nport 1", "a.yaml:2: expected YAML"),
        ("a.conf", "requirepass \"x", "a.conf:1: 'requirepass': unbalanced quotes"),
        ("a.conf", "port 1 2", "a.conf:1: 'port': wrong number of arguments"),
        ("a.conf", "dir /no/such/dir", "a.conf:1: 'dir': No such file or directory"),
        ("a.conf", "include a.conf", "a.conf:1: 'include': files include each other"),
        (
            "a.conf",
            "slaveof a 1\ncluster-enabled yes",
            "a.conf:1: 'slaveof': not allowed in cluster mode",
        ),
        ("a.conf", "cluster-enabled yes\nport 60000", "a.conf:2: 'port': must be 55535 or less"),
    ] {
        let error = load(name, text).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn guards_that_are_not_honoured_are_refused_and_tuning_is_listed() {
    for line in ["tls-key-file-pass secret", "rename-command KEYS \"\""] {
        assert!(load("a.conf", line).unwrap_err().contains("does not support"), "{line}");
    }
    let text =
        "tls-port 0\nuser default on nopass ~* &* +@all\nio-threads 4\ndaemonize yes\nport 1";
    assert_eq!(load("a.conf", text).unwrap().without_effect, ["daemonize", "io-threads"]);
}

#[test]
fn flags_are_read_as_redis_server_reads_them() {
    let (_dir, path) = file("a.conf", "port 1\nsave 10 1\nsave 20 2");
    assert_eq!(NodeSettings::load(&[&path]).unwrap().get("save").unwrap(), "10 1 20 2");
    let args = [
        &path,
        "--port=2",
        "--save",
        "",
        "--replicaof",
        "127.0.0.1",
        "6379",
        "--requirepass",
        "--x",
    ];
    let settings = NodeSettings::load(&args).unwrap();
    assert_eq!((settings.port, settings.save.len()), (2, 0));
    assert_eq!(settings.get("slaveof").unwrap(), "127.0.0.1 6379");
    assert_eq!(settings.requirepass.as_deref(), Some("--x"));
    assert!(!format!("{settings:?}").contains("--x"));
}

#[test]
fn proxy_and_dashboard_insist_on_what_they_need() {
    assert_eq!(ProxySettings::load(&["--seeds", "a:1,b:2"]).unwrap().seeds, ["a:1", "b:2"]);
    assert!(ProxySettings::load(&["--threads", "1"]).unwrap_err().to_string().contains("'seeds'"));
    let error = DashboardSettings::load(&["--seeds", "a:1", "--listen", "0.0.0.0:80"]).unwrap_err();
    assert!(error.to_string().contains("'token'"));
}

#[test]
fn config_set_is_all_or_nothing_with_redis_errors() {
    let mut settings = NodeSettings::default();
    for (name, value, problem) in [
        ("maxmemory", "abc", "argument must be a memory value"),
        ("databases", "3", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("hz", "2", "duplicate parameter"),
        ("save", "1", "Invalid save parameters"),
        (
            "proto-max-bulk-len",
            "1",
            "argument must be between 1048576 and 9223372036854775807 inclusive",
        ),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
    ] {
        let expected =
            format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {problem}");
        assert_eq!(set(&mut settings, &[("hz", "1"), (name, value)]), Err(expected));
    }
    assert_eq!(settings, NodeSettings::default());
    let pairs = [
        ("HASH-max-ziplist-entries", "7"),
        ("hz", "10"),
        ("notify-keyspace-events", "EKg$lshzxetd"),
    ];
    assert_eq!(
        set(&mut settings, &pairs).unwrap(),
        ["hash-max-listpack-entries", "notify-keyspace-events"]
    );
    assert_eq!(settings.get("notify-keyspace-events").unwrap(), "AKE");
}

#[test]
fn rewrite_changes_only_what_differs() {
    for (name, before, after) in [
        (
            "a.conf",
            "# keep\nsave 1 1\nmaxmemory 1gb\nsave 2 2\nslave-priority 5\n",
            "# keep\nsave 9 9\nmaxmemory 1gb\nreplica-priority 100\n",
        ),
        (
            "a.yaml",
            "# keep\nsave:\n- 1 1\n- 2 2\n# too\nmaxmemory: 1gb\nslave-priority: 5\n",
            "# keep\nsave: \"9 9\"\n# too\nmaxmemory: 1gb\nreplica-priority: 100\n",
        ),
    ] {
        let (_dir, path) = file(name, before);
        let mut settings = NodeSettings::load(&[&path]).unwrap();
        set(&mut settings, &[("save", "9 9"), ("replica-priority", "100")]).unwrap();
        settings.rewrite().unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), after);

        let odd = [
            ("requirepass", "a \"b'\\\n: #é\0"),
            ("client-output-buffer-limit", "normal 1 2 3"),
            ("save", ""),
        ];
        set(&mut settings, &odd).unwrap();
        settings.rewrite().unwrap();
        assert_eq!(NodeSettings::load(&[&path]).unwrap(), settings);
    }
}

#[test]
fn rewrite_wins_over_an_included_file() {
    let (dir, path) = file("a.conf", "hz 1\ninclude b.conf\n");
    fs::write(dir.path().join("b.conf"), "hz 2\nsave 5 5\n").unwrap();
    let mut settings = NodeSettings::load(&[&path]).unwrap();
    set(&mut settings, &[("hz", "10"), ("save", "6 6")]).unwrap();
    settings.rewrite().unwrap();
    assert_eq!(NodeSettings::load(&[&path]).unwrap(), settings);
}

#[test]
fn each_user_of_a_yaml_list_has_its_own_line() {
    let users = load("a.yaml", "user:\n  - a on\n  # note\n  - b off ~x\n").unwrap().users;
    assert!(users == load("a.conf", "user a on\nuser b off ~x").unwrap().users);
    assert!(matches!(users[1].origin, Origin::Line(_, 4)));
}

#[test]
fn a_switch_is_taken_from_the_flags_but_not_from_their_values() {
    let mut args =
        ["a", "--requirepass", "--check", "--save", "--check"].map(String::from).to_vec();
    assert!(take_switch(&mut args, "--check"));
    assert_eq!(args, ["a", "--requirepass", "--check", "--save"]);
    assert!(!take_switch(&mut args, "--check"));
}

#[test]
fn a_password_that_yaml_would_swallow_is_not_taken_for_none() {
    for password in ["#a1", "&a1", "!a1"] {
        let error = load("a.yaml", format!("port: 1\nrequirepass: {password}\n")).unwrap_err();
        assert!(error.starts_with("a.yaml:2: ") && !error.contains("a1"), "{error}");
        let quoted = load("a.yaml", format!("requirepass: '{password}'")).unwrap();
        assert_eq!(quoted.requirepass.as_deref(), Some(password));
    }
    for nothing in ["", "# none yet", "null", "~"] {
        let error = load("a.yaml", format!("requirepass: {nothing}")).unwrap_err();
        assert!(error.contains("YAML reads no value"), "{error}");
    }
    assert_eq!(load("a.yaml", "requirepass: ''").unwrap().requirepass, None);

    let line = format!("a on +@all #{} -flushall", "0".repeat(64));
    assert!(load("a.yaml", format!("user:\n- {line}")).unwrap_err().contains("in quotes"));
    assert_eq!(load("a.yaml", format!("user:\n- '{line}'")).unwrap().users[0].rules.len(), 4);
}

#[test]
fn advice_leads_to_what_was_meant_and_shows_no_password() {
    for (name, text, said) in [
        ("a.conf", "requirepass-flie x", "did you mean 'requirepass-file'?"),
        ("a.conf", "masterauth-evn x", "did you mean 'masterauth-env'?"),
        ("a.yaml", "include: b.yaml", "can include another"),
        ("a.yaml", "hz: 1\nport: 1\nport: 2", "a.yaml:3: "),
    ] {
        let error = load(name, text).unwrap_err();
        assert!(error.contains(said), "{error}");
    }
    let error = ProxySettings::load(&["--seeds", "redis://:sesame@a:1"]).unwrap_err().to_string();
    assert!(error.contains("not a URL") && !error.contains("sesame"), "{error}");
}
