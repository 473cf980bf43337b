//! A settings file means the same in any encoding, and after it has been rewritten.

use std::fs;
use std::path::Path;

use slotmesh_config::{DashboardSettings, NodeSettings, ProxySettings, SentinelSettings, UserLine};
use slotmesh_protocol::acl::User;
use tempfile::TempDir;

thread_local! {
    static SCRATCH: TempDir = {
        let dir = TempDir::new().expect("a temporary directory");
        fs::write(dir.path().join("other"), "maxmemory 1gb\nsave 1 2\n").expect("a file to include");
        dir
    };
}

/// The first byte says whose file the rest is: `n`ode, `s`entinel, `p`roxy, `d`ashboard or `a`cl.
pub fn check(input: &[u8]) {
    let Some((&role, content)) = input.split_first() else { return };
    if may_name_another_directory(content) {
        return;
    }
    let path = SCRATCH.with(|dir| dir.path().join("settings"));
    let args = &[path.to_str().expect("a path that is text")];
    match role {
        b'n' => read(&path, content, || NodeSettings::load(args).ok()).map(|it| node(it, args)),
        b's' => {
            read(&path, content, || SentinelSettings::load(args).ok()).map(|it| sentinel(&it, args))
        }
        b'p' => read(&path, content, || ProxySettings::load(args).ok()).map(drop),
        b'd' => read(&path, content, || DashboardSettings::load(args).ok()).map(drop),
        b'a' => read(&path, content, || UserLine::read_file(&path).ok()).map(|it| users(&it)),
        _ => None,
    };
}

/// Whether a slash can come of these bytes, in any encoding and through any escape. Without one,
/// `include` stays in the scratch directory.
fn may_name_another_directory(content: &[u8]) -> bool {
    let narrow = Vec::from_iter(content.iter().copied().filter(|&byte| byte != 0));
    let has_code = || narrow.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"2f"));
    narrow.contains(&b'/') || narrow.contains(&b'\\') && has_code()
}

/// Loads the content, and compares that with the same as Windows would save it.
fn read<T: PartialEq>(path: &Path, content: &[u8], load: impl Fn() -> Option<T>) -> Option<T> {
    fs::write(path, content).expect("a scratch file");
    let loaded = load()?;
    let is_plain = |text: &&str| !text.contains(['\0', '\r', '\u{feff}']);
    if let Some(text) = str::from_utf8(content).ok().filter(is_plain) {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
        fs::write(path, wide).expect("a scratch file");
        assert!(load().as_ref() == Some(&loaded), "it reads differently as UTF-16 with CRLF");
    }
    Some(loaded)
}

fn node(mut settings: NodeSettings, args: &[&str]) {
    users(&settings.users);
    settings.maxmemory ^= 1;
    // It may decline to edit a layout that it does not understand, but must not spoil one.
    if settings.rewrite().is_ok() {
        assert_eq!(NodeSettings::load(args).expect("a rewritten file"), settings);
    }
    fs::write(args[0], "").expect("a scratch file");
    settings.rewrite().expect("every value can be written");
}

fn sentinel(settings: &SentinelSettings, args: &[&str]) {
    let mut state = settings.state.clone();
    state.id = Some("a".repeat(40));
    if settings.file.save(&state).is_ok() {
        assert_eq!(SentinelSettings::load(args).expect("a rewritten file").state, state);
    }
}

/// A user's rules, as `ACL SAVE` writes them, make the same user.
fn users(lines: &[UserLine]) {
    for line in lines {
        let given = line.rules.iter().map(String::as_bytes);
        let Ok(user) = User::new(false).changed(given, false) else { continue };
        let rules = user.rules();
        let read = User::new(false).changed(rules.split(|&byte| byte == b' '), false);
        assert!(read.is_ok_and(|read| read == user), "{}", rules.escape_ascii());
    }
}
