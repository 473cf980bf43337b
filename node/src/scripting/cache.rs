//! The scripts that `EVALSHA` can name, and the `SCRIPT` commands that manage them.

use std::cell::Cell;
use std::collections::VecDeque;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::HashMap;
use slotmesh_lua::{Engine, Script, Sha};

use super::{accept_flush_mode, refusal};
use crate::dispatch::Call;
use crate::node::Node;

/// An application that writes its arguments into its scripts would fill the memory with them.
/// Those given to `SCRIPT LOAD` are not counted, and never evicted.
const MAX_EVAL_SCRIPTS: usize = 10_000;

struct Entry {
    script: Script,
    is_pinned: bool,
    /// Since eviction last passed it.
    was_used: Cell<bool>,
}

#[derive(Default)]
pub(super) struct Cache {
    engine: Engine,
    entries: HashMap<Sha, Entry>,
    /// The scripts that came by `EVAL`, the next candidate for eviction first.
    evictable: VecDeque<Sha>,
    source_bytes: usize,
    evicted_count: u64,
}

impl Cache {
    pub(super) fn get(&self, sha: &Sha) -> Option<&Script> {
        self.entries.get(sha).inspect(|entry| entry.was_used.set(true)).map(|entry| &entry.script)
    }

    /// Compiles the script unless it is here already.
    pub(super) fn add(
        &mut self,
        body: &[u8],
        is_pinned: bool,
        memory_limit_bytes: usize,
    ) -> CommandResult<Script> {
        let sha = Sha::of(body);
        if let Some(entry) = self.entries.get_mut(&sha) {
            entry.is_pinned |= is_pinned;
            entry.was_used.set(true);
            return Ok(entry.script.clone());
        }
        let script = self.engine.compile(body, memory_limit_bytes).map_err(refusal)?;
        if !is_pinned {
            self.make_room();
            self.evictable.push_back(sha);
        }
        self.source_bytes += body.len();
        let was_used = Cell::new(false);
        self.entries.insert(sha, Entry { script: script.clone(), is_pinned, was_used });
        Ok(script)
    }

    fn make_room(&mut self) {
        while self.evictable.len() >= MAX_EVAL_SCRIPTS
            && let Some(sha) = self.evictable.pop_front()
        {
            let entry = &self.entries[&sha];
            if entry.is_pinned {
                continue;
            }
            if entry.was_used.take() {
                self.evictable.push_back(sha);
            } else {
                self.source_bytes -= entry.script.body().len();
                self.evicted_count += 1;
                self.entries.remove(&sha);
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn source_bytes(&self) -> usize {
        self.source_bytes
    }

    pub(super) fn interpreter_bytes(&self) -> usize {
        self.engine.memory_bytes()
    }

    pub(super) fn evicted_count(&self) -> u64 {
        self.evicted_count
    }
}

pub(super) fn load(node: &mut Node, call: &mut Call) -> CommandResult {
    let limit = node.settings.lua_memory_limit as usize;
    let script = node.scripting.cache.add(call.args.bytes()?, true, limit)?;
    call.reply.bulk(script.sha().as_bytes());
    Ok(())
}

/// `MESH CACHE`, for a script that a proxy's client has run on another node.
pub(super) fn add_evictable(node: &mut Node, call: &mut Call) -> CommandResult {
    let limit = node.settings.lua_memory_limit as usize;
    node.scripting.cache.add(call.args.bytes()?, false, limit)?;
    call.reply.ok();
    Ok(())
}

/// `MESH SCRIPTS [INDEX | sha1]`, from which a proxy equips a node.
pub(super) fn list(node: &mut Node, call: &mut Call) -> CommandResult {
    let (entries, wanted) = (&node.scripting.cache.entries, call.args.optional());
    call.args.end()?;
    match wanted {
        None => {
            call.reply.array(entries.len());
            entries.values().for_each(|entry| call.reply.bulk(entry.script.body()));
        }
        Some(word) if word.eq_ignore_ascii_case(b"INDEX") => {
            call.reply.array(2 * entries.len());
            for (sha, entry) in entries {
                call.reply.bulk(sha.as_bytes());
                call.reply.integer(entry.is_pinned.into());
            }
        }
        Some(sha) => {
            let entry = Sha::parse(sha).and_then(|sha| entries.get(&sha));
            call.reply.bulk_or_null(entry.map(|entry| entry.script.body()));
        }
    }
    Ok(())
}

pub(super) fn exists(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.array(call.args.len());
    for sha in call.args.rest() {
        let script = Sha::parse(sha).and_then(|sha| node.scripting.cache.get(&sha));
        call.reply.integer(script.is_some().into());
    }
    Ok(())
}

pub(super) fn flush(node: &mut Node, call: &mut Call) -> CommandResult {
    let error = Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option");
    accept_flush_mode(&mut call.args, error)?;
    let cache = &mut node.scripting.cache;
    *cache = Cache { evicted_count: cache.evicted_count, ..Cache::default() };
    call.reply.ok();
    Ok(())
}

pub(super) fn debug(_: &mut Node, call: &mut Call) -> CommandResult {
    if call.args.accept("YES") || call.args.accept("SYNC") {
        return Err(Error::new("ERR The Lua debugger is not supported by this server"));
    }
    if !call.args.accept("NO") {
        return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    call.reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unused_eval_scripts_are_evicted() {
        let mut cache = Cache::default();
        let add = |cache: &mut Cache, n: usize, is_pinned| {
            *cache.add(format!("return {n}").as_bytes(), is_pinned, usize::MAX).unwrap().sha()
        };
        let [loaded_later, used, unused] = [0, 1, 2].map(|n| add(&mut cache, n, false));
        add(&mut cache, 0, true);
        cache.get(&used);
        for n in 3..MAX_EVAL_SCRIPTS + 2 {
            add(&mut cache, n, false);
        }
        let kept = [loaded_later, used, unused].map(|sha| cache.get(&sha).is_some());
        assert_eq!((kept, cache.evicted_count()), ([true, true, false], 1));
    }
}
