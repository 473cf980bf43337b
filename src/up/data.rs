//! The directory of `up`: a folder per node, a log per process, and a record of the cluster's shape.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};

const RECORD_FILE: &str = "cluster.json";
const RECORD_VERSION: u32 = 1;
pub const SHARDS: RangeInclusive<i64> = 1..=256;
pub const REPLICAS: RangeInclusive<i64> = 0..=16;
const DEFAULT_SHARDS: u16 = 3;
const DEFAULT_REPLICAS: u16 = 1;

/// Written once the cluster is formed.
struct Record {
    shards: u16,
    replicas: u16,
}

/// Present while a cluster is being formed, when its nodes can hold no data yet.
const FORMING_FILE: &str = "forming";

pub struct DataDir {
    path: PathBuf,
    record: Record,
    formed: bool,
    /// An earlier `up` was interrupted while it formed the cluster.
    half_formed: bool,
    _lock: File,
}

impl DataDir {
    /// Opens and locks the directory. A shape that is asked for must be that of the cluster in it.
    pub fn open(path: &Path, shards: Option<u16>, replicas: Option<u16>) -> anyhow::Result<Self> {
        let unusable = || format!("cannot use {} (--dir)", path.display());
        fs::create_dir_all(path).with_context(unusable)?;
        let lock = File::open(path).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another slotmesh up is using {}; choose another directory with --dir",
                    path.display()
                )
            }
            other => other.with_context(unusable)?,
        }
        let record_path = path.join(RECORD_FILE);
        let stored = read_record(&record_path)
            .with_context(|| format!("cannot read {}", record_path.display()))?;
        let formed = stored.is_some();
        let record = stored.unwrap_or(Record {
            shards: shards.unwrap_or(DEFAULT_SHARDS),
            replicas: replicas.unwrap_or(DEFAULT_REPLICAS),
        });
        ensure!(
            shards.is_none_or(|count| count == record.shards)
                && replicas.is_none_or(|count| count == record.replicas),
            "{} holds a cluster made with --shards {} --replicas {}; leave those flags out, or choose another --dir",
            path.display(),
            record.shards,
            record.replicas,
        );
        let half_formed = !formed && path.join(FORMING_FILE).exists();
        if !formed && !half_formed {
            ensure!(
                !path.join(node_name(0)).exists(),
                "{} has nodes but no {RECORD_FILE}; restore it, or choose another --dir",
                path.display()
            );
            File::create(path.join(FORMING_FILE)).with_context(unusable)?;
        }
        Ok(Self { path: path.into(), record, formed, half_formed, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn node_count(&self) -> u16 {
        self.record.shards * (self.record.replicas + 1)
    }

    pub fn replicas(&self) -> usize {
        self.record.replicas.into()
    }

    pub fn is_formed(&self) -> bool {
        self.formed
    }

    /// A node's name and directory. Nodes are named by position, so their ports may change.
    pub fn prepare_node(&self, index: usize) -> anyhow::Result<(String, PathBuf)> {
        let name = node_name(index);
        let dir = self.path.join(&name);
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let membership = dir.join("nodes.conf");
        if self.half_formed && membership.exists() {
            fs::remove_file(&membership)
                .with_context(|| format!("cannot remove {}", membership.display()))?;
        }
        Ok((name, fs::canonicalize(dir)?))
    }

    pub fn mark_formed(&mut self) -> anyhow::Result<()> {
        let (forming, record) = (self.path.join(FORMING_FILE), self.path.join(RECORD_FILE));
        let write = || {
            let mut file = File::create(&forming)?;
            let Record { shards, replicas } = self.record;
            writeln!(
                file,
                "{}",
                json!({"version": RECORD_VERSION, "shards": shards, "replicas": replicas})
            )?;
            file.sync_all()?;
            fs::rename(&forming, &record)?;
            File::open(&self.path)?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", record.display()))?;
        self.formed = true;
        Ok(())
    }
}

fn node_name(index: usize) -> String {
    format!("node-{}", index + 1)
}

fn read_record(path: &Path) -> anyhow::Result<Option<Record>> {
    let record: Value = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => serde_json::from_slice(&bytes?)?,
    };
    ensure!(
        record["version"] == RECORD_VERSION,
        "version {} needs a newer slotmesh",
        record["version"]
    );
    let count = |name: &str, range: RangeInclusive<i64>| {
        let count = record[name].as_i64().filter(|count| range.contains(count));
        count.map(|count| count as u16).with_context(|| format!("no valid count of {name}"))
    };
    Ok(Some(Record { shards: count("shards", SHARDS)?, replicas: count("replicas", REPLICAS)? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_version_1_opens_and_fixes_the_shape() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(RECORD_FILE), r#"{"version":1,"shards":2,"replicas":2}"#)
            .unwrap();
        let refusal = DataDir::open(dir.path(), Some(3), None).err().unwrap().to_string();
        assert!(refusal.contains("--shards 2 --replicas 2"), "{refusal}");
        let data = DataDir::open(dir.path(), None, None).unwrap();
        assert_eq!((data.node_count(), data.is_formed()), (6, true));
        assert!(
            DataDir::open(dir.path(), None, None)
                .err()
                .unwrap()
                .to_string()
                .contains("another slotmesh up")
        );
    }

    #[test]
    fn only_a_half_formed_cluster_is_started_over() {
        let dir = tempfile::tempdir().unwrap();
        let open = || DataDir::open(dir.path(), None, None);
        let membership = open().unwrap().prepare_node(0).unwrap().1.join("nodes.conf");
        fs::write(&membership, "").unwrap();
        let mut data = open().unwrap();
        data.prepare_node(0).unwrap();
        assert!(!membership.exists());

        fs::write(&membership, "").unwrap();
        data.mark_formed().unwrap();
        drop(data);
        open().unwrap().prepare_node(0).unwrap();
        fs::remove_file(dir.path().join(RECORD_FILE)).unwrap();
        assert!(open().is_err() && membership.exists());
    }
}
