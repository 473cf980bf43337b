//! The flags of commands and keys, and the ACL categories. Each set is declared in the order in
//! which `COMMAND` lists it.

use bitflags::bitflags;

bitflags! {
    /// What a command may do, and when it may run.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        /// Refused when memory is full.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Allowed while data is loading.
        const LOADING = 1 << 7;
        /// Allowed on a replica that does not serve stale data.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        /// Acts as if `ASKING` came first.
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        /// Allowed before logging in.
        const NO_AUTH = 1 << 13;
        /// A request may name no key.
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Allowed while a script is over its time limit.
        const ALLOW_BUSY = 1 << 17;
        /// Not a write, but may add to the replication stream.
        const MAY_REPLICATE = 1 << 18;
        /// Off unless a setting turns it on.
        const PROTECTED = 1 << 19;
        /// Left out of `COMMAND` and the manual.
        const HIDDEN = 1 << 20;
    }

    /// The ACL categories.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }

    /// What a command does with one of its keys.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        /// Reads it only.
        const RO = 1 << 0;
        /// Changes it in a way that depends on what it held.
        const RW = 1 << 1;
        /// Overwrites it.
        const OW = 1 << 2;
        /// Removes it.
        const RM = 1 << 3;
        /// Returns or copies the user's data in it.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel: it picks a slot, but names no key.
        const NOT_KEY = 1 << 8;
        /// The key spec may miss keys.
        const INCOMPLETE = 1 << 9;
        /// The flags depend on the request's options.
        const VARIABLE_FLAGS = 1 << 10;
    }
}

impl Categories {
    /// The category of this name, in any case and without `@`.
    pub fn named(name: &[u8]) -> Option<Categories> {
        let mut categories = Categories::all().iter_names();
        categories.find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, it)| it)
    }

    /// The names, in lower case and without `@`.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }

    pub(super) const fn with_those_implied_by(mut self, flags: Flags) -> Categories {
        const IMPLIED: [(Flags, Categories); 4] = [
            (Flags::WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN.union(Categories::DANGEROUS)),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ];
        let mut row = 0;
        while row < IMPLIED.len() {
            if flags.contains(IMPLIED[row].0) {
                self = self.union(IMPLIED[row].1);
            }
            row += 1;
        }
        // The right to read does not bring the right to run scripts.
        if flags.contains(Flags::READONLY) && !self.contains(Categories::SCRIPTING) {
            self = self.union(Categories::READ);
        }
        self.union(if flags.contains(Flags::FAST) { Categories::FAST } else { Categories::SLOW })
    }
}
