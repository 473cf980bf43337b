//! `CLIENT TRACKING`, `CACHING`, `GETREDIR` and `TRACKINGINFO`.

use slotmesh_commands::{Args, CommandResult, Error};

use super::{Mode, Options, forget_client, options};
use crate::admin;
use crate::clients::ClientId;
use crate::dispatch::Call;
use crate::node::Node;

/// Every write is compared with every prefix, and a client's prefixes with each other.
const MAX_PREFIXES: usize = 1024;

/// The options of `CLIENT TRACKING`, as they were written.
#[derive(Default)]
struct Asked<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    skips_own_writes: bool,
}

impl<'a> Asked<'a> {
    fn parse(node: &Node, args: &mut Args<'a>) -> CommandResult<Self> {
        const NO_TARGET: Error =
            Error::new("ERR The client ID you want redirect to does not exist");
        let mut asked = Asked::default();
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"REDIRECT" if asked.redirect.is_some() && !args.is_empty() => {
                    return Err(Error::new(
                        "ERR A client can only redirect to a single other client",
                    ));
                }
                b"REDIRECT" => {
                    let target = admin::find_client(node, args.integer()?);
                    asked.redirect = Some(target.filter(|it| it.is_plain()).ok_or(NO_TARGET)?.id);
                }
                b"PREFIX" => asked.prefixes.push(args.bytes()?),
                b"BCAST" => asked.broadcast = true,
                b"OPTIN" => asked.opt_in = true,
                b"OPTOUT" => asked.opt_out = true,
                b"NOLOOP" => asked.skips_own_writes = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(asked)
    }

    /// The mode, if the options agree with each other and with the mode that is on.
    fn mode(&self, current: Option<Mode>) -> CommandResult<Mode> {
        let refuse = |text| Err(Error::new(text));
        if !self.broadcast && !self.prefixes.is_empty() {
            return refuse("ERR PREFIX option requires BCAST mode to be enabled");
        }
        if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return refuse(
                "ERR You can't switch BCAST mode on/off before disabling tracking for this \
                 client, and then re-enabling it with a different mode.",
            );
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => refuse("ERR OPTIN and OPTOUT are not compatible with BCAST"),
            (_, true, true, _) => refuse("ERR You can't specify both OPTIN mode and OPTOUT mode"),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => refuse(
                "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this \
                 client, and then re-enabling it with a different mode.",
            ),
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    fn check_prefixes(&self, current: Option<&Options>) -> CommandResult {
        let existing =
            Vec::from_iter(current.iter().flat_map(|it| &it.prefixes).map(Vec::as_slice));
        if existing.len() + self.prefixes.len() > MAX_PREFIXES {
            return Err(Error::text(format!("ERR A client may track {MAX_PREFIXES} prefixes")));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            check_apart(prefix, "an existing", &existing)?;
            check_apart(prefix, "another provided", &self.prefixes[index + 1..])?;
        }
        Ok(())
    }
}

fn check_apart(prefix: &[u8], which: &str, others: &[&[u8]]) -> CommandResult {
    let overlapping = others.iter().find(|it| it.starts_with(prefix) || prefix.starts_with(it));
    overlapping.map_or(Ok(()), |other| {
        let middle = format!("' overlaps with {which} prefix '");
        let end = b"'. Prefixes for a single client must not overlap.";
        Err(Error::joined(&[b"ERR Prefix '", prefix, middle.as_bytes(), other, end]))
    })
}

/// `CLIENT TRACKING ON|OFF [REDIRECT id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]`
pub(super) fn tracking(node: &mut Node, call: &mut Call) -> CommandResult {
    let id = admin::own_connection(node, call)?.id;
    let switch = call.args.keyword().ok_or(Error::SYNTAX)?;
    let asked = Asked::parse(node, &mut call.args)?;
    match switch.upper() {
        b"ON" => turn_on(node, id, asked)?,
        b"OFF" => forget_client(node, id),
        _ => return Err(Error::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}

fn turn_on(node: &mut Node, id: ClientId, mut asked: Asked) -> CommandResult {
    let mode = asked.mode(options(node, id).map(|options| options.mode))?;
    asked.check_prefixes(options(node, id))?;
    if mode == Mode::Broadcast && asked.prefixes.is_empty() {
        asked.prefixes.push(b"");
    }
    let tracking = &mut node.clients[id].tracking.0;
    let mut prefixes = tracking.take().map(|options| options.prefixes).unwrap_or_default();
    for prefix in asked.prefixes {
        node.tracking.broadcast.join(prefix, id);
        prefixes.insert(prefix.into());
    }
    *tracking = Some(Box::new(Options {
        mode,
        redirect: asked.redirect,
        skips_own_writes: asked.skips_own_writes,
        prefixes,
        has_exception: false,
        has_lost_redirect: false,
    }));
    node.tracking.clients.insert(id);
    Ok(())
}

/// `CLIENT CACHING YES|NO`
pub(super) fn caching(node: &mut Node, call: &mut Call) -> CommandResult {
    let options = node.clients[call.caller.client].tracking.0.as_mut().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (needed, answer, mode) = match call.args.keyword().ok_or(Error::SYNTAX)?.upper() {
        b"YES" => (Mode::OptIn, "YES", "OPTIN"),
        b"NO" => (Mode::OptOut, "NO", "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if options.mode != needed {
        return Err(Error::text(format!(
            "ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )));
    }
    options.has_exception = true;
    call.reply.ok();
    Ok(())
}

pub(super) fn get_redirect(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.integer(node.clients[call.caller.client].tracking.redirect());
    Ok(())
}

pub(super) fn tracking_info(node: &mut Node, call: &mut Call) -> CommandResult {
    let (tracking, reply) = (&node.clients[call.caller.client].tracking, &mut *call.reply);
    let flags = tracking.0.as_deref().map_or_else(|| vec!["off"], flag_words);
    let prefixes = Vec::from_iter(tracking.0.iter().flat_map(|options| &options.prefixes));
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(tracking.redirect());
    reply.bulk("prefixes");
    reply.array(prefixes.len());
    prefixes.into_iter().for_each(|prefix| reply.bulk(prefix));
    Ok(())
}

fn flag_words(options: &Options) -> Vec<&'static str> {
    let (opts_in, opts_out) = (options.mode == Mode::OptIn, options.mode == Mode::OptOut);
    let words = [
        ("on", true),
        ("bcast", options.mode == Mode::Broadcast),
        ("optin", opts_in),
        ("caching-yes", opts_in && options.has_exception),
        ("optout", opts_out),
        ("caching-no", opts_out && options.has_exception),
        ("noloop", options.skips_own_writes),
        ("broken_redirect", options.has_lost_redirect),
    ];
    words.into_iter().filter_map(|(word, applies)| applies.then_some(word)).collect()
}
