//! `SCAN` and `KEYS` find every key that is there throughout, and a key expires neither early nor late.

use std::collections::BTreeSet;
use std::time::Duration;

use slotmesh_host::thread::sleep;
use slotmesh_protocol::resp::Value;

use super::Workload;
use crate::system::client::{Client, Outcome, show, strings};
use crate::system::verdict::Kind;

const LASTING_KEYS: usize = 30;
const LIFETIME: Duration = Duration::from_secs(2);
/// How far the clocks of two hosts may differ, by steps and drift, in a run of usual length.
const CLOCK_ERROR: Duration = Duration::from_millis(1500);

pub(super) struct Keyspace;

fn lasting_keys() -> impl Iterator<Item = String> {
    (0..LASTING_KEYS).map(|number| format!("lasting:{number}"))
}

/// `None` if a request failed.
fn scan(client: &mut Client) -> Option<Vec<String>> {
    let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
    loop {
        let Outcome::Replied(page) =
            client.call(&format!("SCAN {cursor} MATCH lasting:* COUNT 10"))
        else {
            return None;
        };
        let [next, keys] = page.as_array().unwrap_or_default() else {
            return Some(vec![show(&page)]);
        };
        found.extend(strings(keys));
        cursor = show(next);
        if cursor == "0" {
            return Some(Vec::from_iter(BTreeSet::from_iter(found)));
        }
        client.think();
    }
}

fn check_listing(client: &mut Client) {
    let (command, found) = match client.rng.bool() {
        true => ("SCAN", scan(client)),
        false => match client.call("KEYS lasting:*") {
            Outcome::Replied(keys) => ("KEYS", Some(strings(&keys))),
            _ => return,
        },
    };
    let Some(mut found) = found else { return };
    found.sort();
    if found != Vec::from_iter(BTreeSet::from_iter(lasting_keys())) {
        client.world.findings.add(Kind::WrongReply, format!("{command} found {found:?}"));
    }
}

fn check_expiry(client: &mut Client) {
    let (kernel, key) = (client.world.kernel, format!("brief:{}", client.rng.u32(..)));
    let began = kernel.true_time();
    if !matches!(
        client.call(&format!("SET {key} 1 PX {}", LIFETIME.as_millis())),
        Outcome::Replied(_)
    ) {
        return;
    }
    let set_by = kernel.true_time();
    let is_gone = client.call(&format!("GET {key}")) == Outcome::Replied(Value::Null);
    if is_gone
        && client.world.setup.is_linearizable()
        && kernel.true_time() + CLOCK_ERROR < began + LIFETIME
    {
        client.world.findings.add(Kind::WrongReply, format!("{key} expired early"));
    }
    sleep((set_by + LIFETIME + CLOCK_ERROR).saturating_sub(kernel.true_time()));
    if matches!(client.call(&format!("GET {key}")), Outcome::Replied(value) if value != Value::Null)
    {
        client.world.findings.add(Kind::WrongReply, format!("{key} did not expire"));
    }
}

impl Workload for Keyspace {
    fn clients(&self) -> usize {
        2
    }

    fn prepare(&self, client: &mut Client) {
        client.insist(&format!("MSET {} 1", Vec::from_iter(lasting_keys()).join(" 1 ")));
    }

    fn run(&self, number: usize, client: &mut Client) {
        while client.think() {
            if number == 0 { check_listing(client) } else { check_expiry(client) }
        }
    }
}
