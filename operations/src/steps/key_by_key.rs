//! Moves slots as Redis does: one at a time, with `CLUSTER SETSLOT` and `MIGRATE`.

use std::time::{Duration, Instant};

use slotmesh_protocol::resp::Value;
use slotmesh_protocol::slot::Slot;

use super::Run;
use crate::control::{PATIENCE, Wait};
use crate::copies::shard_entry;
use crate::member::{Info, Member, field};
use crate::{Error, Peer, SlotMove, Slots};

/// Keys in one `MIGRATE`, during which a stock source serves nobody.
const BATCH_KEYS: &str = "100";

/// A cancelled move stops between two slots.
pub(super) async fn run(run: &Run<'_>, step: &SlotMove) -> Result<(), Error> {
    let (mut source, mut target) = (run.connect(&step.from).await?, run.connect(&step.to).await?);
    // A master that has just started or joined refuses keys for a few seconds.
    let wait = Wait::up_to(PATIENCE);
    for member in [&mut source, &mut target] {
        while member.info().await?.text("cluster_state") != "ok" {
            run.pause(&wait, 0.0, format!("{} says that the cluster is down", member.address()))
                .await?;
        }
    }
    let slots = step.slots.without(&target.topology().await?.1.slots);
    let mut courier = Courier::new(run, &step.to, step.bytes / step.keys.max(1));
    // Clients use the source's key for as long as it has one, so a copy on the target is stale.
    courier.replaces = true;
    for (index, slot) in slots.iter().enumerate() {
        run.control.check()?;
        let part = (courier.keys as f64 + index as f64) / (step.keys as f64 + slots.len() as f64);
        run.report(part, &format!("slot {slot}"));
        set_slot(&mut target, slot, &["IMPORTING", step.from.id.as_str()]).await?;
        set_slot(&mut source, slot, &["MIGRATING", step.to.id.as_str()]).await?;
        courier.empty(&mut source, slot).await?;
        // The target goes first, so that the slot has an owner wherever this is interrupted.
        set_slot(&mut target, slot, &["NODE", step.to.id.as_str()]).await?;
        let told = set_slot(&mut source, slot, &["NODE", step.to.id.as_str()]).await;
        // A source that hears of losing its last slot may have become a replica already.
        if told.is_err() && source.topology().await?.1.is_master() {
            return told;
        }
    }
    Ok(())
}

pub(super) async fn close(
    run: &Run<'_>,
    slots: &Slots,
    node: &Peer,
    owner: &Peer,
) -> Result<(), Error> {
    let (mut member, mut courier) = (run.connect(node).await?, Courier::new(run, owner, 0));
    for slot in slots.iter() {
        run.control.check()?;
        if node != owner {
            // Only in this state does a node run `MIGRATE` on a slot that it does not own.
            set_slot(&mut member, slot, &["IMPORTING", owner.id.as_str()]).await?;
            courier.empty(&mut member, slot).await?;
        }
        set_slot(&mut member, slot, &["STABLE"]).await?;
    }
    Ok(())
}

async fn set_slot(member: &mut Member, slot: Slot, state: &[&str]) -> Result<(), Error> {
    member.run(&[&["CLUSTER", "SETSLOT", &slot.to_string()], state].concat()).await?;
    Ok(())
}

/// Sends keys to one node.
struct Courier<'a> {
    run: &'a Run<'a>,
    to: &'a Peer,
    /// A connection to it, once a key is to be sent.
    witness: Option<Member>,
    /// Its port as `MIGRATE` must name it, once that is known.
    port: Option<u16>,
    replaces: bool,
    /// An estimate, for the limit on the rate.
    key_bytes: u64,
    keys: u64,
    started: Instant,
}

impl<'a> Courier<'a> {
    fn new(run: &'a Run<'a>, to: &'a Peer, key_bytes: u64) -> Self {
        Courier {
            run,
            to,
            witness: None,
            port: None,
            replaces: false,
            key_bytes,
            keys: 0,
            started: Instant::now(),
        }
    }

    /// Goes over the databases until a whole pass finds no key of the slot.
    async fn empty(&mut self, source: &mut Member, slot: Slot) -> Result<(), Error> {
        loop {
            let before = self.keys;
            for db in Info::parse(&source.run(&["INFO", "keyspace"]).await?).databases() {
                source.select(db).await?;
                let list = ["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), BATCH_KEYS];
                if let Some(keys @ [_, ..]) = source.query(&list).await?.as_array() {
                    self.send(source, db, keys).await?;
                }
            }
            if self.keys == before {
                return Ok(());
            }
        }
    }

    /// `MIGRATE` speaks TLS by the source's `tls-cluster`, which need not be how the nodes are reached.
    async fn port_for(&self, source: &mut Member) -> Result<u16, Error> {
        let setting = source.setting("tls-cluster").await?;
        let name = match (setting.as_deref(), &self.run.access.tls) {
            (Some("yes"), None) => "tls-port",
            (Some("no"), Some(_)) => "port",
            _ => return Ok(self.to.address.port),
        };
        let target = shard_entry(source, self.to.id).await?;
        let port = target.and_then(|node| field(&node, name)?.as_integer()?.try_into().ok());
        Ok(port.ok_or_else(|| source.error(format!("it knows no {name} of {}", self.to.address)))?)
    }

    /// `MIGRATE` gives the keys to whatever has the address, and cannot be told an ID. An answer on
    /// a connection that the target has kept open shows that it still has the address.
    async fn confirm_target(&mut self) -> Result<(), Error> {
        if let Some(witness) = &mut self.witness
            && witness.confirm(self.to.id).await.is_ok()
        {
            return Ok(());
        }
        self.witness = Some(self.run.connect(self.to).await?);
        Ok(())
    }

    async fn send(&mut self, source: &mut Member, db: u32, keys: &[Value]) -> Result<(), Error> {
        let (access, address) = (self.run.access, &self.to.address);
        let port = match self.port {
            Some(port) => port,
            None => *self.port.insert(self.port_for(source).await?),
        };
        let numbers = [port.into(), db.into(), access.timeout.as_millis() * 2 / 3];
        let [port, db, timeout_ms] = numbers.map(|number: u128| number.to_string());
        let mut words = vec!["MIGRATE", &address.host, &port, "", &db, &timeout_ms];
        words.extend(self.replaces.then_some("REPLACE"));
        if let Some(credentials) = access.credentials() {
            words.push(if access.user.is_some() { "AUTH2" } else { "AUTH" });
            words.extend(credentials);
        }
        words.push("KEYS");
        let mut words = Vec::from_iter(words.into_iter().map(str::as_bytes));
        words.extend(keys.iter().filter_map(Value::as_bytes));
        self.confirm_target().await?;
        source.query(&words).await?;
        self.keys += keys.len() as u64;
        if let Some(rate) = self.run.plan.rate.filter(|&rate| rate > 0) {
            let due = Duration::from_millis(
                self.keys.saturating_mul(self.key_bytes).saturating_mul(1000) / rate,
            );
            self.run.control.sleep(due.saturating_sub(self.started.elapsed())).await;
        }
        Ok(())
    }
}
