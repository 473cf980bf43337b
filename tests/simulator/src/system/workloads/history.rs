//! Checks that a history of list appends is strictly serializable.
//!
//! Every appended number is unique and nothing is removed, so a list's final contents give the order of
//! its writes, and the length that a read or an append returned gives its place among them. Those
//! orders, each client's own order and real time are the edges of a graph of operations. The history
//! has one order that explains it exactly if the graph has no cycle. (Elle works this way.)

use std::collections::BTreeMap;
use std::time::Duration;

use crate::system::verdict::Kind;

/// One command on one list.
#[derive(Clone, Copy, Debug)]
pub(super) struct Access {
    pub(super) list: usize,
    pub(super) appends: Option<u64>,
    /// The list's length after it, if the client was told.
    pub(super) length: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// At this true time.
    Replied(Duration),
    Refused,
    Unknown,
}

/// A command, transaction or script, which must be one atomic step.
#[derive(Clone, Debug)]
pub(super) struct Operation {
    pub(super) accesses: Vec<Access>,
    pub(super) began: Duration,
    pub(super) ending: Ending,
    /// The operations before it in its pipeline that it must not pass.
    pub(super) follows: Vec<usize>,
}

impl Operation {
    pub(super) fn new(began: Duration, accesses: Vec<Access>) -> Operation {
        Operation { accesses, began, ending: Ending::Unknown, follows: Vec::new() }
    }

    fn replied_at(&self) -> Option<Duration> {
        if let Ending::Replied(at) = self.ending { Some(at) } else { None }
    }
}

pub(super) struct History {
    pub(super) operations: Vec<Operation>,
    /// The final contents.
    pub(super) lists: Vec<Vec<u64>>,
}

impl History {
    /// With `is_durable`, no acknowledged write may be missing. With `has_fresh_reads`, reads count.
    pub(super) fn judge(&self, is_durable: bool, has_fresh_reads: bool) -> Vec<(Kind, String)> {
        let (mut findings, mut places) = (Vec::new(), BTreeMap::new());
        for (index, number) in self.lists.iter().flat_map(|list| list.iter().enumerate()) {
            if places.insert(*number, index + 1).is_some() {
                findings.push((Kind::PhantomWrite, format!("{number} was appended twice")));
            }
        }
        for operation in &self.operations {
            let kind = Self::fault_of(operation, &places, is_durable);
            findings.extend(kind.map(|kind| (kind, format!("{operation:?}"))));
        }
        // The parts of a torn operation need not fit into any order.
        if findings.is_empty()
            && is_durable
            && let Some(cycle) = self.cycle(has_fresh_reads)
        {
            let operations =
                Vec::from_iter(cycle.iter().filter_map(|index| self.operations.get(*index)));
            findings.push((
                Kind::NotSerializable,
                format!("each must precede the next: {operations:?}"),
            ));
        }
        findings
    }

    /// `places` has the length that each surviving number gave its list.
    fn fault_of(
        operation: &Operation,
        places: &BTreeMap<u64, usize>,
        is_durable: bool,
    ) -> Option<Kind> {
        let appends =
            operation.accesses.iter().filter_map(|it| Some((places.get(&it.appends?), it.length)));
        let (kept, lost): (Vec<_>, Vec<_>) = appends.partition(|(place, _)| place.is_some());
        let must_stay = is_durable && operation.replied_at().is_some();
        if operation.ending == Ending::Refused && !kept.is_empty() {
            Some(Kind::PhantomWrite)
        } else if must_stay && !lost.is_empty() {
            Some(Kind::LostWrite)
        } else if !kept.is_empty() && !lost.is_empty() {
            Some(Kind::TornCommit)
        } else if kept.iter().any(|(place, length)| length.is_some() && place.copied() != *length) {
            Some(Kind::WrongReply)
        } else {
            None
        }
    }

    fn cycle(&self, has_fresh_reads: bool) -> Option<Vec<usize>> {
        let count = self.operations.len();
        // After the operations comes a vertex for each reply, in the order of time.
        let mut edges = vec![Vec::new(); 2 * count];
        let mut link = |from: usize, to: usize| edges[from].extend((from != to).then_some(to));
        let accesses = || {
            self.operations
                .iter()
                .enumerate()
                .flat_map(|(index, it)| it.accesses.iter().map(move |it| (index, it)))
        };
        let writers =
            BTreeMap::from_iter(accesses().filter_map(|(index, it)| Some((it.appends?, index))));
        let writer = |list: usize, index: usize| writers.get(self.lists[list].get(index)?).copied();
        for (list, numbers) in self.lists.iter().enumerate() {
            let pairs = (1..numbers.len())
                .filter_map(|index| writer(list, index - 1).zip(writer(list, index)));
            pairs.for_each(|(earlier, later)| link(earlier, later));
        }
        let has_run = |index: usize| self.operations[index].replied_at().is_some();
        for (reader, access) in accesses()
            .filter(|(index, it)| has_fresh_reads && has_run(*index) && it.appends.is_none())
        {
            let Some(length) = access.length else { continue };
            if length > self.lists[access.list].len() {
                return Some(vec![reader]);
            }
            let last_seen = length.checked_sub(1).and_then(|last| writer(access.list, last));
            last_seen.into_iter().for_each(|writer| link(writer, reader));
            writer(access.list, length).into_iter().for_each(|writer| link(reader, writer));
        }
        let mut replies = Vec::from_iter(
            self.operations
                .iter()
                .zip(0..)
                .filter_map(|(it, index)| Some((it.replied_at()?, index))),
        );
        replies.sort_unstable();
        for (rank, (_, operation)) in replies.iter().enumerate() {
            link(*operation, count + rank);
            link(count + rank.saturating_sub(1), count + rank);
        }
        for (index, operation) in self.operations.iter().enumerate() {
            let replied_before = replies.partition_point(|(at, _)| *at < operation.began);
            replied_before.checked_sub(1).into_iter().for_each(|rank| link(count + rank, index));
            operation
                .follows
                .iter()
                .filter(|it| has_run(**it))
                .for_each(|earlier| link(*earlier, index));
        }
        find_cycle(&edges)
    }
}

/// The vertices of some cycle, in order.
fn find_cycle(edges: &[Vec<usize>]) -> Option<Vec<usize>> {
    let (mut next_edge, mut is_on_path) = (vec![0; edges.len()], vec![false; edges.len()]);
    for start in 0..edges.len() {
        let mut path = vec![start];
        while let Some(&vertex) = path.last() {
            is_on_path[vertex] = true;
            match edges[vertex].get(next_edge[vertex]) {
                Some(next) if is_on_path[*next] => {
                    return Some(path.into_iter().skip_while(|vertex| vertex != next).collect());
                }
                Some(next) => {
                    next_edge[vertex] += 1;
                    path.push(*next);
                }
                None => {
                    is_on_path[vertex] = false;
                    path.pop();
                }
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each access is a list, the number appended or 0 for a read, and the length returned.
    fn replied(seconds: (u64, u64), accesses: &[(usize, u64, usize)]) -> Operation {
        let access = |&(list, number, length)| Access {
            list,
            appends: Some(number).filter(|it| *it > 0),
            length: Some(length),
        };
        let operation =
            Operation::new(Duration::from_secs(seconds.0), accesses.iter().map(access).collect());
        Operation { ending: Ending::Replied(Duration::from_secs(seconds.1)), ..operation }
    }

    fn kinds(operations: Vec<Operation>, lists: [&[u64]; 2]) -> Vec<Kind> {
        let history = History { operations, lists: lists.map(<[u64]>::to_vec).into() };
        history.judge(true, true).into_iter().map(|(kind, _)| kind).collect()
    }

    #[test]
    fn a_read_may_miss_a_write_only_while_they_overlap() {
        let history = |read| vec![replied((1, 3), &[(0, 7, 1)]), replied(read, &[(0, 0, 0)])];
        assert_eq!(kinds(history((2, 4)), [&[7], &[]]), []);
        assert_eq!(kinds(history((4, 5)), [&[7], &[]]), [Kind::NotSerializable]);
    }

    #[test]
    fn half_of_a_transaction_is_neither_seen_nor_kept() {
        let both = replied((1, 9), &[(0, 7, 1), (1, 8, 1)]);
        let half_seen = replied((1, 9), &[(0, 0, 1), (1, 0, 0)]);
        assert_eq!(kinds(vec![both.clone(), half_seen], [&[7], &[8]]), [Kind::NotSerializable]);
        assert_eq!(kinds(vec![both.clone()], [&[7], &[]]), [Kind::LostWrite]);
        let in_doubt = Operation { ending: Ending::Unknown, ..both };
        assert_eq!(kinds(vec![in_doubt.clone()], [&[7], &[]]), [Kind::TornCommit]);
        assert_eq!(kinds(vec![in_doubt], [&[], &[]]), []);
    }

    #[test]
    fn a_write_happens_once_and_a_refused_one_never() {
        let write = replied((1, 2), &[(0, 7, 2)]);
        assert_eq!(kinds(vec![write.clone()], [&[7, 7], &[]]), [Kind::PhantomWrite]);
        assert_eq!(
            kinds(vec![Operation { ending: Ending::Refused, ..write }], [&[7], &[]]),
            [Kind::PhantomWrite]
        );
    }

    #[test]
    fn a_pipeline_keeps_its_order() {
        let second = Operation { follows: vec![0], ..replied((1, 2), &[(0, 8, 1)]) };
        assert_eq!(
            kinds(vec![replied((1, 2), &[(0, 7, 2)]), second], [&[8, 7], &[]]),
            [Kind::NotSerializable]
        );
    }
}
