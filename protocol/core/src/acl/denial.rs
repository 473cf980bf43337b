//! Why a request is refused, in Redis's words.

use super::User;
use crate::command::{self, Cmd, LookupError, Spec};
use crate::resp::{Argv, Reply};

pub const NOAUTH: &str = "NOAUTH Authentication required.";
pub const HELLO_NEEDS_LOGIN: &str = "NOAUTH HELLO must be called with the client already \
    authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to \
    authenticate the client and select the RESP protocol version at the same time";
pub const WRONGPASS: &str = "WRONGPASS invalid username-password pair or user is disabled.";
pub const NO_PASSWORD_IS_SET: &str = "ERR AUTH <password> called without any password configured \
    for the default user. Are you sure your configuration is correct?";

/// Why a user may not run a request. Of several, the greatest is the one to report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// The key at this position of the request.
    Key(usize),
    /// The channel at this position of the request.
    Channel(usize),
}

/// What kind of thing was refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub const ALL: [Reason; 4] = [Reason::Auth, Reason::Command, Reason::Key, Reason::Channel];

    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }

    /// The field of `INFO stats` that counts it.
    pub fn info_field(self) -> String {
        format!("acl_access_denied_{}", if self == Reason::Command { "cmd" } else { self.name() })
    }
}

/// When a request was checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Arrival,
    /// As it arrived, after `MULTI`.
    Queueing,
    Exec,
    Script,
}

impl Denial {
    /// What kind of thing was refused, and its name.
    pub fn subject<'a>(self, spec: &Spec, argv: Argv<'a>) -> (Reason, &'a [u8]) {
        match self {
            Denial::Command => (Reason::Command, spec.name.as_bytes()),
            Denial::Key(at) => (Reason::Key, argv.get(at).unwrap_or_default()),
            Denial::Channel(at) => (Reason::Channel, argv.get(at).unwrap_or_default()),
        }
    }

    /// The error reply, code first.
    pub fn error(self, user: &[u8], spec: &Spec, argv: Argv, occasion: Occasion) -> Vec<u8> {
        let brief = match self {
            Denial::Command => self.explain(user, spec, argv),
            Denial::Key(_) => b"No permissions to access a key".into(),
            Denial::Channel(_) => b"No permissions to access a channel".into(),
        };
        match occasion {
            Occasion::Arrival | Occasion::Queueing => [b"NOPERM ", &brief[..]].concat(),
            Occasion::Script => [b"ERR ACL failure in script: ", &brief[..]].concat(),
            Occasion::Exec => format!(
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and \
                 the EXEC call. This command is no longer allowed for the following reason: no \
                 permission to {}",
                match self {
                    Denial::Command => "execute the command or subcommand",
                    Denial::Key(_) => "touch the specified keys",
                    Denial::Channel(_) => "access one of the channels used as arguments",
                }
            )
            .into(),
        }
    }

    fn explain(self, user: &[u8], spec: &Spec, argv: Argv) -> Vec<u8> {
        let (reason, object) = self.subject(spec, argv);
        let verb = if self == Denial::Command { "run" } else { "access" };
        let middle = format!(" has no permissions to {verb} the '");
        [b"User ", user, middle.as_bytes(), object, b"' ", reason.name().as_bytes()].concat()
    }
}

impl User {
    /// The patterns of `SORT` can reach any key, so they are for those who may read all keys.
    /// Ask once [`User::check`] has passed.
    pub fn check_sort(&self, spec: &Spec, argv: Argv) -> Result<(), String> {
        if !matches!(spec.id, Cmd::Sort | Cmd::SortRo) || self.may_read_any_key(spec, argv) {
            return Ok(());
        }
        let mut words = argv.iter().skip(2);
        while let Some(word) = words.next() {
            let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
            let option = if is("by") {
                words.next().filter(|pattern| pattern.contains(&b'*')).map(|_| "BY")
            } else if is("get") {
                words.next().map(|_| "GET")
            } else if is("store") {
                words.next().and(None)
            } else {
                None
            };
            if let Some(option) = option {
                let cause = "denied due to insufficient ACL permissions.";
                return Err(format!("ERR {option} option of SORT {cause}"));
            }
        }
        Ok(())
    }
}

/// Answers `ACL DRYRUN` for the user called `name`, if there is one. An error is the reply.
pub fn dry_run(
    name: &[u8],
    user: Option<&User>,
    argv: Argv,
    reply: &mut Reply,
) -> Result<(), Vec<u8>> {
    let not_found = |what: &[u8], name| [b"ERR ", what, b" '", name, b"' not found"].concat();
    let user = user.ok_or_else(|| not_found(b"User", name))?;
    let spec = command::lookup(argv).map_err(|error| match error {
        LookupError::Arity(_) => error.message(argv).to_vec(),
        _ => not_found(b"Command", &argv[0]),
    })?;
    match user.check(spec, argv) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(denial.explain(name, spec, argv)),
    }
    Ok(())
}
