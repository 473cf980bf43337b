//! Compares the source with the cluster, key by key.
//!
//! The source may be written meanwhile. One transaction on it gives a page of values and the
//! offset that they stand at. The cluster is brought to exactly that offset, and then read.

use std::collections::HashMap;
use std::path::Path;

use serde::Serialize;
use slotmesh_protocol::clock::unix_ms;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::resp::Value;
use slotmesh_rdb::Item;
use slotmesh_store::{Entry, Packing};

use super::batch::Command;
use super::compare::{Clock, difference};
use super::follow::Follower;
use super::scan::{KeyScan, Page};
use super::source::{RdbFile, database, offset_in};
use super::{Phase, Server, Source, quoted};
use crate::member::Member;
use crate::{Error, Survey};

const MAX_EXAMPLES: usize = 20;
const FILE_PAGE_KEYS: usize = 256;

#[derive(Debug, Default, Serialize)]
pub struct Verification {
    pub compared: u64,
    pub different: u64,
    /// The first few differences, in words.
    pub examples: Vec<String>,
    /// Keys that the cluster had before the import, and that a server as the source lacks.
    pub unrelated: u64,
}

pub(super) async fn run(
    follower: &mut Follower<'_>,
    source: &Source,
    survey: &Survey,
) -> Result<Verification, Error> {
    follower.enter(Phase::Verifying);
    let mut verifier = Verifier { follower, result: Verification::default(), has_times: true };
    match source {
        Source::Server(server) => verifier.against_server(server, survey).await?,
        Source::File(path) => verifier.against_file(path).await?,
    }
    Ok(verifier.result)
}

/// A key as the source has it.
struct Expected {
    db: u32,
    key: Vec<u8>,
    entry: Option<Entry>,
}

struct Verifier<'a, 'b> {
    follower: &'a mut Follower<'b>,
    result: Verification,
    /// Before Redis 7, a server tells only how long a key has left.
    has_times: bool,
}

impl Verifier<'_, '_> {
    async fn against_file(&mut self, path: &Path) -> Result<(), Error> {
        let (mut file, mut page) = (RdbFile::open(path)?, Vec::new());
        while let Some(item) = file.next()? {
            if let Item::Key { db, entry, .. } = item {
                page.push(Expected {
                    db: database(db),
                    key: entry.key().into(),
                    entry: Some(entry),
                });
            }
            if page.len() == FILE_PAGE_KEYS {
                self.compare(std::mem::take(&mut page)).await?;
            }
        }
        self.compare(page).await
    }

    async fn against_server(&mut self, server: &Server, survey: &Survey) -> Result<(), Error> {
        let identity = self.follower.identity.clone();
        let mut source = identity.connect(server).await?;
        self.has_times = !matches!(source.call(&["PEXPIRETIME", ""]).await?, Value::Error(_));
        let mut scan = KeyScan::new(identity.connect(server).await?).await?;
        while let Some(page) = scan.next().await? {
            self.compare_page(&mut source, page).await?;
        }
        let survey = survey.again().await?;
        for master in Vec::from_iter(survey.masters()) {
            let mut scan = KeyScan::new(survey.connect(&master.node).await?).await?;
            while let Some(page) = scan.next().await? {
                let [_, mut extra] = page.split_by_presence(&mut source).await?;
                let count = extra.keys.len();
                extra.keys.retain(|key| !self.follower.guard.protects(extra.db, key));
                self.result.unrelated += (count - extra.keys.len()) as u64;
                self.compare_page(&mut source, extra).await?;
            }
        }
        Ok(())
    }

    async fn compare_page(
        &mut self,
        source: &mut Member,
        Page { db, keys }: Page,
    ) -> Result<(), Error> {
        let expiry: &[u8] = if self.has_times { b"PEXPIRETIME" } else { b"PTTL" };
        let mut commands = vec![vec![&b"MULTI"[..]]];
        if !keys.is_empty() {
            source.select(db).await?;
        }
        commands.extend(keys.iter().flat_map(|key| [vec![b"DUMP", &key[..]], vec![expiry, key]]));
        commands.extend([vec![&b"INFO"[..], b"replication"], vec![b"EXEC"]]);
        let (now_ms, replies) = (unix_ms(), source.pipeline(&commands).await?);
        let Some([values @ .., info]) = replies.last().and_then(Value::as_array) else {
            return Err(source.error("the reply to EXEC cannot be read").into());
        };
        let origin_ms = if self.has_times { 0 } else { now_ms };
        let expect = |(key, [dump, expiry]): (Vec<u8>, &[Value; 2])| {
            Ok(Expected { db, entry: entry(&key, dump, expiry, origin_ms)?, key })
        };
        let page =
            keys.into_iter().zip(values.as_chunks().0).map(expect).collect::<Result<_, Error>>()?;
        self.follower.apply_up_to(offset_in(info.as_str().unwrap_or_default())).await?;
        self.compare(page).await
    }

    async fn compare(&mut self, page: Vec<Expected>) -> Result<(), Error> {
        self.follower.control.check()?;
        let target = &mut self.follower.target;
        for Expected { db, key, .. } in &page {
            let reads = [&b"DUMP"[..], b"PEXPIRETIME"].map(|name| Command::new(*db, [name, key]));
            target.push(reads.into_iter().collect::<Result<_, _>>()?).await?;
        }
        let replies = target.flush().await?;
        let replies = HashMap::<_, _>::from_iter(
            replies
                .iter()
                .map(|(it, reply)| ((it.spec.id.index(), it.db, it.keys().next()), reply)),
        );
        let clock = Clock { now_ms: unix_ms(), compares_times: self.has_times };
        for Expected { db, key, entry: expected } in &page {
            let reply = |cmd: Cmd| {
                replies.get(&(cmd.index(), *db, Some(key))).copied().unwrap_or(&Value::Null)
            };
            let found = entry(key, reply(Cmd::Dump), reply(Cmd::Pexpiretime), 0)?;
            self.result.compared += 1;
            if let Some(difference) = difference(expected.as_ref(), found.as_ref(), clock) {
                self.result.different += 1;
                if self.result.examples.len() < MAX_EXAMPLES {
                    self.result
                        .examples
                        .push(format!("{} in database {db} {difference}", quoted(key)));
                }
            }
        }
        self.follower.progress.keys_done = self.result.compared;
        self.follower.report();
        Ok(())
    }
}

/// A key, from the replies to `DUMP` and to a question about its expiry, counted from `origin_ms`.
fn entry(key: &[u8], dump: &Value, expiry: &Value, origin_ms: u64) -> Result<Option<Entry>, Error> {
    let failure = |cause: &dyn std::fmt::Display| {
        Error::Failed(format!("cannot read {}: {cause}", quoted(key)))
    };
    let value = match dump {
        Value::Bulk(payload) => {
            slotmesh_rdb::restore(payload, &Packing::default()).map_err(|it| failure(&it))?
        }
        Value::Error(error) => return Err(failure(error)),
        _ => return Ok(None),
    };
    let at_ms = expiry.as_integer().and_then(|it| u64::try_from(it).ok());
    Ok(Some(Entry::new(key, value, at_ms.map(|it| it.saturating_add(origin_ms)))))
}
