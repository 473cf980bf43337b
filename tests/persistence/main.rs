//! RDB files and the AOF: restarts, crashes, damage and a disk that refuses writes.

mod aof;
mod crashes;
mod failed_commands;
mod failed_syncs;
mod full_disk;
mod rdb;
mod sample;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use slotmesh_harness::{Client, Server};

const AOF: [&str; 4] = ["--appendonly", "yes", "--save", ""];
const FIRST_INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// Sets `count` keys to a hundred bytes each.
fn fill(client: &mut Client, prefix: &str, count: usize) {
    let mut rng = fastrand::Rng::with_seed(1);
    let words = (0..count)
        .flat_map(|n| [format!("{prefix}{n}"), (0..100).map(|_| rng.alphanumeric()).collect()]);
    client.call_args(&["MSET".into()].into_iter().chain(words).collect::<Vec<String>>());
}

/// Every file under a directory, by its path from there.
fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            found.extend(
                files(&entry.path()).into_iter().map(|(path, bytes)| (name.join(path), bytes)),
            );
        } else {
            found.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    found
}

/// Asserts that start-up is refused in these words, and that no file is touched.
#[track_caller]
fn check_refused(node: &mut Server, words: &[&str]) {
    let before = files(node.dir());
    let output = node.start_expecting_failure();
    assert!(words.iter().all(|word| output.contains(word)), "{words:?} are not all in {output}");
    assert!(files(node.dir()) == before);
}

fn edit_file(node: &Server, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(node.dir().join(name)).unwrap();
    edit(&mut bytes);
    fs::write(node.dir().join(name), bytes).unwrap();
}
