//! The `sentinel` lines: the masters to watch, and all that must outlive a restart.

use std::net::IpAddr;
use std::path::Path;

use super::{MasterOptions, SentinelOptions};
use crate::error::{Error, Origin};
use crate::kind::{Kind, LONG, Number, Problem, WRONG_COUNT, YesNo};
use crate::node::MasterAddress;
use crate::secret::{Fetched, Store};
use crate::source::{Directive, Syntax, conf, yaml};
use crate::table::{REFUSAL, Setting, Table, unknown};

const MAX_NAME_BYTES: usize = 255;

/// The lines that are not options of the sentinel or of a master.
const OTHER_LINES: &[&str] = &[
    "monitor",
    "myid",
    "current-epoch",
    "config-epoch",
    "leader-epoch",
    "known-replica",
    "known-slave",
    "known-sentinel",
    "deny-scripts-reconfig",
];
const REFUSED_LINES: &[&str] = &["notification-script", "client-reconfig-script", "rename-command"];

/// What a sentinel was told and has learnt.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SentinelState {
    /// Forty hexadecimal digits. Missing before the first start.
    pub id: Option<String>,
    pub current_epoch: u64,
    pub options: SentinelOptions,
    pub masters: Vec<WatchedMaster>,
}

/// One master, and those around it.
#[derive(Clone, Debug, PartialEq)]
pub struct WatchedMaster {
    pub name: String,
    pub address: MasterAddress,
    pub options: MasterOptions,
    /// The epoch of the failover that gave this address.
    pub config_epoch: u64,
    /// The last epoch in which this sentinel voted.
    pub leader_epoch: u64,
    pub replicas: Vec<MasterAddress>,
    /// The other sentinels, with their IDs.
    pub sentinels: Vec<(MasterAddress, String)>,
}

/// Whether a name can stand in a hello message, in an event and in `INFO`.
pub fn is_master_name(name: &str) -> bool {
    let breaks = |c: char| c.is_whitespace() || c.is_control() || c == ',';
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(breaks)
}

/// Whether this has the form of an IP address or a host name.
pub fn is_host(host: &str) -> bool {
    let fits = |c: char| c.is_ascii_alphanumeric() || "-._:".contains(c);
    (1..=MAX_NAME_BYTES).contains(&host.len()) && host.chars().all(fits)
}

impl WatchedMaster {
    /// A master of which nothing has been learnt yet.
    pub fn new(name: &str, address: MasterAddress, options: MasterOptions) -> Self {
        let (name, replicas, sentinels) = (name.into(), Vec::new(), Vec::new());
        Self { name, address, options, config_epoch: 0, leader_epoch: 0, replicas, sentinels }
    }
}

impl SentinelState {
    /// Reads the `sentinel` directives of the file at `path`, whose content is `text`.
    pub(super) fn read(given: &[Directive], path: &Path, text: &str) -> Result<Self, Error> {
        Self::read_lines(given, path, text, Self::fetch_secret)
    }

    /// The same without the secrets that it only points to, whose files may be gone by now.
    pub(super) fn read_back(given: &[Directive], path: &Path, text: &str) -> Result<Self, Error> {
        Self::read_lines(given, path, text, |_, _, _, _| Ok(()))
    }

    fn read_lines(
        given: &[Directive],
        path: &Path,
        text: &str,
        fetch: fn(&mut Self, &str, &[&str], &Origin) -> Result<(), Problem>,
    ) -> Result<Self, Error> {
        let mut lines = Vec::new();
        for directive in given {
            if !matches!(&directive.origin, Origin::Line(file, _) if file == path) {
                let problem = "must be in the main file, which is the one that is rewritten";
                return Err(Error::at_key(&directive.origin, "sentinel", problem));
            }
            match Syntax::of(path, text) {
                Syntax::RedisConf => {
                    lines.push((directive.values.clone(), directive.origin.clone()))
                }
                Syntax::Yaml => lines.extend(yaml_items(directive, path, text)?),
            }
        }
        // Lines may come in any order, so those that others depend on are read first.
        lines.sort_by_key(|(words, _)| match words.first() {
            Some(word) if SentinelOptions::find(word).is_some() => 0,
            Some(word) if word.eq_ignore_ascii_case("monitor") => 1,
            _ => 2,
        });
        let mut state = Self::default();
        for (words, origin) in &lines {
            let words = Vec::from_iter(words.iter().map(String::as_str));
            let (name, values) = words
                .split_first()
                .ok_or_else(|| Error::at_key(origin, "sentinel", WRONG_COUNT))?;
            let is_fetched = Store::named::<SentinelOptions>(name).is_some()
                || Store::named::<MasterOptions>(name).is_some();
            let outcome = match is_fetched {
                true => fetch(&mut state, name, values, origin),
                false => state.apply(&name.to_ascii_lowercase(), values),
            };
            outcome
                .map_err(|problem| Error::at_key(origin, &format!("sentinel {name}"), problem))?;
        }
        Ok(state)
    }

    fn apply(&mut self, directive: &str, values: &[&str]) -> Result<(), Problem> {
        match (directive, values) {
            ("monitor", &[name, host, port, quorum]) => self.monitor(name, host, port, quorum)?,
            ("myid", [id]) => self.id = Some(parse_id(id)?),
            ("current-epoch", [epoch]) => self.current_epoch = parse_epoch(epoch)?,
            ("config-epoch", [name, epoch]) => {
                self.master(name)?.config_epoch = parse_epoch(epoch)?
            }
            ("leader-epoch", [name, epoch]) => {
                self.master(name)?.leader_epoch = parse_epoch(epoch)?
            }
            ("known-replica" | "known-slave", [name, host, port]) => {
                let address = self.address(host, port)?;
                self.master(name)?.replicas.push(address);
            }
            ("known-sentinel", [name, host, port, id]) => {
                let peer = (self.address(host, port)?, parse_id(id)?);
                self.master(name)?.sentinels.push(peer);
            }
            // There are no scripts, so they cannot be reconfigured whatever this says.
            ("deny-scripts-reconfig", [value]) => drop(YesNo.parse(value)?),
            _ if REFUSED_LINES.contains(&directive) => return Err(REFUSAL.into()),
            _ if OTHER_LINES.contains(&directive) => return Err(WRONG_COUNT.into()),
            _ => self.set_option(directive, values)?,
        }
        Ok(())
    }

    /// `OPTION-file` or `OPTION-env`.
    fn fetch_secret(
        &mut self,
        option: &str,
        values: &[&str],
        origin: &Origin,
    ) -> Result<(), Problem> {
        if let Some((row, store)) = Store::named::<SentinelOptions>(option) {
            let fetched = Fetched::assign(&mut self.options, row, store, values, origin)?;
            self.options.fetched.push(fetched);
        } else if let Some((row, store)) = Store::named::<MasterOptions>(option) {
            let (name, values) = values.split_first().ok_or(WRONG_COUNT)?;
            let options = &mut self.master(name)?.options;
            let fetched = Fetched::assign(options, row, store, values, origin)?;
            options.fetched.push(fetched);
        }
        Ok(())
    }

    fn set_option(&mut self, option: &str, values: &[&str]) -> Result<(), Problem> {
        let outcome = match (SentinelOptions::find(option), MasterOptions::find(option), values) {
            (Some(_), _, [value]) => self.options.set(option, value),
            (_, Some(_), [name, value]) => self.master(name)?.options.set(option, value),
            (None, None, _) => {
                let options = [SentinelOptions::spellings(), MasterOptions::spellings()].concat();
                return Err(unknown(option, options, &[OTHER_LINES, REFUSED_LINES].concat()));
            }
            _ => return Err(WRONG_COUNT.into()),
        };
        outcome.map_err(|error| error.to_string())
    }

    fn monitor(&mut self, name: &str, host: &str, port: &str, quorum: &str) -> Result<(), Problem> {
        if !is_master_name(name) {
            return Err("a master's name is 1 to 255 bytes, without spaces or commas".into());
        }
        if self.master(name).is_ok() {
            return Err("another master has this name".into());
        }
        let mut options = MasterOptions::default();
        options.set("quorum", quorum).map_err(|problem| format!("the quorum: {problem}"))?;
        self.masters.push(WatchedMaster::new(name, self.address(host, port)?, options));
        Ok(())
    }

    fn master(&mut self, name: &str) -> Result<&mut WatchedMaster, Problem> {
        let found = self.masters.iter_mut().find(|master| master.name == name);
        // The word is not repeated: in a line that lacks the name it may be a password.
        found.ok_or_else(|| "no 'sentinel monitor' line names this master".into())
    }

    fn address(&self, host: &str, port: &str) -> Result<MasterAddress, Problem> {
        if !is_host(host) {
            return Err(format!("{host:?} is not an IP address or a host name"));
        }
        if host.parse::<IpAddr>().is_err() && !self.options.resolve_hostnames {
            return Err(format!("the name {host:?} needs 'sentinel resolve-hostnames yes'"));
        }
        let port = Number(1, 65_535).parse(port).map_err(|problem| format!("the port: {problem}"));
        Ok(MasterAddress { host: host.into(), port: port? })
    }

    /// The words of each line, without `sentinel`.
    pub(super) fn lines(&self) -> Vec<Line> {
        let mut lines = Vec::new();
        for row in SentinelOptions::table() {
            lines.push(Line::of_option(row, &self.options, &self.options.fetched, None));
        }
        lines.extend(self.id.iter().map(|id| Line::new(&["myid"], &[id])));
        lines.push(Line::new(&["current-epoch"], &[&self.current_epoch.to_string()]));
        lines.extend(self.masters.iter().flat_map(WatchedMaster::lines));
        lines
    }
}

impl WatchedMaster {
    fn lines(&self) -> Vec<Line> {
        let Self { name, address, options, .. } = self;
        let (port, quorum) = (address.port.to_string(), options.quorum.to_string());
        let mut lines = vec![Line::new(&["monitor", name], &[&address.host, &port, &quorum])];
        for row in MasterOptions::table().iter().filter(|row| row.name != "quorum") {
            lines.push(Line::of_option(row, options, &options.fetched, Some(name)));
        }
        lines.push(Line::new(&["config-epoch", name], &[&self.config_epoch.to_string()]));
        lines.push(Line::new(&["leader-epoch", name], &[&self.leader_epoch.to_string()]));
        for MasterAddress { host, port } in &self.replicas {
            lines.push(Line::new(&["known-replica", name, host, &port.to_string()], &[]));
        }
        for (MasterAddress { host, port }, id) in &self.sentinels {
            lines.push(Line::new(&["known-sentinel", name, host, &port.to_string()], &[id]));
        }
        lines
    }
}

/// A line to be written.
pub(super) struct Line {
    /// The words that say what it is about. It takes the place of a line that begins with them.
    pub subject: Vec<String>,
    pub values: Vec<String>,
    /// False if it only spells out a default.
    pub is_needed: bool,
}

impl Line {
    fn new(subject: &[&str], values: &[&str]) -> Self {
        let owned = |words: &[&str]| words.iter().map(|word| (*word).into()).collect();
        Self { subject: owned(subject), values: owned(values), is_needed: true }
    }

    /// A secret that still has the value it was fetched with is written as it was given.
    fn of_option<S>(
        row: &Setting<S>,
        options: &S,
        fetched: &[Fetched],
        master: Option<&str>,
    ) -> Self {
        let value = (row.show)(options);
        let (name, value) =
            match fetched.iter().rfind(|it| it.setting == row.name && it.value == value) {
                Some(it) => ([&row.name, it.store.suffix()].concat(), it.reference.clone()),
                None => (row.name.clone(), value),
            };
        let subject = Vec::from_iter([name.as_str()].into_iter().chain(master));
        Line { is_needed: value != row.default, ..Line::new(&subject, &[&value]) }
    }

    pub fn text(&self) -> String {
        let words = self.subject.iter().chain(&self.values);
        Vec::from_iter(words.map(|word| conf::quote(word))).join(" ")
    }
}

/// In YAML, `sentinel` is a list of lines. Gives the words of each, and where it stands.
fn yaml_items(
    list: &Directive,
    path: &Path,
    text: &str,
) -> Result<Vec<(Vec<String>, Origin)>, Error> {
    let mut origins = yaml::item_origins(&list.name, path, text);
    let read = |item: &String| {
        let origin = origins.next().unwrap_or_else(|| list.origin.clone());
        let words = conf::split(item).map_err(|cause| Error::at_key(&origin, "sentinel", cause))?;
        Ok((words, origin))
    };
    list.values.iter().filter(|item| !item.is_empty()).map(read).collect()
}

fn parse_epoch(text: &str) -> Result<u64, Problem> {
    Number(0, LONG).parse(text)
}

fn parse_id(text: &str) -> Result<String, Problem> {
    let is_id = text.len() == 40 && text.bytes().all(|c| matches!(c, b'0'..=b'9' | b'a'..=b'f'));
    is_id.then(|| text.into()).ok_or_else(|| "an ID is 40 lower-case hexadecimal digits".into())
}
