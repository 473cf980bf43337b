//! The rules of `CLIENT TRACKING`, `CACHING` and `TRACKINGINFO`, which nodes and proxies both keep.
//!
//! An error is the reply to give.

use std::collections::BTreeSet;

use crate::number::parse_i64;
use crate::resp::{Argv, Reply};

/// Every write is compared with every prefix, and a client's prefixes with each other.
const MAX_PREFIXES: usize = 1024;
const SYNTAX: &str = "ERR syntax error";

pub const NO_SUCH_TARGET: &str = "ERR The client ID you want redirect to does not exist";

/// Which keys a client is told of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// The options of `CLIENT TRACKING`, as they were written.
#[derive(Default)]
pub struct Asked {
    pub redirect: Option<i64>,
    pub skips_own_writes: bool,
    prefixes: Vec<Vec<u8>>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
}

/// What is in force for a client. `Target` names the client that is told in its place.
pub struct Options<Target> {
    pub mode: Mode,
    pub redirect: Option<Target>,
    pub has_lost_redirect: bool,
    pub skips_own_writes: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
    /// `CLIENT CACHING` has made an exception of the next command.
    pub has_exception: bool,
}

impl Asked {
    /// Reads the words after `ON` or `OFF`.
    pub fn parse(words: Argv<'_>) -> Result<Self, String> {
        let (mut asked, mut words) = (Asked::default(), words.iter());
        while let Some(word) = words.next() {
            match word.to_ascii_uppercase().as_slice() {
                b"REDIRECT" => {
                    let id = words.next().ok_or(SYNTAX)?;
                    if asked.redirect.is_some() {
                        return Err(
                            "ERR A client can only redirect to a single other client".into()
                        );
                    }
                    let id = parse_i64(id).ok_or("ERR value is not an integer or out of range")?;
                    asked.redirect = Some(id);
                }
                b"PREFIX" => asked.prefixes.push(words.next().ok_or(SYNTAX)?.into()),
                b"BCAST" => asked.broadcast = true,
                b"OPTIN" => asked.opt_in = true,
                b"OPTOUT" => asked.opt_out = true,
                b"NOLOOP" => asked.skips_own_writes = true,
                _ => return Err(SYNTAX.into()),
            }
        }
        Ok(asked)
    }

    /// The options that follow `current`, whose prefixes stay.
    pub fn turn_on<T>(
        mut self,
        current: Option<&Options<T>>,
        redirect: Option<T>,
    ) -> Result<Options<T>, String> {
        let mode = self.mode(current.map(|options| options.mode))?;
        let mut prefixes = current.map(|options| options.prefixes.clone()).unwrap_or_default();
        self.check_prefixes(&prefixes)?;
        if mode == Mode::Broadcast && self.prefixes.is_empty() {
            self.prefixes.push(Vec::new());
        }
        prefixes.extend(self.prefixes);
        Ok(Options {
            mode,
            redirect,
            has_lost_redirect: false,
            skips_own_writes: self.skips_own_writes,
            prefixes,
            has_exception: false,
        })
    }

    /// The mode, if the options agree with each other and with the mode that is on.
    fn mode(&self, current: Option<Mode>) -> Result<Mode, &'static str> {
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err("ERR PREFIX option requires BCAST mode to be enabled");
        }
        if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return Err(
                "ERR You can't switch BCAST mode on/off before disabling tracking for this \
                        client, and then re-enabling it with a different mode.",
            );
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err("ERR OPTIN and OPTOUT are not compatible with BCAST"),
            (_, true, true, _) => Err("ERR You can't specify both OPTIN mode and OPTOUT mode"),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err("ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this \
                 client, and then re-enabling it with a different mode.")
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    fn check_prefixes(&self, existing: &BTreeSet<Vec<u8>>) -> Result<(), String> {
        if existing.len() + self.prefixes.len() > MAX_PREFIXES {
            return Err(format!("ERR A client may track {MAX_PREFIXES} prefixes"));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            check_apart(prefix, "an existing", existing)?;
            check_apart(prefix, "another provided", &self.prefixes[index + 1..])?;
        }
        Ok(())
    }
}

fn check_apart<'a>(
    prefix: &[u8],
    which: &str,
    others: impl IntoIterator<Item = &'a Vec<u8>>,
) -> Result<(), String> {
    let overlapping =
        others.into_iter().find(|it| it.starts_with(prefix) || prefix.starts_with(it));
    overlapping.map_or(Ok(()), |other| {
        let [prefix, other] = [prefix, other.as_slice()].map(String::from_utf8_lossy);
        Err(format!(
            "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single \
             client must not overlap."
        ))
    })
}

impl<Target> Options<Target> {
    /// Whether the keys that the client reads next are to be remembered.
    pub fn remembers_reads(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.has_exception,
            Mode::OptOut => !self.has_exception,
            Mode::Broadcast => false,
        }
    }

    fn flag_words(&self) -> Vec<&'static str> {
        let (opts_in, opts_out) = (self.mode == Mode::OptIn, self.mode == Mode::OptOut);
        let words = [
            ("on", true),
            ("bcast", self.mode == Mode::Broadcast),
            ("optin", opts_in),
            ("caching-yes", opts_in && self.has_exception),
            ("optout", opts_out),
            ("caching-no", opts_out && self.has_exception),
            ("noloop", self.skips_own_writes),
            ("broken_redirect", self.has_lost_redirect),
        ];
        words.into_iter().filter_map(|(word, applies)| applies.then_some(word)).collect()
    }
}

/// `CLIENT CACHING YES|NO`
pub fn make_exception<T>(options: Option<&mut Options<T>>, answer: &[u8]) -> Result<(), String> {
    let options = options.ok_or(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    )?;
    let (needed, answer, mode) = match answer.to_ascii_uppercase().as_slice() {
        b"YES" => (Mode::OptIn, "YES", "OPTIN"),
        b"NO" => (Mode::OptOut, "NO", "OPTOUT"),
        _ => return Err(SYNTAX.into()),
    };
    if options.mode != needed {
        return Err(format!(
            "ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        ));
    }
    options.has_exception = true;
    Ok(())
}

/// `CLIENT TRACKINGINFO`, where `redirect` is the answer to `CLIENT GETREDIR`.
pub fn describe<T>(options: Option<&Options<T>>, redirect: i64, reply: &mut Reply) {
    let flags = options.map_or_else(|| vec!["off"], Options::flag_words);
    let prefixes = Vec::from_iter(options.iter().flat_map(|options| &options.prefixes));
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(redirect);
    reply.bulk("prefixes");
    reply.array(prefixes.len());
    prefixes.into_iter().for_each(|prefix| reply.bulk(prefix));
}
