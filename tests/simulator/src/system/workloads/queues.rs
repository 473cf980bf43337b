//! Job queues: a producer pushes unique jobs, and workers block on queues of several shards.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use slotmesh_protocol::resp::Value;

use super::Workload;
use crate::system::client::{Client, Outcome, show, strings};
use crate::system::setup::Harshness;
use crate::system::verdict::Kind;

const QUEUES: [&str; 3] = ["{a}jobs", "{b}jobs", "{c}jobs"];

#[derive(Default)]
pub(super) struct Queues {
    last_job: Cell<u64>,
    acknowledged: RefCell<BTreeSet<String>>,
    refused: RefCell<BTreeSet<String>>,
    taken: RefCell<Vec<String>>,
}

impl Queues {
    fn produce(&self, client: &mut Client) {
        let job = self.last_job.replace(self.last_job.get() + 1).to_string();
        let queue = QUEUES[client.rng.usize(..QUEUES.len())];
        match client.call(&format!("RPUSH {queue} {job}")) {
            Outcome::Replied(_) => drop(self.acknowledged.borrow_mut().insert(job)),
            Outcome::Refused => drop(self.refused.borrow_mut().insert(job)),
            Outcome::Unknown => {}
        }
    }

    fn consume(&self, client: &mut Client) {
        let queues = QUEUES[client.rng.usize(..QUEUES.len())..].join(" ");
        match client.call(&format!("BLPOP {queues} 0.3")) {
            Outcome::Replied(Value::Array(pair)) => {
                self.taken.borrow_mut().extend(pair.last().map(show))
            }
            Outcome::Replied(Value::NullArray) | Outcome::Refused | Outcome::Unknown => {}
            Outcome::Replied(other) => {
                client.world.findings.add(Kind::WrongReply, format!("BLPOP gave {}", show(&other)))
            }
        }
    }
}

impl Workload for Queues {
    fn clients(&self) -> usize {
        3
    }

    fn run(&self, number: usize, client: &mut Client) {
        while client.think() {
            if number == 0 { self.produce(client) } else { self.consume(client) }
        }
    }

    fn check(&self, client: &mut Client) {
        let mut jobs = self.taken.take();
        jobs.extend(
            QUEUES
                .iter()
                .flat_map(|queue| strings(&client.insist(&format!("LRANGE {queue} 0 -1")))),
        );
        let (setup, findings, mut seen) =
            (client.world.setup, &client.world.findings, BTreeSet::new());
        for job in jobs {
            if self.refused.borrow().contains(&job) {
                findings
                    .add(Kind::PhantomWrite, format!("job {job} was refused, and yet is there"));
            } else if !seen.insert(job.clone()) && setup.is_durable() {
                findings.add(Kind::PhantomWrite, format!("job {job} was taken twice"));
            }
        }
        // A pop whose reply is lost with its connection takes the job with it, as on one Redis.
        if setup.harshness == Harshness::Maintenance
            && let Some(job) = self.acknowledged.borrow().difference(&seen).next()
        {
            findings.add(Kind::LostWrite, format!("job {job} is gone"));
        }
    }
}
