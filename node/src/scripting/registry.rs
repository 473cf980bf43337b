//! The function libraries that are loaded, and their functions by name.

use std::collections::BTreeMap;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::hash::{HashMap, HashSet};
use slotmesh_lua::{Function, Library};
use smallvec::SmallVec;

use super::refusal;
use crate::node::Node;

#[derive(Clone, Default)]
pub(super) struct Registry {
    libraries: BTreeMap<String, Library>,
    /// By name in lower case: a function's name, unlike a library's, is the same in either.
    functions: HashMap<Vec<u8>, Function>,
}

fn key_of(function: &Function) -> Vec<u8> {
    function.name().to_ascii_lowercase().into_bytes()
}

impl Registry {
    pub(super) fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values()
    }

    pub(super) fn has_library(&self, name: &str) -> bool {
        self.libraries.contains_key(name)
    }

    pub(super) fn function(&self, name: &[u8]) -> Option<&Function> {
        let key: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(key.as_slice())
    }

    pub(super) fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub(super) fn interpreter_bytes(&self) -> usize {
        self.libraries().map(Library::memory_bytes).sum()
    }

    /// Adds a library, in place of any of its name. On an error nothing has changed.
    pub(super) fn insert(&mut self, library: Library) -> CommandResult {
        let old = self.libraries.get(library.name()).map_or(&[][..], Library::functions);
        let (freed, mut taken) =
            (old.iter().map(key_of).collect::<HashSet<_>>(), HashSet::default());
        for function in library.functions() {
            let key = key_of(function);
            if self.functions.contains_key(&key) && !freed.contains(&key) || !taken.insert(key) {
                let name = function.name();
                return Err(Error::text(format!("ERR Function {name} already exists")));
            }
        }
        self.remove(library.name());
        self.functions.extend(library.functions().iter().map(|it| (key_of(it), it.clone())));
        self.libraries.insert(library.name().to_owned(), library);
        Ok(())
    }

    pub(super) fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for function in library.functions() {
            self.functions.remove(&key_of(function));
        }
        true
    }
}

/// The source of each library, for a snapshot.
pub(crate) fn libraries(node: &Node) -> Vec<Vec<u8>> {
    node.scripting.registry.libraries().map(|library| library.code().to_vec()).collect()
}

/// Takes the libraries of a snapshot, all or none. They were accepted once, so no limit applies.
pub(crate) fn replace_libraries(node: &mut Node, sources: Vec<Vec<u8>>) -> Result<(), String> {
    let mut registry = Registry::default();
    for source in sources {
        let library = Library::load(&source, usize::MAX, None).map_err(refusal);
        library.and_then(|library| registry.insert(library)).map_err(|error| error.to_string())?;
    }
    node.scripting.registry = registry;
    Ok(())
}
