//! The notation in which the table is written.
//!
//! ```text
//! Id "name" arity [FLAGS] [CATEGORIES] "since" .keys(..) .route(..) => "syntax", "summary";
//! ```
//!
//! Categories that follow from the flags (read, write, fast, slow, admin, pubsub, blocking) are
//! left out. Unless it says otherwise, an entry goes to the owner of its first key, or to any node
//! if it has no keys. The syntax line's grammar is in [`crate::command::syntax`].

pub(super) use crate::command::Route::{AllMasters, AllNodes, Proxy, Refused, Split};
use crate::command::keys::{Begin, KeySpec};
pub(super) use crate::command::keys::{Find, Parser};
pub(super) use crate::command::{Categories, Cmd, Flags, Group, Merge, Spec};
use crate::command::{KeyFlags as K, Route};

macro_rules! specs {
    ($group:ident: $(
        $id:ident $name:literal $arity:literal [$($flag:ident)*] [$($category:ident)*]
        $since:literal $(.$option:ident($($value:expr),*))* => $syntax:literal, $summary:literal;
    )*) => {
        &[$(
            Spec::new(Cmd::$id, $name, $arity, Group::$group)
                .flagged(
                    Flags::empty()$(.union(Flags::$flag))*,
                    Categories::empty()$(.union(Categories::$category))*,
                )
                .documented($since, $syntax, $summary)
                $(.$option($($value),*))*,
        )*]
    };
}
pub(super) use specs;

// What a command does with a key.
pub(super) const INSPECT: K = K::RO;
pub(super) const READ: K = K::RO.union(K::ACCESS);
pub(super) const READ_CACHING: K = K::RW.union(K::ACCESS);
pub(super) const INSERT: K = K::RW.union(K::INSERT);
pub(super) const UPDATE: K = K::RW.union(K::UPDATE);
pub(super) const DELETE: K = K::RW.union(K::DELETE);
pub(super) const READ_INSERT: K = INSERT.union(K::ACCESS);
pub(super) const READ_UPDATE: K = UPDATE.union(K::ACCESS);
pub(super) const VARIABLE: K = READ_UPDATE.union(K::VARIABLE_FLAGS);
pub(super) const TAKE: K = DELETE.union(K::ACCESS);
pub(super) const TAKE_INCOMPLETE: K = TAKE.union(K::INCOMPLETE);
pub(super) const CREATE: K = K::OW.union(K::INSERT);
pub(super) const OVERWRITE: K = K::OW.union(K::UPDATE);
pub(super) const REMOVE: K = K::RM.union(K::DELETE);
pub(super) const CHANNEL: K = K::NOT_KEY;

// Tips: advice to cluster-aware clients, which `COMMAND` passes on.
pub(super) const ALL_NODES: &str = "request_policy:all_nodes";
pub(super) const ALL_SHARDS: &str = "request_policy:all_shards";
pub(super) const MULTI_SHARD: &str = "request_policy:multi_shard";
pub(super) const SPECIAL_REQUEST: &str = "request_policy:special";
pub(super) const ALL_SUCCEEDED: &str = "response_policy:all_succeeded";
pub(super) const ONE_SUCCEEDED: &str = "response_policy:one_succeeded";
pub(super) const AGG_LOGICAL_AND: &str = "response_policy:agg_logical_and";
pub(super) const AGG_MIN: &str = "response_policy:agg_min";
pub(super) const AGG_SUM: &str = "response_policy:agg_sum";
pub(super) const SPECIAL_RESPONSE: &str = "response_policy:special";
pub(super) const RANDOM_OUTPUT: &str = "nondeterministic_output";
pub(super) const RANDOM_ORDER: &str = "nondeterministic_output_order";

/// The argument at `index`.
pub(super) const fn one(index: usize, flags: K) -> KeySpec {
    KeySpec { begin: Begin::Index(index), find: Find::ONE, flags }
}

/// Every argument from `index` on.
pub(super) const fn rest(index: usize, flags: K) -> KeySpec {
    KeySpec { begin: Begin::Index(index), find: Find::REST, flags }
}

/// See [`Find::Range`].
pub(super) const fn range(index: usize, last: isize, step: usize, flags: K) -> KeySpec {
    KeySpec { begin: Begin::Index(index), find: Find::Range { last, step, limit: 0 }, flags }
}

/// A count at `index`, then that many keys.
pub(super) const fn counted(index: usize, flags: K) -> KeySpec {
    KeySpec { begin: Begin::Index(index), find: Find::Counted, flags }
}

/// The keys after a keyword.
pub(super) const fn after(keyword: &'static str, from: isize, find: Find, flags: K) -> KeySpec {
    KeySpec { begin: Begin::Keyword { keyword, from }, find, flags }
}

/// Keys that no key spec can describe.
pub(super) const fn unknown(flags: K) -> KeySpec {
    KeySpec { begin: Begin::Unknown, find: Find::Unknown, flags }
}

impl Spec {
    pub(super) const fn new(id: Cmd, name: &'static str, arity: i32, group: Group) -> Spec {
        Spec {
            id,
            name,
            word: last_word(name),
            arity,
            flags: Flags::empty(),
            categories: Categories::empty(),
            group,
            route: Route::AnyNode,
            merge: Merge::None,
            since: "",
            deprecated_since: None,
            syntax: "",
            summary: "",
            tips: &[],
            key_specs: &[],
            parser: None,
            only_key: 0,
            parent: None,
            subcommand_count: 0,
        }
    }

    pub(super) const fn flagged(mut self, flags: Flags, categories: Categories) -> Spec {
        self.flags = flags;
        self.categories = categories.with_those_implied_by(flags);
        self
    }

    pub(super) const fn documented(
        self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Spec {
        Spec { since, syntax, summary, ..self }
    }

    pub(super) const fn keys(self, key_specs: &'static [KeySpec]) -> Spec {
        let only_key = match key_specs {
            [KeySpec { begin: Begin::Index(index), find: Find::ONE, .. }] => *index as u8,
            _ => 0,
        };
        Spec { key_specs, only_key, route: Route::Key, ..self }
    }

    pub(super) const fn parser(self, parser: Parser) -> Spec {
        Spec { parser: Some(parser), ..self }
    }

    pub(super) const fn route(self, route: Route) -> Spec {
        Spec { route, ..self }
    }

    pub(super) const fn spread(self, route: Route, merge: Merge) -> Spec {
        Spec { route, merge, ..self }
    }

    pub(super) const fn tips(self, tips: &'static [&'static str]) -> Spec {
        Spec { tips, ..self }
    }

    pub(super) const fn deprecated(self, since: &'static str) -> Spec {
        Spec { deprecated_since: Some(since), ..self }
    }
}

const fn last_word(name: &'static str) -> &'static str {
    let mut start = name.len();
    while start > 0 && name.as_bytes()[start - 1] != b'|' {
        start -= 1;
    }
    name.split_at(start).1
}
