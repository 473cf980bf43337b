//! A checker of linearizability, over a small model of Redis.
//!
//! It searches for an order of the operations that respects real time and in which the model gives
//! every recorded reply, remembering the dead ends (Wing and Gong's method, with Lowe's cache).

use std::collections::{BTreeMap, HashSet, VecDeque};

/// One command, or the commands of one transaction.
#[derive(Debug)]
pub struct Operation {
    pub commands: Vec<String>,
    pub reply: String,
    /// Readings of one counter, before it was sent and after it was answered.
    pub start: u64,
    pub end: u64,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Model {
    strings: BTreeMap<String, i64>,
    lists: BTreeMap<String, VecDeque<String>>,
}

const NIL: &str = "(nil)";

impl Model {
    fn run_all(&mut self, commands: &[String]) -> String {
        match commands {
            [only] => self.run(only),
            _ => list(commands.iter().map(|command| self.run(command))),
        }
    }

    fn run(&mut self, command: &str) -> String {
        let words = Vec::from_iter(command.split(' '));
        let get = |key: &&str| self.strings.get(*key).map_or(NIL.into(), i64::to_string);
        match words[..] {
            ["GET", key] => get(&key),
            ["MGET", ..] => list(words[1..].iter().map(get)),
            ["SET" | "MSET", ..] => {
                self.strings
                    .extend(words[1..].chunks(2).map(|it| (it[0].into(), it[1].parse().unwrap())));
                "OK".into()
            }
            ["INCR", key] => {
                let value = self.strings.entry(key.into()).or_default();
                *value += 1;
                value.to_string()
            }
            ["DEL", ..] => {
                words[1..].iter().filter_map(|key| self.strings.remove(*key)).count().to_string()
            }
            ["RENAME", from, to] => match self.strings.remove(from) {
                Some(value) => self.run(&format!("SET {to} {value}")),
                None => "-ERR no such key".into(),
            },
            ["RPUSH", key, item] => {
                let items = self.lists.entry(key.into()).or_default();
                items.push_back(item.into());
                items.len().to_string()
            }
            ["LPOP", key] => self.pop(key).unwrap_or(NIL.into()),
            ["LMOVE", from, to, "LEFT", "RIGHT"] => {
                let item = self.pop(from);
                item.inspect(|item| drop(self.run(&format!("RPUSH {to} {item}"))))
                    .unwrap_or(NIL.into())
            }
            _ => panic!("the model lacks {command}"),
        }
    }

    fn pop(&mut self, key: &str) -> Option<String> {
        self.lists.get_mut(key)?.pop_front()
    }
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(", "))
}

/// `clients` holds each client's operations in the order sent, which is binding too.
pub fn is_linearizable(clients: &[Vec<Operation>]) -> bool {
    let mut stack = vec![(vec![0; clients.len()], Model::default())];
    let mut seen = HashSet::new();
    while let Some((done, model)) = stack.pop() {
        let next = || {
            clients
                .iter()
                .zip(&done)
                .enumerate()
                .filter_map(|(n, (ops, at))| Some((n, ops.get(*at)?)))
        };
        let Some(first_end) = next().map(|(_, operation)| operation.end).min() else { return true };
        for (client, operation) in next().filter(|(_, operation)| operation.start < first_end) {
            let (mut done, mut model) = (done.clone(), model.clone());
            done[client] += 1;
            if model.run_all(&operation.commands) == operation.reply
                && seen.insert((done.clone(), model.clone()))
            {
                stack.push((done, model));
            }
        }
    }
    false
}

fn at(start: u64, end: u64, command: &str, reply: &str) -> Operation {
    Operation { commands: vec![command.into()], reply: reply.into(), start, end }
}

#[test]
fn a_read_during_a_write_may_see_all_of_it_or_none_but_not_half() {
    let history = |seen| [vec![at(0, 3, "MSET a 1 b 1", "OK")], vec![at(1, 2, "MGET a b", seen)]];
    assert!(is_linearizable(&history("[1, 1]")));
    assert!(is_linearizable(&history("[(nil), (nil)]")));
    assert!(!is_linearizable(&history("[1, (nil)]")));
}

#[test]
fn a_stale_read_and_a_doubled_write_are_rejected() {
    assert!(!is_linearizable(&[vec![at(0, 1, "SET a 1", "OK")], vec![at(2, 3, "GET a", NIL)]]));
    assert!(!is_linearizable(&[vec![at(0, 1, "INCR a", "1"), at(2, 3, "GET a", "2")]]));
}
