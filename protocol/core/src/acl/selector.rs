//! A selector: one set of allowed commands, keys and channels. A request is allowed only if a
//! single selector allows all of it.

use super::commands::Commands;
use super::{Denial, RuleError, is_word};
use crate::command::{Cmd, Flags, KeyFlags, Spec};
use crate::glob;
use crate::resp::{Argv, Reply};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    struct Rights: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

impl Rights {
    fn needed_for(usage: KeyFlags) -> Self {
        let writes = KeyFlags::UPDATE | KeyFlags::INSERT | KeyFlags::DELETE;
        let mut rights = Rights::empty();
        rights.set(Rights::READ, usage.contains(KeyFlags::ACCESS));
        rights.set(Rights::WRITE, usage.intersects(writes));
        rights
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    commands: Commands,
    /// `None` is all of them.
    keys: Option<Vec<(Vec<u8>, Rights)>>,
    /// `None` is all of them.
    channels: Option<Vec<Vec<u8>>>,
}

impl Selector {
    pub(super) fn new(all_channels: bool) -> Self {
        let channels = (!all_channels).then(Vec::new);
        Selector { commands: Commands::all_or_none(false), keys: Some(Vec::new()), channels }
    }

    pub(super) fn everything() -> Self {
        Selector { commands: Commands::all_or_none(true), keys: None, channels: None }
    }

    pub(super) fn is_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.commands.is_all()
    }

    pub(super) fn apply(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"allcommands", _) => self.commands = Commands::all_or_none(true),
            (b"nocommands", _) => self.commands = Commands::all_or_none(false),
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', pattern @ ..]) => self.add_channels(pattern)?,
            (_, [sign @ (b'+' | b'-'), name @ ..]) => self.commands.change(*sign == b'+', name)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    /// `~pattern`, or `%R~pattern` with `R`, `W` or both.
    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        let known = self.keys.as_mut().ok_or(RuleError::AfterAllKeys)?;
        let tilde = memchr::memchr(b'~', rule).ok_or(RuleError::Syntax)?;
        let right = |letter: &u8| match letter {
            b'R' | b'r' => Some(Rights::READ),
            b'W' | b'w' => Some(Rights::WRITE),
            _ => None,
        };
        let rights = match tilde {
            0 => Some(Rights::all()),
            _ => rule[1..tilde].iter().map(right).collect(),
        };
        let pattern = &rule[tilde + 1..];
        let rights = rights.filter(|it| !it.is_empty() && is_word(pattern));
        let rights = rights.ok_or(RuleError::Syntax)?;
        match known.iter_mut().find(|(other, _)| other == pattern) {
            Some((_, granted)) => *granted |= rights,
            None => known.push((pattern.into(), rights)),
        }
        // This would be written as `~*`, after which no other pattern reads back.
        if known.iter().any(|(pattern, rights)| pattern == b"*" && rights.is_all()) {
            self.keys = None;
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let known = self.channels.as_mut().ok_or(RuleError::AfterAllChannels)?;
        if !is_word(pattern) {
            return Err(RuleError::Syntax);
        }
        if !known.iter().any(|other| other == pattern) {
            known.push(pattern.into());
        }
        Ok(())
    }

    pub(super) fn check(&self, spec: &Spec, argv: Argv) -> Result<(), Denial> {
        if !spec.flags.contains(Flags::NO_AUTH) && !self.commands.allows(spec, argv) {
            return Err(Denial::Command);
        }
        if let Some(known) = &self.keys {
            let keys = spec.key_positions(argv).filter(|(_, it)| !it.contains(KeyFlags::NOT_KEY));
            for (at, usage) in keys {
                let (key, needed) = (argv.get(at).unwrap_or_default(), Rights::needed_for(usage));
                let mut granting = known.iter().filter(|(_, rights)| rights.contains(needed));
                if !granting.any(|(pattern, _)| glob::matches(pattern, key, false)) {
                    return Err(Denial::Key(at));
                }
            }
        }
        let mut channels = match spec.id {
            Cmd::Publish | Cmd::Spublish => 1..argv.len().min(2),
            Cmd::Subscribe | Cmd::Ssubscribe | Cmd::Psubscribe => 1..argv.len(),
            _ => 0..0,
        };
        let is_pattern = spec.id == Cmd::Psubscribe;
        let refused = channels.find(|at| !self.allows_channel(&argv[*at], is_pattern));
        refused.map_or(Ok(()), |at| Err(Denial::Channel(at)))
    }

    /// A pattern is allowed only if it is, to the letter, one of the selector's.
    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let covers =
            |own: &Vec<u8>| if is_pattern { own == name } else { glob::matches(own, name, false) };
        self.channels.as_ref().is_none_or(|known| known.iter().any(covers))
    }

    pub(super) fn reads_all_keys(&self) -> bool {
        let reads_all =
            |(it, rights): &(Vec<u8>, Rights)| it == b"*" && rights.contains(Rights::READ);
        self.keys.as_ref().is_none_or(|known| known.iter().any(reads_all))
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        self.commands.rules().collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, rights): &(Vec<u8>, Rights)| match *rights {
            Rights::READ => [b"%R~", &pattern[..]].concat(),
            Rights::WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        self.keys.as_ref().map_or_else(|| vec![b"~*".into()], |it| it.iter().map(rule).collect())
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        let known = self.channels.as_ref();
        known.map_or_else(|| vec![b"&*".into()], |it| it.iter().map(rule).collect())
    }

    /// Its three fields in the reply to `ACL GETUSER`.
    pub(super) fn write_fields(&self, reply: &mut Reply) {
        for (name, rules) in [
            ("commands", self.command_rules()),
            ("keys", self.key_rules()),
            ("channels", self.channel_rules()),
        ] {
            reply.bulk(name);
            reply.bulk(rules.join(&b' '));
        }
    }

    /// The rules that make this selector, whatever `acl-pubsub-default` says.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = Vec::from_iter(self.channels.as_ref().map(|_| b"resetchannels".to_vec()));
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}
