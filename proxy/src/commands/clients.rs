//! `CLIENT`, over the clients of this proxy.

use std::os::fd::AsRawFd;

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, OwnedArgv, Reply};
use slotmesh_protocol::tracking::Mode;

use super::{Local, Outcome, SYNTAX_ERROR, fanout, integer, is, subcommand_error, text};
use crate::access::Directory;
use crate::clock::Moment;
use crate::feeds::{self, Topic};
use crate::forward::Interrupt;
use crate::routes::Dialect;
use crate::session::{ClientKey, Endpoint, Life, ReplyMode, Session};
use crate::task::{Cx, is_error};
use crate::worker::Worker;

pub(super) fn handler(cmd: Cmd) -> Option<Local> {
    Some(match cmd {
        Cmd::ClientId => |worker, client, _, reply| {
            reply.integer(worker.sessions[client].id as i64);
            Ok(())
        },
        Cmd::ClientGetname => |worker, client, _, reply| {
            let name = &worker.sessions[client].identity.name;
            reply.bulk_or_null(Some(name).filter(|name| !name.is_empty()));
            Ok(())
        },
        Cmd::ClientInfo => |worker, client, _, reply| {
            reply.verbatim(describe(&worker.sessions[client], worker.now));
            Ok(())
        },
        Cmd::ClientSetname => set_name,
        Cmd::ClientSetinfo => set_info,
        Cmd::ClientReply => set_reply_mode,
        Cmd::ClientNoEvict => set_no_evict,
        Cmd::ClientCaching => feeds::set_caching,
        Cmd::ClientGetredir => feeds::get_redirection,
        Cmd::ClientTrackinginfo => feeds::describe_tracking,
        _ => return None,
    })
}

/// Text that is fit to stand as a field of `CLIENT LIST`.
pub(super) fn checked_name(name: &[u8], subject: &str) -> Outcome<String> {
    const MAX_BYTES: usize = 4096;
    if name.len() > MAX_BYTES {
        Err(format!("ERR {subject} cannot be longer than {MAX_BYTES} bytes."))
    } else if name.iter().all(u8::is_ascii_graphic) {
        Ok(text(name).into_owned())
    } else {
        Err(format!("ERR {subject} cannot contain spaces, newlines or special characters."))
    }
}

pub(crate) fn on_or_off(word: &[u8]) -> Outcome<bool> {
    if is(word, "on") || is(word, "off") { Ok(is(word, "on")) } else { Err(SYNTAX_ERROR.into()) }
}

fn set_name(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    worker.sessions[client].identity.name = checked_name(&argv[2], "Client names")?;
    reply.ok();
    Ok(())
}

fn set_info(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let identity = &mut worker.sessions[client].identity;
    let field = match &argv[2] {
        name if is(name, "lib-name") => &mut identity.library_name,
        name if is(name, "lib-ver") => &mut identity.library_version,
        name => return Err(format!("ERR Unrecognized option '{}'", text(name))),
    };
    *field = checked_name(&argv[3], &text(&argv[2]))?;
    reply.ok();
    Ok(())
}

fn set_reply_mode(
    worker: &mut Worker,
    client: ClientKey,
    argv: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    let mode = &mut worker.sessions[client].reply_mode;
    *mode = match &argv[2] {
        word if is(word, "skip") && *mode == ReplyMode::Off => ReplyMode::Off,
        word if is(word, "skip") => ReplyMode::SkipNext,
        word if on_or_off(word)? => ReplyMode::On,
        _ => ReplyMode::Off,
    };
    reply.ok();
    Ok(())
}

/// Exempts a client from being dropped at `max-total-buffer`.
fn set_no_evict(
    worker: &mut Worker,
    client: ClientKey,
    argv: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    worker.sessions[client].identity.no_evict = on_or_off(&argv[2])?;
    reply.ok();
    Ok(())
}

/// Such a client's requests take links of their own, which are in that mode.
pub(super) async fn set_no_touch(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let touches = !on_or_off(&argv.argv()[2])?;
    if cx.with(move |worker, client| worker.sessions[client].touches_keys == touches).await {
        return Ok(cx.reply(Reply::ok));
    }
    if !touches && cx.routes().dialect != Dialect::Mesh {
        // Redis has it since 7.2.
        let probe = OwnedArgv::from_iter(["CLIENT", "NO-TOUCH", "OFF"]);
        let replies = fanout::ask_all(&cx, Cmd::ClientNoTouch.spec(), probe.argv()).await;
        if let Some((_, error)) = replies.into_iter().find(|(_, reply)| is_error(reply)) {
            return Ok(error);
        }
    }
    cx.with(move |worker, client| {
        worker.lose_watches(client);
        worker.sessions[client].touches_keys = touches;
    })
    .await;
    Ok(cx.reply(Reply::ok))
}

/// A client's line in `CLIENT LIST`.
pub(crate) fn describe(session: &Session, now: Moment) -> String {
    let (identity, tracking) = (&session.identity, session.tracking.as_deref());
    let subscriptions =
        |topic| session.listener.as_ref().map_or(0, |listener| listener.count(topic));
    let flags = [
        ('O', subscriptions(Topic::Monitor) > 0),
        ('P', session.is_subscriber()),
        ('x', session.transaction.is_some()),
        ('b', session.block.is_some()),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(|it| it.has_lost_redirect)),
        ('B', tracking.is_some_and(|it| it.mode == Mode::Broadcast)),
        ('U', matches!(identity.peer, Endpoint::Unix(_))),
        ('e', identity.no_evict),
        ('T', !session.touches_keys),
    ];
    let flags: String = flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).collect();
    let (input, output) = (session.input.len(), session.replies.buffered_bytes());
    let transaction = session.transaction.as_deref();
    let queued_bytes = transaction.map_or(0, |transaction| transaction.bytes());
    format!(
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} \
         multi={} qbuf={input} qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 \
         oll={} omem={output} tot-mem={} events=r cmd={} user={} redir={} resp={} \
         lib-name={} lib-ver={}\n",
        session.id,
        identity.peer,
        identity.local,
        session.socket.as_ref().map_or(-1, AsRawFd::as_raw_fd),
        identity.name,
        now.since(identity.connected_at).as_secs(),
        now.since(session.last_active).as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        session.db,
        subscriptions(Topic::Channel),
        subscriptions(Topic::Pattern),
        subscriptions(Topic::Shard),
        transaction.map_or(-1, |transaction| transaction.len() as i64),
        session.replies.len(),
        size_of::<Session>() + input + output + queued_bytes,
        session.last_command.map_or("NULL", |cmd| cmd.spec().name),
        text(session.login.user_name()),
        session.redirection(),
        session.protocol.version(),
        identity.library_name,
        identity.library_version,
    )
}

/// One test that a client must pass to be listed or killed.
enum Filter {
    Ids(Vec<u64>),
    Not(u64),
    Subscriber(bool),
    Peer(String),
    Local(String),
    OlderThan(u64),
    User(Vec<u8>),
}

impl Filter {
    fn of_type(name: &[u8]) -> Outcome<Filter> {
        match text(name).to_ascii_lowercase().as_str() {
            "normal" => Ok(Filter::Subscriber(false)),
            "pubsub" => Ok(Filter::Subscriber(true)),
            "master" | "replica" | "slave" => Ok(Filter::Ids(Vec::new())),
            _ => Err(format!("ERR Unknown client type '{}'", text(name))),
        }
    }

    fn passes(&self, session: &Session, now: Moment) -> bool {
        match self {
            Filter::Ids(ids) => ids.contains(&session.id),
            Filter::Not(id) => session.id != *id,
            Filter::Subscriber(wanted) => session.is_subscriber() == *wanted,
            Filter::Peer(address) => session.identity.peer.to_string() == *address,
            Filter::Local(address) => session.identity.local.to_string() == *address,
            Filter::User(name) => session.login.user_name() == name,
            Filter::OlderThan(secs) => now.since(session.identity.connected_at).as_secs() >= *secs,
        }
    }
}

fn matching(worker: &Worker, filters: &[Filter]) -> Vec<ClientKey> {
    let passes =
        |session: &Session| filters.iter().all(|filter| filter.passes(session, worker.now));
    let sessions =
        worker.sessions.iter().filter(|(_, session)| session.socket.is_some() && passes(session));
    sessions.map(|(client, _)| client).collect()
}

fn client_id(word: &[u8]) -> Option<u64> {
    parse_i64(word)?.try_into().ok()
}

pub(super) async fn list(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let argv = argv.argv();
    let filter = match argv.len() {
        2 => None,
        4 if is(&argv[2], "type") => Some(Filter::of_type(&argv[3])?),
        4.. if is(&argv[2], "id") => {
            let ids: Option<_> = argv.iter().skip(3).map(client_id).collect();
            Some(Filter::Ids(ids.ok_or("ERR Invalid client ID")?))
        }
        _ => return Err(SYNTAX_ERROR.into()),
    };
    let lists = cx.ask_workers(move |worker| {
        let clients = matching(worker, filter.as_slice()).into_iter();
        clients
            .map(|client| describe(&worker.sessions[client], worker.now))
            .collect::<String>()
            .into()
    });
    let all = lists.await.concat();
    let mut lines: Vec<&[u8]> = all.split_inclusive(|&byte| byte == b'\n').collect();
    lines.sort_by_cached_key(|line| {
        line[b"id=".len()..].split(|&byte| byte == b' ').next().map(client_id)
    });
    Ok(cx.reply(|reply| reply.verbatim(lines.concat())))
}

pub(super) async fn kill(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let argv = argv.argv();
    let (own_id, users) =
        cx.with(|worker, client| (worker.sessions[client].id, worker.users.clone())).await;
    let is_old_form = argv.len() == 3;
    let filters = match is_old_form {
        true => vec![Filter::Peer(text(&argv[2]).into_owned())],
        false => kill_filters(argv.skip(2), own_id, &users)?,
    };
    let tallies = cx.ask_workers(move |worker| {
        let victims = matching(worker, &filters);
        for &client in &victims {
            match &mut worker.sessions[client] {
                session if session.id == own_id => session.life = Life::Closing,
                _ => worker.disconnect(client),
            }
        }
        vec![1; victims.len()]
    });
    match tallies.await.concat().len() {
        0 if is_old_form => Err("ERR No such client".into()),
        _ if is_old_form => Ok(cx.reply(Reply::ok)),
        count => Ok(cx.reply(|reply| reply.count(count))),
    }
}

fn kill_filters(options: Argv<'_>, own_id: u64, users: &Directory) -> Outcome<Vec<Filter>> {
    let (mut filters, mut spares_self) = (Vec::new(), true);
    let mut options = options.iter();
    while let Some(name) = options.next() {
        let value = options.next().ok_or(SYNTAX_ERROR)?;
        match text(name).to_ascii_lowercase().as_str() {
            "id" => {
                let id = client_id(value).filter(|&id| id > 0);
                filters
                    .push(Filter::Ids(vec![id.ok_or("ERR client-id should be greater than 0")?]));
            }
            "type" => filters.push(Filter::of_type(value)?),
            "addr" => filters.push(Filter::Peer(text(value).into_owned())),
            "laddr" => filters.push(Filter::Local(text(value).into_owned())),
            "maxage" => filters.push(Filter::OlderThan(integer(value)?.max(0) as u64)),
            "user" if users.has(value) => filters.push(Filter::User(value.into())),
            "user" => return Err(format!("ERR No such user '{}'", text(value))),
            "skipme" if is(value, "yes") || is(value, "no") => spares_self = is(value, "yes"),
            _ => return Err(SYNTAX_ERROR.into()),
        }
    }
    filters.extend(spares_self.then_some(Filter::Not(own_id)));
    Ok(filters)
}

pub(super) async fn unblock(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let argv = argv.argv();
    let interrupt = match argv.get(3) {
        _ if argv.len() > 4 => return Err(subcommand_error(argv)),
        None => Interrupt::Timeout,
        Some(word) if is(word, "timeout") => Interrupt::Timeout,
        Some(word) if is(word, "error") => Interrupt::Error,
        Some(_) => return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into()),
    };
    let id = integer(&argv[2])? as u64;
    let tallies = cx.ask_workers(move |worker| {
        let Some(&client) = worker.clients_by_id.get(&id) else { return Vec::new() };
        let Some(block) = &mut worker.sessions[client].block else { return Vec::new() };
        block.interrupt = Some(interrupt);
        worker.touch(client);
        vec![1]
    });
    let count = tallies.await.concat().len();
    Ok(cx.reply(|reply| reply.count(count)))
}
