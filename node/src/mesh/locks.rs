//! The table of locks on a node's keys.
//!
//! A claim joins the line of all its keys at once, and is granted when it heads them all. So
//! claims are served in order of arrival, none starves, and none waits for another in a circle. A
//! lock covers a key's name in every database.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use slotmesh_host::hash::HashMap;

pub(super) type Ticket = u64;

/// What a piece of work must have to itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Footprint {
    Keys(BTreeSet<Vec<u8>>),
    Everything,
}

impl Footprint {
    pub(super) fn of<'a>(keys: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Footprint::Keys(keys.into_iter().map(<[u8]>::to_vec).collect())
    }

    pub(super) fn add(&mut self, other: Footprint) {
        match (self, other) {
            (Footprint::Keys(keys), Footprint::Keys(more)) => keys.extend(more),
            (this, _) => *this = Footprint::Everything,
        }
    }

    pub(super) fn covers(&self, key: &[u8]) -> bool {
        match self {
            Footprint::Keys(keys) => keys.contains(key),
            Footprint::Everything => true,
        }
    }

    /// The keys that it names, which for `Everything` are none.
    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let keys = if let Footprint::Keys(keys) = self { Some(keys) } else { None };
        keys.into_iter().flatten().map(Vec::as_slice)
    }
}

struct Claim<Owner> {
    owner: Owner,
    footprint: Footprint,
    is_granted: bool,
}

pub(super) struct Locks<Owner> {
    claims: BTreeMap<Ticket, Claim<Owner>>,
    lines: HashMap<Vec<u8>, VecDeque<Ticket>>,
    /// The claims on everything.
    barriers: BTreeSet<Ticket>,
    /// Claims that may have become grantable.
    candidates: BTreeSet<Ticket>,
    /// Those who claim nothing, and wait only for the claims up to a ticket to end.
    draining: VecDeque<(Ticket, Owner)>,
    last_ticket: Ticket,
}

impl<Owner> Default for Locks<Owner> {
    fn default() -> Self {
        Locks {
            claims: BTreeMap::new(),
            lines: HashMap::default(),
            barriers: BTreeSet::new(),
            candidates: BTreeSet::new(),
            draining: VecDeque::new(),
            last_ticket: 0,
        }
    }
}

impl<Owner: Copy> Locks<Owner> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    /// Whether a new claim on these keys would have to wait.
    pub(super) fn is_contended<'a>(&self, mut keys: impl Iterator<Item = &'a [u8]>) -> bool {
        !self.barriers.is_empty() || keys.any(|key| self.lines.contains_key(key))
    }

    /// Whether a granted claim covers `key`.
    pub(super) fn is_held(&self, key: &[u8]) -> bool {
        let head = self.lines.get(key).and_then(VecDeque::front);
        head.into_iter().chain(self.barriers.first()).any(|ticket| self.claims[ticket].is_granted)
    }

    pub(super) fn footprint(&self, ticket: Ticket) -> Option<&Footprint> {
        self.claims.get(&ticket).map(|claim| &claim.footprint)
    }

    /// Joins the lines, and says whether the claim is granted at once.
    pub(super) fn claim(&mut self, owner: Owner, footprint: Footprint) -> (Ticket, bool) {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        if footprint == Footprint::Everything {
            self.barriers.insert(ticket);
        }
        for key in footprint.keys() {
            self.lines.entry(key.to_vec()).or_default().push_back(ticket);
        }
        self.claims.insert(ticket, Claim { owner, footprint, is_granted: false });
        (ticket, self.grant(ticket).is_some())
    }

    /// Has [`Locks::next_drained`] give `owner` once all present claims have ended. It holds up none.
    pub(super) fn after_earlier(&mut self, owner: Owner) {
        self.draining.push_back((self.last_ticket, owner));
    }

    fn has_drained(&self) -> bool {
        self.draining.front().is_some_and(|(last, _)| self.claims.range(..=last).next().is_none())
    }

    pub(super) fn next_drained(&mut self) -> Option<Owner> {
        self.has_drained().then(|| self.draining.pop_front())?.map(|(_, owner)| owner)
    }

    /// Adds keys to a granted claim, if nobody else holds or wants any of them.
    pub(super) fn extend(&mut self, ticket: Ticket, more: &Footprint) -> bool {
        let Some(claim) = self.claims.get_mut(&ticket) else { return false };
        let new = Vec::from_iter(more.keys().filter(|key| !claim.footprint.covers(key)));
        if *more == Footprint::Everything || new.iter().any(|key| self.lines.contains_key(*key)) {
            return false;
        }
        self.lines.extend(new.iter().map(|key| (key.to_vec(), VecDeque::from([ticket]))));
        claim.footprint.add(Footprint::of(new));
        true
    }

    /// Ends a claim, granted or not. Those behind it are granted by [`Locks::next_granted`].
    pub(super) fn release(&mut self, ticket: Ticket) {
        let Some(claim) = self.claims.remove(&ticket) else { return };
        for key in claim.footprint.keys() {
            let Some(line) = self.lines.get_mut(key) else { continue };
            if let Some(place) = line.iter().position(|other| *other == ticket) {
                line.remove(place);
            }
            match line.front() {
                Some(head) => drop(self.candidates.insert(*head)),
                None => drop(self.lines.remove(key)),
            }
        }
        if self.barriers.remove(&ticket) {
            let end = self.barriers.range(ticket..).next().copied().unwrap_or(Ticket::MAX);
            self.candidates.extend(self.claims.range(ticket..end).map(|(ticket, _)| *ticket));
        }
        self.candidates.extend(self.barriers.first());
    }

    #[inline]
    pub(super) fn may_grant(&self) -> bool {
        !self.candidates.is_empty() || self.has_drained()
    }

    pub(super) fn next_granted(&mut self) -> Option<(Ticket, Owner)> {
        loop {
            let ticket = self.candidates.pop_first()?;
            if let Some(owner) = self.grant(ticket) {
                return Some((ticket, owner));
            }
        }
    }

    fn grant(&mut self, ticket: Ticket) -> Option<Owner> {
        let is_first = self.claims.first_key_value()?.0 == &ticket;
        let claim = self.claims.get_mut(&ticket).filter(|claim| !claim.is_granted)?;
        let heads = |key| self.lines.get(key).and_then(VecDeque::front) == Some(&ticket);
        claim.is_granted = match claim.footprint {
            Footprint::Everything => is_first,
            Footprint::Keys(_) => {
                self.barriers.range(..ticket).next().is_none() && claim.footprint.keys().all(heads)
            }
        };
        claim.is_granted.then_some(claim.owner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(names: &str) -> Footprint {
        Footprint::of(names.as_bytes().chunks(1))
    }

    fn granted(locks: &mut Locks<char>) -> String {
        std::iter::from_fn(|| locks.next_granted()).map(|(_, owner)| owner).collect()
    }

    #[test]
    fn a_later_claim_does_not_overtake_one_that_waits_for_another_key() {
        let mut locks = Locks::default();
        let (first, _) = locks.claim('1', keys("a"));
        let (second, waits) = locks.claim('2', keys("ab"));
        assert!(!waits && !locks.claim('3', keys("b")).1);
        assert!(locks.claim('4', keys("c")).1);
        assert!(!locks.is_held(b"b"));
        locks.release(first);
        assert_eq!(granted(&mut locks), "2");
        locks.release(second);
        assert_eq!(granted(&mut locks), "3");
    }

    #[test]
    fn a_claim_on_everything_waits_for_all_before_it_and_holds_back_all_after() {
        let mut locks = Locks::default();
        let (first, _) = locks.claim('1', keys("a"));
        let (barrier, _) = locks.claim('2', Footprint::Everything);
        assert!(!locks.claim('3', keys("b")).1 && !locks.claim('4', keys("")).1);
        locks.release(first);
        assert_eq!(granted(&mut locks), "2");
        assert!(locks.is_held(b"z"));
        locks.release(barrier);
        assert_eq!(granted(&mut locks), "34");
    }

    #[test]
    fn a_drain_waits_for_earlier_claims_only_and_holds_back_none() {
        let mut locks = Locks::default();
        let (first, _) = locks.claim('1', keys("a"));
        locks.after_earlier('2');
        assert!(locks.claim('3', keys("b")).1 && !locks.may_grant());
        assert_eq!(locks.next_drained(), None);
        locks.release(first);
        assert!(locks.may_grant());
        assert_eq!([locks.next_drained(), locks.next_drained()], [Some('2'), None]);
    }

    #[test]
    fn a_claim_grows_only_by_keys_that_nobody_wants() {
        let mut locks = Locks::default();
        let (ticket, _) = locks.claim('1', keys("a"));
        locks.claim('2', keys("ab"));
        assert!(!locks.extend(ticket, &keys("bc")) && !locks.is_held(b"c"));
        assert!(locks.extend(ticket, &keys("ac")) && locks.is_held(b"c"));
    }

    #[test]
    fn random_claims_never_overlap_and_are_all_served() {
        for seed in 0..200 {
            let (mut rng, mut locks) = (fastrand::Rng::with_seed(seed), Locks::default());
            let (mut holders, mut served) = (Vec::<Ticket>::new(), 0);
            for round in 0.. {
                if round < 40 {
                    let names = String::from_iter((0..rng.usize(1..4)).map(|_| rng.char('a'..'f')));
                    let footprint =
                        if rng.u8(..10) == 0 { Footprint::Everything } else { keys(&names) };
                    holders
                        .extend(Some(locks.claim('x', footprint)).filter(|it| it.1).map(|it| it.0));
                } else if holders.is_empty() {
                    break;
                }
                if !holders.is_empty() && rng.bool() {
                    locks.release(holders.swap_remove(rng.usize(..holders.len())));
                    served += 1;
                }
                holders.extend(std::iter::from_fn(|| locks.next_granted()).map(|it| it.0));
                for key in b"abcde".chunks(1) {
                    let covers = |ticket: &&Ticket| locks.footprint(**ticket).unwrap().covers(key);
                    assert!(holders.iter().filter(covers).count() <= 1, "seed {seed}");
                }
            }
            assert!(served == 40 && locks.is_empty(), "seed {seed}");
        }
    }
}
