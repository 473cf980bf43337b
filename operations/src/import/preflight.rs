//! Plans an import: sizes up the source, and refuses before anything is written.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use slotmesh_protocol::resp::Value;
use slotmesh_protocol::slot::{SLOT_COUNT, Slot};
use slotmesh_protocol::topology::Address;
use slotmesh_rdb::Item;

use super::guard::{Guard, MAX_EXISTING_KEYS};
use super::identity::Identity;
use super::scan::KeyScan;
use super::source::{RdbFile, database};
use super::{Import, ImportPlan, Overwrite, Server, Source, Verify, quoted};
use crate::member::{Access, Info, Member, MemberError, field};
use crate::preflight::{check_rights, denial, reads_format_of};
use crate::refusal::WriteRefusal;
use crate::{Error, ProblemKind, Survey, refuse, size};

/// What the source holds.
#[derive(Default)]
struct Contents {
    keys: u64,
    bytes_by_slot: Vec<u64>,
    databases: BTreeSet<u32>,
    /// How many of its keys the cluster has too, and the first of them.
    shared: u64,
    example: Option<String>,
    /// The names of its function libraries.
    libraries: BTreeSet<String>,
    identity: Identity,
}

impl Contents {
    fn note_shared(&mut self, db: u32, key: &[u8]) {
        self.shared += 1;
        self.example.get_or_insert_with(|| format!("{} in database {db}", quoted(key)));
    }
}

impl Import {
    /// A file is read to its end here, so a damaged one is refused whole.
    pub async fn plan(&self, seeds: &[Address], access: &Access) -> Result<ImportPlan, Error> {
        let survey = Survey::take_agreed(seeds, access).await?;
        let existing_keys = check_cluster(&survey)?;
        if self.verify != Verify::Only {
            check_writable(&survey, self.overwrite).await?;
        }
        let is_guarded = self.overwrite != Overwrite::Flush && self.verify != Verify::Only;
        if is_guarded && existing_keys > MAX_EXISTING_KEYS {
            refuse!("the cluster has over {MAX_EXISTING_KEYS} keys, too many to import beside");
        }
        let mut guard = Guard::default();
        guard.may_replace = self.overwrite == Overwrite::Replace;
        let (mut contents, mut server) = (Contents::default(), None);
        if let Source::Server(source) = &self.source {
            let (member, info) = size_up_server(source, &mut contents).await?;
            let member = server.insert(member);
            if self.verify != Verify::Only
                && let Some(cause) = stream_obstacle(source, member, &info).await?
            {
                refuse!("cannot replicate {}: {cause}", source.address);
            }
        }
        let mut libraries = BTreeSet::new();
        if is_guarded {
            libraries = list_existing(&survey, &mut guard, server, &mut contents).await?;
        }
        if let Source::File(path) = &self.source {
            size_up_file(path, &guard, &mut contents)?;
        }
        if let Some(example) = contents.example.as_ref().filter(|_| !guard.may_replace) {
            refuse!(
                "the cluster already has {} of the source's keys, such as {example}; \
                 --replace overwrites them, and --flush empties the cluster first",
                contents.shared
            );
        }
        if let Some(name) = libraries.intersection(&contents.libraries).next()
            && !guard.may_replace
        {
            refuse!(
                "the cluster already has the source's function library {name:?}; \
                 --replace overwrites it, and --flush empties the cluster first"
            );
        }
        check_room(&survey, &contents, self.verify != Verify::Only, self.overwrite).await?;
        Ok(ImportPlan {
            import: self.clone(),
            source: self.source.clone(),
            keys: contents.keys,
            bytes: contents.bytes_by_slot.iter().sum(),
            databases: contents.databases.into_iter().collect(),
            overwrite: self.overwrite,
            existing_keys,
            overwritten_keys: if self.overwrite == Overwrite::Flush {
                existing_keys
            } else {
                contents.shared
            },
            identity: Arc::new(contents.identity),
            survey,
            guard,
        })
    }
}

/// Gives the number of keys in it.
fn check_cluster(survey: &Survey) -> Result<u64, Error> {
    if let Some(problem) = survey.problems().iter().find(|it| it.kind == ProblemKind::Unserved) {
        refuse!("{}", problem.message);
    }
    let mut keys = 0;
    for master in survey.masters() {
        let info = &master.answered()?.info;
        if !info.is_slotmesh() {
            refuse!(
                "{} is a stock node, which cannot apply writes that span slots",
                master.node.address
            );
        }
        keys += info.keys();
    }
    Ok(keys)
}

async fn check_writable(survey: &Survey, overwrite: Overwrite) -> Result<(), Error> {
    for master in Vec::from_iter(survey.masters().filter(|it| !it.node.slots.is_empty())) {
        match &master.answered()?.refusal {
            Some(WriteRefusal::OutOfMemory) if overwrite == Overwrite::Flush => {}
            Some(refusal) => refuse!("{} refuses writes: {refusal}", master.node.address),
            None => {}
        }
        check_rights(survey.connect(&master.node).await?, &["MESH LINK -"]).await?;
    }
    Ok(())
}

/// Why the server would not give a replica its data.
async fn stream_obstacle(
    server: &Server,
    member: &mut Member,
    info: &Info,
) -> Result<Option<String>, MemberError> {
    let user = match &server.credentials[..] {
        [user, _] => user,
        _ => "default",
    };
    let described = member.call(&["COMMAND", "INFO", "PSYNC"]).await?;
    Ok(if matches!(described.as_array(), Some([Value::Null | Value::NullArray])) {
        Some("it has no command PSYNC".into())
    } else if info.is_replica() && info.text("master_link_status") != "up" {
        Some("it is a replica without a link to its master".into())
    } else if let Some(cause) = info.divergence() {
        Some(format!("it is a replica that has failed to apply a write: {cause}"))
    } else if let Some(refusal) = WriteRefusal::of_disk(member).await? {
        Some(format!("it takes no new replica while {refusal}"))
    } else if !info.is_valkey() && !reads_format_of(member, info).await? {
        Some(format!("the RDB format of {} is too new", info.server().unwrap_or_default()))
    } else {
        denial(member, user, &["PSYNC", "?", "-1"]).await?
    })
}

/// Before Redis 7 there are none.
async fn libraries_of(member: &mut Member) -> Result<Vec<String>, MemberError> {
    let libraries = member.call(&["FUNCTION", "LIST"]).await?;
    let name = |library| Some(field(library, "library_name")?.as_str()?.to_owned());
    Ok(libraries.as_array().unwrap_or_default().iter().filter_map(name).collect())
}

/// From a first line such as `#!lua name=mine`.
fn library_name(code: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(code.split(|byte| *byte == b'\n').next()?);
    line.split_ascii_whitespace().find_map(|word| word.strip_prefix("name=")).map(String::from)
}

async fn size_up_server(server: &Server, contents: &mut Contents) -> Result<(Member, Info), Error> {
    let mut member = server.connect().await?;
    let info = Info::parse(&member.run(&["INFO"]).await?);
    if info.text("cluster_enabled") == "1" {
        refuse!("{} is part of a cluster: join that with add-node instead", server.address);
    }
    contents.keys = info.keys();
    contents.bytes_by_slot = vec![info.data_bytes() / SLOT_COUNT as u64; SLOT_COUNT];
    contents.databases.extend(info.databases());
    contents.libraries.extend(libraries_of(&mut member).await?);
    contents.identity = Identity::of(&info);
    Ok((member, info))
}

fn size_up_file(path: &Path, guard: &Guard, contents: &mut Contents) -> Result<(), Error> {
    let mut file = RdbFile::open(path)?;
    contents.bytes_by_slot = vec![0; SLOT_COUNT];
    while let Some(item) = file.next()? {
        if let Item::Function(code) = &item {
            contents.libraries.extend(library_name(code));
        }
        let Item::Key { db, entry, .. } = item else { continue };
        let db = database(db);
        contents.keys += 1;
        contents.bytes_by_slot[Slot::of(entry.key()).index()] += entry.memory_bytes() as u64;
        contents.databases.insert(db);
        if guard.protects(db, entry.key()) {
            contents.note_shared(db, entry.key());
        }
    }
    Ok(())
}

/// Tells the guard what the cluster holds, and asks a server which of those keys it has. Gives the
/// names of the cluster's function libraries.
async fn list_existing(
    survey: &Survey,
    guard: &mut Guard,
    mut server: Option<Member>,
    contents: &mut Contents,
) -> Result<BTreeSet<String>, Error> {
    let mut libraries = BTreeSet::new();
    for master in Vec::from_iter(survey.masters()) {
        let mut member = survey.connect(&master.node).await?;
        libraries.extend(libraries_of(&mut member).await?);
        let mut scan = KeyScan::new(member).await?;
        while let Some(page) = scan.next().await? {
            page.keys.iter().for_each(|key| guard.protect(page.db, key));
            if let Some(server) = &mut server {
                let [shared, _] = page.split_by_presence(server).await?;
                shared.keys.iter().for_each(|key| contents.note_shared(shared.db, key));
            }
        }
    }
    guard.has_functions = !libraries.is_empty();
    Ok(libraries)
}

async fn check_room(
    survey: &Survey,
    contents: &Contents,
    writes: bool,
    overwrite: Overwrite,
) -> Result<(), Error> {
    for master in Vec::from_iter(survey.masters()) {
        let (node, info) = (&master.node, &master.answered()?.info);
        if let Some(&db) = contents.databases.last()
            && survey.connect(node).await?.select(db).await.is_err()
        {
            refuse!("the source has keys in database {db}: raise `databases` on {}", node.address);
        }
        let needed: u64 = node.slots.iter().map(|slot| contents.bytes_by_slot[slot.index()]).sum();
        let freed = if overwrite == Overwrite::Never { 0 } else { info.data_bytes() };
        if let Some(free) = info.free_memory().filter(|free| writes && free + freed < needed) {
            let (address, needed, free) = (&node.address, size(needed), size(free));
            refuse!(
                "{address} lacks the memory: it would be sent about {needed}, and has {free} free"
            );
        }
    }
    Ok(())
}
