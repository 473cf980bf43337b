//! Pub/sub: a subscriber gets each message at most once, and every one while nothing fails.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::time::Duration;

use slotmesh_protocol::resp::Value;

use super::Workload;
use crate::system::client::{Client, Outcome, strings};
use crate::system::setup::Harshness;
use crate::system::verdict::Kind;

/// A subscriber that hears nothing for this long looks whether the run is over.
const QUIET: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Messages {
    last_message: Cell<u64>,
    /// Those for which `PUBLISH` counted a subscriber.
    counted: RefCell<BTreeSet<u64>>,
    heard: RefCell<BTreeSet<u64>>,
}

impl Messages {
    fn publish(&self, client: &mut Client) {
        let number = self.last_message.replace(self.last_message.get() + 1);
        if let Outcome::Replied(Value::Integer(1..)) =
            client.call(&format!("PUBLISH news {number}"))
        {
            self.counted.borrow_mut().insert(number);
        }
    }

    /// Returns when the connection breaks, or the run is over.
    fn listen(&self, client: &mut Client) {
        if !matches!(client.call("SUBSCRIBE news"), Outcome::Replied(_)) {
            return;
        }
        client.connected().set_timeout(QUIET);
        loop {
            let message = match client.connected().receive() {
                Ok(message) => message,
                Err(cause)
                    if cause.kind() == ErrorKind::TimedOut && client.world.is_loaded.get() =>
                {
                    continue;
                }
                Err(_) => return,
            };
            let number = strings(&message).last().and_then(|number| number.parse().ok());
            if !number.is_some_and(|number| self.heard.borrow_mut().insert(number)) {
                client
                    .world
                    .findings
                    .add(Kind::PhantomWrite, format!("{:?} was heard twice", strings(&message)));
            }
        }
    }
}

impl Workload for Messages {
    fn clients(&self) -> usize {
        2
    }

    fn run(&self, number: usize, client: &mut Client) {
        while client.think() {
            if number == 0 {
                self.publish(client);
            } else {
                self.listen(client);
                client.disconnect();
            }
        }
    }

    fn check(&self, client: &mut Client) {
        if client.world.setup.harshness == Harshness::Maintenance
            && let Some(number) = self.counted.borrow().difference(&self.heard.borrow()).next()
        {
            client
                .world
                .findings
                .add(Kind::LostWrite, format!("message {number} was counted and never heard"));
        }
    }
}
