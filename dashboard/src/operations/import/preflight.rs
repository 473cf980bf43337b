//! Plans an import: sizes up the source, and refuses before anything is written.

use std::collections::BTreeSet;
use std::path::Path;

use slotmesh_protocol::slot::{SLOT_COUNT, Slot};
use slotmesh_protocol::topology::Address;
use slotmesh_rdb::Item;

use super::guard::{Guard, MAX_EXISTING_KEYS};
use super::scan::KeyScan;
use super::source::{RdbFile, database};
use super::{Import, ImportPlan, Overwrite, Server, Source, Verify, quoted};
use crate::member::{Access, Info, Member};
use crate::operations::{Error, ProblemKind, Survey, refuse, size};

/// What the source holds.
#[derive(Default)]
struct Contents {
    keys: u64,
    bytes_by_slot: Vec<u64>,
    databases: BTreeSet<u32>,
    /// How many of its keys the cluster has too, and the first of them.
    shared: u64,
    example: Option<String>,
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
        let is_guarded = self.overwrite != Overwrite::Flush && self.verify != Verify::Only;
        if is_guarded && existing_keys > MAX_EXISTING_KEYS {
            refuse!("the cluster has over {MAX_EXISTING_KEYS} keys, too many to import beside");
        }
        let mut guard = Guard::default();
        guard.may_replace = self.overwrite == Overwrite::Replace;
        let (mut contents, mut server) = (Contents::default(), None);
        if let Source::Server(source) = &self.source {
            server = Some(size_up_server(source, &mut contents).await?);
        }
        if is_guarded {
            list_existing(&survey, &mut guard, server, &mut contents).await?;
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

async fn size_up_server(server: &Server, contents: &mut Contents) -> Result<Member, Error> {
    let mut member = server.connect().await?;
    let info = Info::parse(&member.run(&["INFO"]).await?);
    if info.text("cluster_enabled") == "1" {
        refuse!("{} is part of a cluster: join that with add-node instead", server.address);
    }
    contents.keys = info.keys();
    contents.bytes_by_slot = vec![info.data_bytes() / SLOT_COUNT as u64; SLOT_COUNT];
    contents.databases.extend(info.databases());
    Ok(member)
}

fn size_up_file(path: &Path, guard: &Guard, contents: &mut Contents) -> Result<(), Error> {
    let mut file = RdbFile::open(path)?;
    contents.bytes_by_slot = vec![0; SLOT_COUNT];
    while let Some(item) = file.next()? {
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

/// Tells the guard what the cluster holds, and asks a server which of those keys it has.
async fn list_existing(
    survey: &Survey,
    guard: &mut Guard,
    mut server: Option<Member>,
    contents: &mut Contents,
) -> Result<(), Error> {
    for master in Vec::from_iter(survey.masters()) {
        let mut member = survey.connect(&master.node).await?;
        guard.has_functions |=
            matches!(member.query(&["FUNCTION", "LIST"]).await?.as_array(), Some([_, ..]));
        let mut scan = KeyScan::new(member).await?;
        while let Some(page) = scan.next().await? {
            page.keys.iter().for_each(|key| guard.protect(page.db, key));
            if let Some(server) = &mut server {
                let [shared, _] = page.split_by_presence(server).await?;
                shared.keys.iter().for_each(|key| contents.note_shared(shared.db, key));
            }
        }
    }
    Ok(())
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
