//! The commands that concern a client's own connection.

use slotmesh_protocol::REDIS_VERSION;
use slotmesh_protocol::acl::{DEFAULT_NAME, NO_PASSWORD_IS_SET};
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, Protocol, Reply};

use super::clients::checked_name;
use super::{Local, Outcome, SYNTAX_ERROR, integer, is, text, transaction, watch};
use crate::access::Login;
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

/// A user's name and a password.
type Credentials<'a> = (&'a [u8], &'a [u8]);

fn read_auth<'a>(worker: &Worker, argv: Argv<'a>) -> Outcome<Credentials<'a>> {
    let mut words = argv.iter().skip(1);
    match (words.next(), words.next(), words.next()) {
        (Some(_), None, _) if !worker.users.default_needs_password() => {
            Err(NO_PASSWORD_IS_SET.into())
        }
        (Some(password), None, _) => Ok((DEFAULT_NAME, password)),
        (Some(user), Some(password), None) => Ok((user, password)),
        _ => Err(SYNTAX_ERROR.into()),
    }
}

/// The arguments of `HELLO`.
#[derive(Default)]
struct Hello<'a> {
    protocol: Option<Protocol>,
    login: Option<Credentials<'a>>,
    name: Option<String>,
}

fn read_hello(argv: Argv<'_>) -> Outcome<Hello<'_>> {
    let mut hello = Hello::default();
    if let Some(version) = argv.get(1) {
        let version =
            parse_i64(version).ok_or("ERR Protocol version is not an integer or out of range")?;
        let protocol = Protocol::from_version(version);
        hello.protocol = Some(protocol.ok_or("NOPROTO unsupported protocol version")?);
    }
    let mut options = argv.iter().skip(2);
    while let Some(option) = options.next() {
        if is(option, "auth") && options.len() >= 2 {
            hello.login = options.next().zip(options.next());
        } else if is(option, "setname")
            && let Some(given) = options.next()
        {
            hello.name = Some(checked_name(given, "Client names")?);
        } else {
            return Err(format!("ERR Syntax error in HELLO option '{}'", text(option)));
        }
    }
    Ok(hello)
}

/// The login that a command would give its client, if it is an `AUTH` or `HELLO` that succeeds.
pub(super) fn login_by(worker: &Worker, cmd: Cmd, argv: Argv<'_>) -> Option<Login> {
    let (user, password) = match cmd {
        Cmd::Auth => read_auth(worker, argv).ok()?,
        Cmd::Hello => read_hello(argv).ok()?.login?,
        _ => return None,
    };
    worker.login_for(user, password)
}

fn auth(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let (user, password) = read_auth(worker, argv)?;
    worker.log_in(client, &argv[0], user, password)?;
    reply.ok();
    Ok(())
}

fn hello(worker: &mut Worker, client: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let Hello { protocol, login, name } = read_hello(argv)?;
    let protocol = protocol.unwrap_or(worker.sessions[client].protocol);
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
    (session.identity.no_evict, session.touches_keys) = (false, true);
    worker.begin_login(client);
    reply.status("RESET");
    Ok(())
}
