//! Reads the source from outside its stream: a server by ordinary commands, a file key by key.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use slotmesh_protocol::clock::unix_ms;
use slotmesh_rdb::{Item, Reader};
use slotmesh_store::Packing;

use super::Server;
use crate::Error;
use crate::member::{Access, Info, Member, MemberError};

impl Server {
    pub(super) async fn connect(&self) -> Result<Member, MemberError> {
        let access = Access { tls: self.tls.clone(), ..Access::default() };
        let mut member = Member::connect(&self.address, &access).await?;
        if !self.credentials.is_empty() {
            member.query(&[&["AUTH".into()], &self.credentials[..]].concat()).await?;
        }
        Ok(member)
    }
}

/// Where the server's replication stream ends now.
pub(super) async fn end_of_stream(source: &mut Member) -> Result<u64, MemberError> {
    Ok(offset_in(&source.run(&["INFO", "replication"]).await?))
}

pub(super) fn offset_in(info: &str) -> u64 {
    Info::parse(info).number("master_repl_offset")
}

/// The items of an RDB file, without the keys that have expired.
pub(super) struct RdbFile {
    path: PathBuf,
    reader: Reader<BufReader<File>>,
}

impl RdbFile {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let file = File::open(path).map_err(|error| unreadable(path, &error))?;
        let reader = Reader::new(BufReader::new(file), &Packing::default());
        Ok(RdbFile { path: path.into(), reader: reader.map_err(|error| unreadable(path, &error))? })
    }

    pub(super) fn next(&mut self) -> Result<Option<Item>, Error> {
        loop {
            match self.reader.next_item().map_err(|error| unreadable(&self.path, &error))? {
                Some(Item::Key { entry, .. })
                    if entry.expires_at_ms().is_some_and(|at| at < unix_ms()) => {}
                item => return Ok(item),
            }
        }
    }
}

fn unreadable(path: &Path, cause: &dyn std::error::Error) -> Error {
    Error::Failed(format!("cannot read {}: {cause}", path.display()))
}

/// Converts a database number. One that is far too large stays too large, so the cluster refuses
/// it.
pub(super) fn database(number: u64) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}
