//! `MIGRATE`. Its keys are frozen while a thread delivers them, and the node goes on with the rest.

use std::net::IpAddr;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use slotmesh_commands::{Args, CommandResult, Error, Event, ExpiredKeys, Scope};
use slotmesh_host::thread;
use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, Reply};
use slotmesh_protocol::slot::Slot;
use slotmesh_protocol::topology::NodeId;
use slotmesh_store::Key;

use super::courier::{Cargo, Order, Receipt};
use super::freeze;
use crate::clients::{self, ClientId, Suspension};
use crate::dispatch::Call;
use crate::node::Node;
use crate::{cluster, effects, replication};

const DEFAULT_TIMEOUT_MS: u64 = 1000;
const MAX_TIMEOUT_MS: u64 = 24 * 3600 * 1000;
const MAX_ERRANDS: usize = 64;
const MAX_KEPT_CONNECTIONS: usize = 64;
const KEPT_FOR: Duration = Duration::from_secs(10);

type Address = (String, u16);

#[derive(Default)]
pub(super) struct Errands {
    running: Vec<Errand>,
    /// Idle connections, the oldest first.
    kept: Vec<(Address, BlockingConnection, Instant)>,
}

impl Errands {
    pub(super) fn connection_count(&self) -> usize {
        self.running.len() + self.kept.len()
    }
}

struct Errand {
    client: ClientId,
    address: Address,
    keys: Vec<Vec<u8>>,
    copies: bool,
    receipt: Receiver<Receipt>,
}

struct Options<'a> {
    copies: bool,
    replaces: bool,
    login: Vec<Vec<u8>>,
    keys: Argv<'a>,
}

impl<'a> Options<'a> {
    fn parse(key: Argv<'a>, args: &mut Args<'a>) -> CommandResult<Self> {
        let mut options = Options { copies: false, replaces: false, login: Vec::new(), keys: key };
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"COPY" => options.copies = true,
                b"REPLACE" => options.replaces = true,
                b"AUTH" => options.login = args.take(1)?.iter().map(<[u8]>::to_vec).collect(),
                b"AUTH2" => options.login = args.take(2)?.iter().map(<[u8]>::to_vec).collect(),
                b"KEYS" if key[0].is_empty() => options.keys = args.rest(),
                b"KEYS" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

/// `MIGRATE host port key db timeout [COPY] [REPLACE] [AUTH password] [AUTH2 user password] [KEYS key...]`
pub(super) fn migrate(node: &mut Node, call: &mut Call) -> CommandResult {
    let (host, port, key) = (call.args.bytes()?, call.args.bytes()?, call.args.take(1)?);
    let (mut numbers, _) = (call.args, call.args.take(2)?);
    let Options { copies, replaces, login, keys } = Options::parse(key, &mut call.args)?;
    let (to_db, timeout_ms) = (numbers.integer()?, numbers.integer()?);
    let cargo = load(node, keys, call.caller.db, to_db);
    if cargo.is_empty() {
        call.reply.status("NOKEY");
        return Ok(());
    }
    // Nothing listens on port 0, so a malformed one fails as it does in Redis.
    let port = parse_i64(port).and_then(|port| port.try_into().ok()).unwrap_or(0);
    let timeout_ms = u64::try_from(timeout_ms).ok().filter(|ms| *ms > 0);
    let address = (String::from_utf8_lossy(host).into(), port);
    let order = Order {
        node: expected_node(node, &cargo, &address),
        address,
        timeout: Duration::from_millis(
            timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS).min(MAX_TIMEOUT_MS),
        ),
        tls: crate::net::tls::for_cluster(node),
        login,
        replaces,
        is_asking: node.cluster.is_some(),
        cargo,
    };
    if call.caller.may_wait() {
        return send_off(node, call, order, copies);
    }
    // A transaction or a script is one step, so here the node waits as Redis does.
    let receipt = order.deliver(take_connection(node, &order.address));
    conclude(node, order.address, receipt, copies).map(|()| call.reply.ok())
}

/// The node that the keys' slot is migrating to, unless `address` is clearly not that node's.
fn expected_node(node: &Node, cargo: &[Cargo], (host, port): &Address) -> Option<NodeId> {
    let view = cluster::view(node)?;
    let target = cargo.iter().find_map(|it| view.migrating_to(Slot::of(it.entry.key())))?;
    let is_elsewhere = target.address().is_some_and(|known| {
        known.port() != *port || host.parse::<IpAddr>().is_ok_and(|ip| ip != known.ip())
    });
    (!is_elsewhere).then_some(target.id)
}

/// The live keys among those named.
///
/// Redis's tools know only database 0, and would leave the others' keys behind to be deleted. So in
/// a slot that is open, a name that database 0 lacks stands for that key in every other database.
fn load(node: &Node, keys: Argv, db: usize, to_db: i64) -> Vec<Cargo> {
    let (keyspace, now_ms) = (node.data.keyspace(), node.clock.unix_ms());
    let find = |key: Key, from_db: usize, to_db: i64| {
        let entry = keyspace.get(from_db, key)?;
        let ttl_ms =
            entry.expires_at_ms().map_or(Some(0), |at| Some(at.checked_sub(now_ms)?.max(1)))?;
        Some(Cargo { from_db, to_db, entry: entry.clone(), ttl_ms })
    };
    let is_open = |slot: Slot| {
        cluster::view(node)
            .is_some_and(|it| it.migrating_to(slot).or(it.importing_from(slot)).is_some())
    };
    let mut cargo = Vec::new();
    for key in keys.iter().map(Key::new) {
        match find(key, db, to_db) {
            None if (db, to_db) == (0, 0) && is_open(key.slot()) => {
                cargo.extend((1..keyspace.databases()).filter_map(|db| find(key, db, db as i64)));
            }
            found => cargo.extend(found),
        }
    }
    cargo.sort_by_key(|cargo| cargo.to_db);
    cargo
}

fn send_off(node: &mut Node, call: &mut Call, order: Order, copies: bool) -> CommandResult {
    if node.migration.errands.running.len() == MAX_ERRANDS {
        return Err(Error::new("TRYAGAIN Too many MIGRATE commands are running"));
    }
    let keys = Vec::from_iter(order.cargo.iter().map(|cargo| cargo.entry.key().to_vec()));
    let (address, (outbox, receipt)) = (order.address.clone(), mpsc::channel());
    let (connection, waker) = (take_connection(node, &address), node.net.waker());
    let work = move || {
        // Nobody listens once the node has stopped.
        let _ = outbox.send(order.deliver(connection));
        let _ = waker.wake();
    };
    thread::spawn("migrate", work)
        .map_err(|cause| Error::text(format!("ERR MIGRATE cannot start a thread: {cause}")))?;
    node.migration.freeze.keys.extend(keys.iter().cloned());
    let client = clients::suspend(node, call.caller, Suspension::Work, None);
    node.migration.errands.running.push(Errand { client, address, keys, copies, receipt });
    Ok(())
}

fn take_connection(node: &mut Node, address: &Address) -> Option<BlockingConnection> {
    let kept = &mut node.migration.errands.kept;
    kept.iter().rposition(|(other, ..)| other == address).map(|index| kept.remove(index).1)
}

/// Deletes the keys that have arrived.
fn conclude(node: &mut Node, address: Address, receipt: Receipt, copies: bool) -> CommandResult {
    let kept = &mut node.migration.errands.kept;
    if let Some(connection) = receipt.connection.filter(|_| kept.len() < MAX_KEPT_CONNECTIONS) {
        kept.push((address, connection, node.clock.now()));
    }
    if !copies && replication::is_replica(node) && node.settings.replica_read_only {
        return Err(Error::new("READONLY You can't write against a read only replica."));
    }
    for (db, key) in receipt.delivered.iter().filter(|_| !copies) {
        let scope = Scope { expired: ExpiredKeys::Keep, ..node.scope(*db) };
        let mut db = node.data.db(scope);
        if db.delete(key, Event::DEL) {
            db.replicate_as(&[b"DEL", key]);
        }
    }
    receipt.error.map_or(Ok(()), |error| Err(Error::text(error)))
}

#[inline]
pub(super) fn turn(node: &mut Node) {
    let (errands, now) = (&mut node.migration.errands, node.clock.now());
    errands.kept.retain(|(.., since)| now - *since < KEPT_FOR);
    // A failover needs an offset that stands still.
    if errands.running.is_empty() || node.pause.holds_writes() {
        return;
    }
    for errand in std::mem::take(&mut errands.running) {
        match errand.receipt.try_recv() {
            Ok(receipt) => finish(node, errand, receipt),
            Err(TryRecvError::Empty) => node.migration.errands.running.push(errand),
            Err(TryRecvError::Disconnected) => {
                let error = Some("ERR The thread of MIGRATE has died".into());
                finish(node, errand, Receipt { error, ..Receipt::default() });
            }
        }
    }
}

fn finish(node: &mut Node, errand: Errand, receipt: Receipt) {
    let changes_before = node.data.changes();
    let outcome = conclude(node, errand.address, receipt, errand.copies);
    let has_written = node.data.changes() != changes_before;
    effects::pass_on_own(node);
    for key in &errand.keys {
        node.migration.freeze.keys.remove(key);
    }
    freeze::thaw(node);
    clients::resume_after(node, errand.client, has_written, |reply: &mut Reply| match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.as_bytes()),
    });
}
