//! The commands that concern a client's own connection.

use slotmesh_protocol::REDIS_VERSION;
use slotmesh_protocol::acl::{DEFAULT_NAME, NO_PASSWORD_IS_SET};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, Protocol, Reply};

use super::clients::checked_name;
use super::{Local, Outcome, SYNTAX_ERROR, integer, is, text, transaction, watch};
use crate::session::{ClientKey, Life, ReplyMode};
use crate::worker::Worker;

pub(super) fn handler(cmd: Cmd) -> Option<Local> {
    Some(match cmd {
        Cmd::Auth => auth,
        Cmd::Hello => hello,
        Cmd::Select => select,
        Cmd::Quit => quit,
        Cmd::Reset => reset,
        Cmd::Discard => transaction::discard,
        Cmd::Unwatch => watch::unwatch,
        _ => return None,
    })
}

pub(super) fn ping(
    worker: &mut Worker,
    client: ClientKey,
    argv: Argv<'_>,
    reply: &mut Reply,
) -> Outcome {
    if argv.len() > 2 {
        return Err("ERR wrong number of arguments for 'ping' command".into());
    }
    if worker.sessions[client].hears_only_messages() {
        reply.array(2);
        reply.bulk("pong");
        reply.bulk(argv.get(1).unwrap_or_default());
    } else if let Some(message) = argv.get(1) {
        reply.bulk(message);
    } else {
        reply.raw(b"+PONG\r\n");
    }
    Ok(())
}

pub(super) fn echo(_: &mut Worker, _: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    reply.bulk(&argv[1]);
    Ok(())
}

fn auth(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    match argv.len() {
        2 if !worker.users.default_needs_password() => return Err(NO_PASSWORD_IS_SET.into()),
        2 => worker.log_in(client, &argv[0], DEFAULT_NAME, &argv[1])?,
        3 => worker.log_in(client, &argv[0], &argv[1], &argv[2])?,
        _ => return Err(SYNTAX_ERROR.into()),
    }
    reply.ok();
    Ok(())
}

fn hello(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let mut protocol = worker.sessions[client].protocol;
    if let Some(version) = argv.get(1) {
        let version =
            parse_i64(version).ok_or("ERR Protocol version is not an integer or out of range")?;
        protocol = Protocol::from_version(version).ok_or("NOPROTO unsupported protocol version")?;
    }
    let (mut login, mut name) = (None, None);
    let mut options = argv.iter().skip(2);
    while let Some(option) = options.next() {
        if is(option, "auth") && options.len() >= 2 {
            login = options.next().zip(options.next());
        } else if is(option, "setname")
            && let Some(given) = options.next()
        {
            name = Some(checked_name(given, "Client names")?);
        } else {
            return Err(format!("ERR Syntax error in HELLO option '{}'", text(option)));
        }
    }
    if let Some((user, password)) = login {
        worker.log_in(client, &argv[0], user, password)?;
    }
    let session = &mut worker.sessions[client];
    if session.login.is_guest() {
        return Err(slotmesh_protocol::acl::HELLO_NEEDS_LOGIN.into());
    }
    if let Some(name) = name {
        session.identity.name = name;
    }
    session.protocol = protocol;
    reply.set_protocol(protocol);
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.integer(protocol.version().into());
    reply.bulk("id");
    reply.integer(session.id as i64);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    Ok(())
}

fn select(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let routes = &worker.routes;
    match u16::try_from(integer(&argv[1])?) {
        Ok(db) if db < routes.databases => worker.sessions[client].db = db,
        _ => return Err("ERR DB index is out of range".into()),
    }
    reply.ok();
    Ok(())
}

fn quit(worker: &mut Worker, client: ClientKey, _: Argv<'_>, reply: &mut Reply) -> Outcome {
    worker.sessions[client].life = Life::Closing;
    reply.ok();
    Ok(())
}

fn reset(worker: &mut Worker, client: ClientKey, _: Argv<'_>, reply: &mut Reply) -> Outcome {
    worker.release_all(client);
    let session = &mut worker.sessions[client];
    session.transaction = None;
    (session.db, session.protocol, session.reply_mode) = (0, Protocol::Resp2, ReplyMode::On);
    session.identity.name.clear();
    session.identity.no_evict = false;
    worker.begin_login(client);
    reply.status("RESET");
    Ok(())
}
