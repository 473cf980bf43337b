//! Brings the data of a standalone server, or of an RDB file, into a cluster.
//!
//! `feed` follows the server as a replica and turns what it sends into commands. `guard` keeps
//! them off keys that the cluster had before, `batch` sorts them into a transaction for each
//! master, and `target` sends those. `follow` runs the whole, and `verify` compares both sides.

mod batch;
mod compare;
mod feed;
mod follow;
mod guard;
mod identity;
mod lease;
mod link;
mod preflight;
mod scan;
mod source;
mod target;
mod verify;

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::Address;
pub use verify::Verification;

use super::names::as_text;
use super::{Survey, size};

/// What to import, and how.
#[derive(Clone)]
pub struct Import {
    pub source: Source,
    pub overwrite: Overwrite,
    pub until: Until,
    pub verify: Verify,
}

#[derive(Clone)]
pub enum Source {
    Server(Server),
    File(PathBuf),
}

#[derive(Clone)]
pub struct Server {
    pub address: Address,
    /// The arguments of `AUTH`: none, a password, or a user and a password.
    pub credentials: Vec<String>,
    /// `None` for plain connections.
    pub tls: Option<Tls>,
}

/// What may happen to the keys and functions that the cluster has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Overwrite {
    Never,
    /// Those that the source has too are replaced.
    Replace,
    /// All are deleted first.
    Flush,
}

/// When to stop following a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    CaughtUp,
    /// It is safe to switch.
    Quiet,
    /// It is safe to switch, and the control has been cancelled.
    Told,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verify {
    No,
    /// Once the cluster has caught up.
    Also,
    /// Nothing is written.
    Only,
}

/// An import that has passed its checks. [`Self::run`] carries it out.
#[derive(Serialize)]
pub struct ImportPlan {
    #[serde(skip)]
    import: Import,
    #[serde(skip)]
    survey: Survey,
    #[serde(skip)]
    guard: guard::Guard,
    #[serde(skip)]
    identity: Arc<identity::Identity>,
    #[serde(serialize_with = "as_text")]
    source: Source,
    pub keys: u64,
    /// An estimate.
    pub bytes: u64,
    pub databases: Vec<u32>,
    pub overwrite: Overwrite,
    /// The keys that the cluster has now, and how many of them will be lost.
    pub existing_keys: u64,
    pub overwritten_keys: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    #[default]
    Copying,
    CatchingUp,
    Verifying,
    /// The cluster is close behind a source that is still being written.
    InStep,
    /// The cluster has every write, and the source is not being written.
    SafeToSwitch,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct ImportProgress {
    pub phase: Phase,
    /// Keys copied or compared in this phase, and about how many there are.
    pub keys_done: u64,
    pub keys_total: u64,
    pub remaining_ms: Option<u64>,
    /// Commands applied since the snapshot.
    pub writes: u64,
    pub lag_bytes: u64,
    pub lag_ms: u64,
}

#[derive(Debug, Serialize)]
pub struct Imported {
    pub keys: u64,
    pub writes: u64,
    pub verification: Option<Verification>,
}

impl Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Source::Server(server) => server.address.fmt(f),
            Source::File(path) => path.display().fmt(f),
        }
    }
}

impl Display for ImportPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ImportPlan { source, keys, databases, overwritten_keys: lost, .. } = self;
        if self.import.verify == Verify::Only {
            return writeln!(f, "  Compare the {keys} keys of {source} with the cluster");
        }
        match self.overwrite {
            Overwrite::Flush => {
                writeln!(f, "  Delete the cluster's {lost} keys, and its functions")?
            }
            Overwrite::Replace => {
                writeln!(f, "  Replace {lost} of the cluster's {} keys", self.existing_keys)?
            }
            Overwrite::Never => {}
        }
        let bytes = size(self.bytes);
        writeln!(f, "  Copy {keys} keys (about {bytes}) in databases {databases:?} from {source}")?;
        if let Source::Server(_) = source {
            writeln!(f, "  Apply its later writes; meanwhile keys expire only when it says so")?;
        }
        if self.import.verify == Verify::Also {
            writeln!(f, "  Compare both sides")?;
        }
        Ok(())
    }
}

/// A key, for a message.
fn quoted(key: &[u8]) -> String {
    const SHOWN_BYTES: usize = 100;
    format!("\"{}\"", key[..key.len().min(SHOWN_BYTES)].escape_ascii())
}
