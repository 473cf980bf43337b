//! The loop of the node's one thread.
//!
//! A turn waits for the sockets, runs the requests that have come, lets each concern do what is
//! due, and only then sends replies. So a socket is written once per turn, and never before the
//! AOF holds what the reply speaks of.

use std::io;
use std::time::{Duration, Instant};

use slotmesh_net::poll::Event;

use crate::net::{self, Source};
use crate::node::Node;
use crate::{
    Error, admin, blocking, clients, cluster, insight, memory, mesh, migration, pause, persistence,
    replication, shutdown, tracking,
};

pub(crate) fn run(node: &mut Node) -> Result<(), Error> {
    let mut next_tick = node.clock.now();
    while !node.shutdown.is_complete() {
        node.net.wake_at(next_tick);
        let timeout = patience(node);
        handle_sockets(node, timeout, Mode::Normal)?;
        if node.clock.read() >= next_tick {
            node.clock.follow_system_time();
            next_tick =
                node.clock.now() + Duration::from_secs(1) / node.settings.ticks_per_second();
            tick(node);
        }
        do_what_is_due(node);
        send(node);
        node.stats.turns.end(node.clock.read());
    }
    Ok(())
}

/// Answers clients and the cluster bus from inside a long script or load, without waiting.
///
/// The caller must be in a state in which [`dispatch`](crate::dispatch) refuses every command that
/// touches data, with `BUSY` or `LOADING`.
pub(crate) fn serve_meanwhile(node: &mut Node) {
    if let Err(cause) = handle_sockets(node, Duration::ZERO, Mode::Occupied) {
        tracing::warn!(%cause, "Cannot poll the sockets");
    }
    clients::run_ready(node);
    cluster::turn_meanwhile(node);
    shutdown::turn_meanwhile(node);
    send(node);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Normal,
    /// The data is in use further up the stack.
    Occupied,
}

/// How long the next poll may wait.
fn patience(node: &mut Node) -> Duration {
    let deadlines = [node.net.take_wake_time(), node.clients.next_deadline()];
    if node.clients.has_work() || mesh::has_work(node) {
        return Duration::ZERO;
    }
    let until = |deadline: Instant| deadline.saturating_duration_since(node.clock.now());
    deadlines.into_iter().flatten().min().map_or(Duration::ZERO, until)
}

fn handle_sockets(node: &mut Node, timeout: Duration, mode: Mode) -> io::Result<()> {
    node.net.poll(timeout)?;
    node.clock.read();
    if mode == Mode::Normal {
        node.clock.catch_up();
        node.stats.turns.begin(node.clock.now());
        let window = Duration::from_micros(node.settings.batch_window_us);
        node.net.pace.begin_turn(node.clock.now(), window);
        node.net.recall_put_off();
    }
    while let Some(event) = node.net.next_event() {
        handle_event(node, &event, mode);
    }
    Ok(())
}

#[inline]
fn handle_event(node: &mut Node, event: &Event, mode: Mode) {
    match (Source::of(event.token()), mode) {
        (Source::Client(index), _) => clients::on_event(node, index, event),
        (Source::Listener(index), _) => net::accept(node, index),
        (Source::Signals, _) => shutdown::on_signals(node),
        (Source::Bus(index), _) => cluster::on_event(node, index, event),
        (Source::Waker, _) => {}
        (_, Mode::Occupied) => node.net.put_off(event),
        (Source::Replication(_), _) => replication::on_event(node),
        (Source::Peer(index), _) => mesh::on_event(node, index),
    }
}

/// Work that is done `hz` times a second.
fn tick(node: &mut Node) {
    net::tick(node);
    clients::tick(node);
    blocking::tick(node);
    memory::tick(node);
    persistence::tick(node);
    replication::tick(node);
    mesh::tick(node);
    admin::tick(node);
    insight::tick(node);
}

/// Each of these returns at once if it has nothing to do, and asks with
/// [`Net::wake_at`](net::Net::wake_at), on every turn, for the next turn that it needs.
fn do_what_is_due(node: &mut Node) {
    node.clock.catch_up();
    pause::turn(node);
    clients::time_out(node);
    clients::run_ready(node);
    mesh::turn(node);
    cluster::turn(node);
    migration::turn(node);
    memory::turn(node);
    persistence::turn(node);
    replication::turn(node);
    tracking::turn(node);
    shutdown::turn(node);
}

fn send(node: &mut Node) {
    persistence::before_replies(node);
    replication::before_replies(node);
    tracking::flush_feeds(node);
    crate::stats::flush_monitors(node);
    clients::flush(node);
    clients::remove_closed(node);
    admin::answer_probes(node);
}
