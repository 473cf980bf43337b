//! `WAIT` and `WAITAOF`, over every shard that the client has written to.

use std::time::{Duration, Instant};

use slotmesh_host::time;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, OwnedArgv, Value};
use smallvec::SmallVec;

use super::{Outcome, integer};
use crate::forward::{Channel, Effect, Interrupt, Plan, Refusal, Target};
use crate::routes::{Backend, BackendId, Dialect, Role, Routes};
use crate::session::Life;
use crate::task::{Cx, Request, value_of};

/// The nodes wait this long at a time; in between the proxy looks at the client and the cluster.
const ROUND: Duration = Duration::from_millis(250);
/// How much longer than it was told to wait a node may take to answer.
const GRACE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Default)]
struct BackendSet(SmallVec<[u64; 1]>);

impl BackendSet {
    #[inline]
    fn insert(&mut self, backend: BackendId) {
        let word = backend.index() / 64;
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (backend.index() % 64);
    }

    fn contains(&self, backend: BackendId) -> bool {
        self.0.get(backend.index() / 64).is_some_and(|word| word >> (backend.index() % 64) & 1 == 1)
    }
}

/// The masters that a client has written to.
#[derive(Clone, Default)]
pub(crate) struct Written {
    /// Since its last `WAIT` that succeeded.
    unconfirmed: BackendSet,
    before: BackendSet,
}

impl Written {
    #[inline]
    pub(crate) fn add(&mut self, backend: BackendId) {
        self.unconfirmed.insert(backend);
    }

    pub(crate) fn add_all(&mut self, routes: &Routes) {
        routes.masters().filter(|master| is_owner(master)).for_each(|master| self.add(master.id));
    }

    /// The masters to ask. A client that has written nothing asks them all.
    fn shards(&self, routes: &Routes) -> Vec<BackendId> {
        let owners = || routes.masters().filter(|master| is_owner(master)).map(|master| master.id);
        let has_writes =
            |id: &BackendId| self.unconfirmed.contains(*id) || self.before.contains(*id);
        let written: Vec<BackendId> = owners().filter(has_writes).collect();
        if written.is_empty() { owners().collect() } else { written }
    }

    /// Whether a master was replaced while it may have had the only copy of a write.
    fn may_be_lost(&self, routes: &Routes) -> bool {
        routes.backends.iter().any(|node| self.unconfirmed.contains(node.id) && !node.is_master())
    }

    fn confirm(&mut self, routes: &Routes) {
        let unconfirmed = std::mem::take(&mut self.unconfirmed);
        let written = routes.backends.iter().filter(|node| unconfirmed.contains(node.id));
        written.for_each(|node| self.before.insert(node.id));
    }
}

fn is_owner(backend: &Backend) -> bool {
    matches!(backend.role, Role::Owner(_))
}

/// The counts that are wanted or reached: one for `WAIT`, two for `WAITAOF`.
type Counts = Vec<i64>;

struct Wait<'a> {
    cx: &'a Cx,
    /// The command without its timeout.
    command: Argv<'a>,
    wanted: Counts,
    deadline: Option<Instant>,
    written: Written,
    /// For stock nodes, the replication offset that each shard's replicas must reach.
    offsets: Vec<(BackendId, i64)>,
}

pub(super) async fn wait(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let argv = argv.argv();
    let command = argv.take(argv.len() - 1);
    let wanted: Counts = command.iter().skip(1).map(integer).collect::<Outcome<_>>()?;
    let millis =
        parse_i64(&argv[argv.len() - 1]).ok_or("ERR timeout is not an integer or out of range")?;
    let limit = Duration::from_millis(millis.try_into().or(Err("ERR timeout is negative"))?);
    if wanted.len() > 1 && cx.routes().dialect != Dialect::Mesh {
        return Err("ERR WAITAOF through the proxy needs slotmesh nodes".into());
    }
    let deadline = time::now().checked_add(limit).filter(|_| millis > 0);
    let written = cx.with(|worker, client| {
        worker.sessions[client].block = Some(Box::default());
        worker.sessions[client].written.clone()
    });
    let written = written.await;
    let mut wait = Wait { cx: &cx, command, wanted, deadline, written, offsets: Vec::new() };
    let reached = wait.run().await;
    let written = wait.written;
    cx.with(|worker, client| {
        let session = &mut worker.sessions[client];
        (session.block, session.written) = (None, written);
    })
    .await;
    let reached = reached?;
    Ok(cx.reply(|reply| {
        if reached.len() > 1 {
            reply.array(reached.len());
        }
        reached.iter().for_each(|&count| reply.integer(count));
    }))
}

impl Wait<'_> {
    async fn run(&mut self) -> Outcome<Counts> {
        loop {
            let routes = self.cx.routes();
            if self.written.may_be_lost(&routes) {
                self.written.confirm(&routes);
                return Ok(vec![0; self.wanted.len()]);
            }
            let shards = self.written.shards(&routes);
            let reached = match routes.dialect {
                Dialect::Mesh => self.mesh_round(&shards).await?,
                _ => vec![self.stock_round(&shards).await],
            };
            if reached.iter().zip(&self.wanted).all(|(reached, wanted)| reached >= wanted) {
                if self.wanted.iter().any(|&wanted| wanted > 0) {
                    self.written.confirm(&routes);
                }
                return Ok(reached);
            }
            let interrupt = self.cx.with(|worker, client| {
                let session = &mut worker.sessions[client];
                let left = session.has_left().then_some(Interrupt::Timeout);
                if left.is_some() {
                    // What it sent next was to run only after the wait.
                    session.life = Life::Closing;
                }
                left.or(session.block.as_ref().and_then(|block| block.interrupt))
            });
            match interrupt.await {
                Some(Interrupt::Error) => return Err(Interrupt::ERROR.into()),
                None if !self.time_left().is_zero() => self.cx.until(|_, _| false, PAUSE).await,
                _ => return Ok(reached),
            }
        }
    }

    fn time_left(&self) -> Duration {
        self.deadline.map_or(ROUND, |deadline| deadline.saturating_duration_since(time::now()))
    }

    async fn mesh_round(&self, shards: &[BackendId]) -> Outcome<Counts> {
        let round = self.time_left().clamp(Duration::from_millis(1), ROUND);
        let mut command = self.command.to_owned();
        command.push(round.as_millis().to_string().as_bytes());
        let requests = shards.iter().map(|&shard| Request::new(ask(shard), command.argv()));
        let mut least = vec![if shards.is_empty() { 0 } else { i64::MAX }; self.wanted.len()];
        for (&shard, reply) in
            shards.iter().zip(self.cx.poll_nodes(requests.collect(), round + GRACE).await)
        {
            let counts = match value_of(&reply) {
                Value::Error(message) if Refusal::read(&reply, &ask(shard)).is_none() => {
                    return Err(message);
                }
                Value::Array(counts) => counts,
                other => vec![other],
            };
            for (index, least) in least.iter_mut().enumerate() {
                *least = counts.get(index).and_then(Value::as_integer).unwrap_or(0).min(*least);
            }
        }
        Ok(least)
    }

    /// A stock node's `WAIT` knows only the writes of its own connection, and would stall the
    /// shared one. So the replicas' offsets are read from `ROLE`, and a `WAIT` that cannot succeed
    /// serves only to make the master ask for them.
    async fn stock_round(&mut self, shards: &[BackendId]) -> i64 {
        if !self.offsets.is_empty() {
            let nudge =
                |&shard| Request::new(ask(shard).over(Channel::Private), ["WAIT", "1000000", "1"]);
            self.cx.poll_nodes(shards.iter().map(nudge).collect(), GRACE).await;
        }
        let requests = shards.iter().map(|&shard| Request::new(ask(shard), ["ROLE"]));
        let roles = self.cx.poll_nodes(requests.collect(), GRACE).await;
        let counts =
            shards.iter().zip(roles).map(|(&shard, role)| self.caught_up(shard, &value_of(&role)));
        counts.map(|count| count.unwrap_or(0)).min().unwrap_or(0)
    }

    fn caught_up(&mut self, shard: BackendId, role: &Value) -> Option<i64> {
        let [_, Value::Integer(offset), Value::Array(replicas)] = role.as_array()? else {
            return None;
        };
        let known =
            self.offsets.iter().find(|(other, _)| *other == shard).map(|(_, offset)| *offset);
        let needed = known.unwrap_or(*offset);
        self.offsets.extend(known.is_none().then_some((shard, needed)));
        let acked = replicas
            .iter()
            .filter_map(|replica| parse_i64(replica.as_array()?.get(2)?.as_bytes()?));
        Some(acked.filter(|&acked| acked >= needed).count() as i64)
    }
}

fn ask(shard: BackendId) -> Plan {
    Plan::new(Target::Node(shard), Effect::Read)
}
