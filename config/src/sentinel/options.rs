//! The options that `sentinel` lines set, and that commands can change at run time.

use crate::kind::*;
use crate::node::Announced;
use crate::secret::Fetched;
use crate::table::{Table, settings};

settings! {
    /// How one master is watched. `SENTINEL SET` changes these.
    pub struct MasterOptions {
        quorum: usize = "1", Number(1, INT);
        down_after_milliseconds: u64 = "30000", Number(1, INT);
        failover_timeout: u64 = "180000", Number(1, INT);
        parallel_syncs: usize = "1", Number(1, INT);
        master_reboot_down_after_period: u64 = "0", Number(0, INT);
        auth_user: Option<String> = "", Optional(Text);
        auth_pass: Option<String> = "", Optional(Text), secret;
    }
    besides {
        /// The secrets that came from a file or the environment.
        fetched: Vec<Fetched>,
    }
}

settings! {
    /// How a sentinel deals with names and with its peers. `SENTINEL CONFIG` changes these.
    pub struct SentinelOptions {
        resolve_hostnames: bool = "no", YesNo;
        announce_hostnames: bool = "no", YesNo;
        announce_ip: Option<String> = "", Optional(Announced::Word);
        announce_port: u16 = "0", Number(0, 65_535);
        sentinel_user: Option<String> = "", Optional(Text);
        sentinel_pass: Option<String> = "", Optional(Text), secret;
    }
    besides {
        /// The secrets that came from a file or the environment.
        fetched: Vec<Fetched>,
    }
}

/// Why an option was left as it was.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum OptionError {
    #[error("unknown option")]
    Unknown,
    #[error("{0}")]
    Invalid(String),
}

impl MasterOptions {
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), OptionError> {
        set(self, name, value)
    }
}

impl SentinelOptions {
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), OptionError> {
        set(self, name, value)
    }

    /// Every option's name and value.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String)> {
        Self::table().iter().map(|row| (row.name.as_str(), (row.show)(self)))
    }
}

fn set<T: Table>(options: &mut T, name: &str, value: &str) -> Result<(), OptionError> {
    let row = T::find(name).ok_or(OptionError::Unknown)?;
    row.assign(options, &[value], Occurrence::First).map_err(OptionError::Invalid)
}
