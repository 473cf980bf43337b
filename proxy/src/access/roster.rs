//! Chooses one table of users among those of the nodes, which may disagree.
//!
//! The highest version wins. Tables of one version differ if they come from files, were changed on
//! a node itself, or are a stock node's. Then the one that gives strangers least wins, and among
//! those the most common. A node that has restarted without its users so never opens the proxy.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotmesh_protocol::acl::Table;
use slotmesh_protocol::topology::Address;

/// How a node's users are read and changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// With `MESH USERS`.
    Ours,
    /// With `ACL`.
    Stock,
}

/// What a client gets without logging in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Openness {
    Closed,
    Restricted,
    Wide,
}

fn openness(table: &Table) -> Openness {
    match table.default_user() {
        user if !user.is_open() => Openness::Closed,
        user if user.is_unrestricted() => Openness::Wide,
        _ => Openness::Restricted,
    }
}

/// What a node has, and what it was seen to do while it stayed connected.
struct Holding {
    source: Source,
    table: Arc<Table>,
    was_edited: bool,
    was_opened: bool,
}

#[derive(Default)]
pub(super) struct Roster {
    holdings: BTreeMap<Address, Holding>,
    pub(super) chosen: Option<Arc<Table>>,
    /// Whether no member that answered was stock.
    pub(super) is_all_ours: bool,
    /// How often the default user, taken to be open, turned out to have been closed all along.
    pub(super) corrections: u64,
    pub(super) round: u64,
}

impl Roster {
    pub(super) fn note(&mut self, node: &Address, source: Source, table: Table) {
        let before = self.holdings.get(node);
        let was_edited = before.is_some_and(|it| it.was_edited || *it.table != table);
        let was_opened = before.is_some_and(|it| {
            let (old, new) = (openness(&it.table), openness(&table));
            old < new || (old == new && it.was_opened)
        });
        let holding = Holding { source, table: Arc::new(table), was_edited, was_opened };
        self.holdings.insert(node.clone(), holding);
    }

    pub(super) fn forget(&mut self, node: &Address) {
        self.holdings.remove(node);
    }

    pub(super) fn source_of(&self, node: &Address) -> Option<Source> {
        self.holdings.get(node).map(|holding| holding.source)
    }

    pub(super) fn announce(&mut self, table: Table) {
        if self.chosen.as_ref().is_some_and(|chosen| chosen.version < table.version) {
            self.chosen = Some(Arc::new(table));
        }
    }

    pub(super) fn choose<'a>(&mut self, members: impl Iterator<Item = &'a Address>) {
        let mut voters = Vec::from_iter(members.filter_map(|node| self.holdings.get(node)));
        let Some(mut version) = voters.iter().map(|it| it.table.version).max() else { return };
        self.is_all_ours = voters.iter().all(|it| it.source == Source::Ours);
        let current = self.chosen.as_deref();
        if voters.iter().any(|it| it.source == Source::Ours) {
            version = version.max(current.map_or(0, |it| it.version));
        }
        voters.retain(|it| it.table.version == version);
        let Some(winner) = elect(&voters, current) else { return };
        if let Some(current) = current {
            let mut backers = voters.iter().filter(|it| it.table == *winner);
            let (old, new) = (openness(current), openness(winner));
            if *current == **winner
                || (old < new && version <= current.version && !backers.any(|it| it.was_opened))
            {
                return;
            }
            if new == Openness::Closed && old != new && !backers.any(|it| it.was_edited) {
                self.corrections += 1;
            }
        } else if openness(winner) == Openness::Closed {
            // A proxy with no password for the nodes has taken it to be open so far.
            self.corrections += 1;
        }
        self.chosen = Some(winner.clone());
    }
}

fn elect<'a>(voters: &[&'a Holding], current: Option<&Table>) -> Option<&'a Arc<Table>> {
    let blank = Table::default();
    let mut tally: Vec<(&Arc<Table>, usize)> = Vec::new();
    for voter in voters {
        // A node that was never given users has no opinion on them.
        let weight = usize::from(voter.was_edited || *voter.table != blank);
        match tally.iter_mut().find(|(table, _)| **table == voter.table) {
            Some((_, votes)) => *votes += weight,
            None => tally.push((&voter.table, weight)),
        }
    }
    let rank = |&(table, votes): &(&Arc<Table>, usize)| {
        let is_current = current == Some(&**table);
        (std::cmp::Reverse(openness(table)), votes, is_current, table.iter().len(), table.words())
    };
    tally.into_iter().max_by_key(rank).map(|(table, _)| table)
}

#[cfg(test)]
mod tests {
    use slotmesh_protocol::acl;

    use super::*;

    const OPEN: &str = "default on nopass ~* &* +@all";
    const CLOSED: &str = "default on >x ~* &* +@all";

    fn table(version: u64, users: &[&str]) -> Table {
        let read = |user: &&str| acl::read_entry(user.replace(' ', "\n").as_bytes()).unwrap();
        Table::new(version, users.iter().map(read))
    }

    fn node(port: u16) -> Address {
        Address { host: "127.0.0.1".into(), port }
    }

    /// Whether the node's table is the chosen one after it has been heard.
    fn wins(roster: &mut Roster, port: u16, version: u64, users: &[&str]) -> bool {
        roster.note(&node(port), Source::Ours, table(version, users));
        roster.choose([1, 2, 3].map(node).iter());
        roster.chosen.as_deref() == Some(&table(version, users))
    }

    #[test]
    fn the_highest_version_wins_even_when_no_node_has_it_any_more() {
        let roster = &mut Roster::default();
        assert!(wins(roster, 1, 0, &[CLOSED, "a"]) && wins(roster, 2, 5, &[OPEN]));
        roster.forget(&node(2));
        assert!(!wins(roster, 2, 0, &[CLOSED, "a"]));
        assert!(!wins(roster, 4, 9, &[OPEN, "stranger"]), "it is no member");
    }

    #[test]
    fn a_restart_does_not_open_the_proxy_but_an_edit_does() {
        let roster = &mut Roster::default();
        assert!(wins(roster, 1, 0, &[CLOSED]));
        roster.forget(&node(1));
        assert!(!wins(roster, 1, 0, &[OPEN]) && !wins(roster, 1, 0, &[OPEN, "a"]));
        assert!(wins(roster, 1, 0, &[CLOSED]) && wins(roster, 1, 0, &[OPEN]));
    }

    #[test]
    fn one_closed_node_outweighs_open_ones_and_corrects_the_proxy() {
        let roster = &mut Roster::default();
        assert!(wins(roster, 1, 0, &[OPEN, "a"]) && wins(roster, 2, 0, &[OPEN, "a"]));
        assert!(wins(roster, 3, 0, &[CLOSED]));
        assert_eq!(roster.corrections, 1);
    }

    #[test]
    fn most_nodes_decide_and_blank_ones_abstain() {
        let roster = &mut Roster::default();
        assert!(wins(roster, 1, 0, &[OPEN, "a"]));
        assert!(!wins(roster, 2, 0, &[OPEN]) && !wins(roster, 3, 0, &[OPEN]));
        assert!(!wins(roster, 2, 0, &[OPEN, "b"]) && wins(roster, 3, 0, &[OPEN, "b"]));
        assert_eq!(roster.corrections, 0);
    }
}
