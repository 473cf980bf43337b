//! Appends unique numbers to a few lists and reads their lengths: in single commands, pipelines,
//! transactions, watched transactions and scripts. [`history`](super::history) judges the outcome.

use std::cell::{Cell, RefCell};

use slotmesh_protocol::resp::Value;

use super::Workload;
use super::history::{Access, Ending, History, Operation};
use crate::system::client::{Client, Outcome, show, strings};
use crate::system::verdict::Kind;

const LISTS: usize = 6;
/// Only its first key is declared, so it reaches for the others as it runs.
const SCRIPT: &str = "local lengths = {} for i = 1, #ARGV, 2 do lengths[#lengths + 1] = \
    ARGV[i + 1] == '' and redis.call('LLEN', ARGV[i]) or redis.call('RPUSH', ARGV[i], ARGV[i + 1]) end \
    return lengths";

#[derive(Default)]
pub(super) struct Appends {
    operations: RefCell<Vec<Operation>>,
    last_number: Cell<u64>,
}

fn name(list: usize) -> String {
    format!("list:{list}")
}

fn command(access: &Access) -> String {
    match access.appends {
        Some(number) => format!("RPUSH {} {number}", name(access.list)),
        None => format!("LLEN {}", name(access.list)),
    }
}

impl Appends {
    fn access(&self, list: usize, is_append: bool) -> Access {
        self.last_number.set(self.last_number.get() + 1);
        Access { list, appends: is_append.then(|| self.last_number.get()), length: None }
    }

    fn record(&self, client: &Client, mut operation: Operation, outcome: Outcome) {
        operation.ending = match outcome {
            Outcome::Refused | Outcome::Replied(Value::NullArray) => Ending::Refused,
            Outcome::Unknown => Ending::Unknown,
            Outcome::Replied(reply) => {
                let lengths = reply.as_array().unwrap_or(std::slice::from_ref(&reply));
                let unanswered =
                    operation.accesses.iter_mut().filter(|access| access.length.is_none());
                for (access, length) in unanswered.zip(lengths) {
                    access.length = length.as_integer().map(|length| length as usize);
                }
                if operation.accesses.iter().any(|access| access.length.is_none()) {
                    let detail = format!("{:?} gave {}", operation.accesses, show(&reply));
                    client.world.findings.add(Kind::WrongReply, detail);
                }
                Ending::Replied(client.world.kernel.true_time())
            }
        };
        self.operations.borrow_mut().push(operation);
    }

    fn pipeline(&self, client: &mut Client, accesses: Vec<Access>) {
        let began = client.world.kernel.true_time();
        let outcomes = client.pipeline(&Vec::from_iter(accesses.iter().map(command)));
        let first = self.operations.borrow().len();
        for (index, (access, outcome)) in accesses.iter().zip(outcomes).enumerate() {
            let is_ordered = |earlier: &usize| {
                client.world.setup.strict || accesses[*earlier].list == access.list
            };
            let follows = (0..index).filter(is_ordered).map(|earlier| first + earlier).collect();
            self.record(
                client,
                Operation { follows, ..Operation::new(began, vec![*access]) },
                outcome,
            );
        }
    }

    /// Reads a list under `WATCH`. That read is part of the transaction, if it runs.
    fn watched(&self, client: &mut Client, accesses: Vec<Access>) {
        let (began, watched) =
            (client.world.kernel.true_time(), self.access(client.rng.usize(..LISTS), false));
        let replies =
            client.pipeline(&[format!("WATCH {}", name(watched.list)), command(&watched)]);
        let [Outcome::Replied(Value::Status(_)), Outcome::Replied(Value::Integer(length))] =
            replies[..]
        else {
            return client.disconnect();
        };
        let outcome = client.transact(&Vec::from_iter(accesses.iter().map(command)));
        if !matches!(outcome, Outcome::Replied(_)) {
            client.disconnect();
        }
        let read = Access { length: Some(length as usize), ..watched };
        self.record(client, Operation::new(began, [vec![read], accesses].concat()), outcome);
    }
}

impl Workload for Appends {
    fn clients(&self) -> usize {
        4
    }

    fn run(&self, _: usize, client: &mut Client) {
        while client.think() {
            let count = client.rng.usize(1..=4);
            let draw = |_| self.access(client.rng.usize(..LISTS), client.rng.u8(..3) > 0);
            let accesses = Vec::from_iter((0..count).map(draw));
            let began = client.world.kernel.true_time();
            let outcome = match client.rng.u8(..5) {
                0 | 1 => {
                    self.pipeline(client, accesses);
                    continue;
                }
                2 => {
                    self.watched(client, accesses);
                    continue;
                }
                3 => client.transact(&Vec::from_iter(accesses.iter().map(command))),
                _ => {
                    let pair = |it: &Access| {
                        format!(
                            " {} '{}'",
                            name(it.list),
                            it.appends.map(|it| it.to_string()).unwrap_or_default()
                        )
                    };
                    let pairs: String = accesses.iter().map(pair).collect();
                    client.call(&format!("EVAL \"{SCRIPT}\" 1 {}{pairs}", name(accesses[0].list)))
                }
            };
            self.record(client, Operation::new(began, accesses), outcome);
        }
    }

    fn check(&self, client: &mut Client) {
        let read = |list| {
            let numbers = strings(&client.insist(&format!("LRANGE {} 0 -1", name(list))));
            numbers.iter().filter_map(|number| number.parse().ok()).collect()
        };
        let history =
            History { operations: self.operations.take(), lists: (0..LISTS).map(read).collect() };
        let setup = client.world.setup;
        for (kind, detail) in history.judge(setup.is_durable(), setup.is_linearizable()) {
            client.world.findings.add(kind, detail);
        }
    }
}
