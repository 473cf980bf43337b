//! The commands that a selector allows, and the rules that said so.

use super::{RuleError, is_word};
use crate::command::{self, Categories, Cmd, Flags, Spec};
use crate::resp::Argv;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Commands {
    allowed: [bool; Cmd::COUNT],
    /// Commands that are allowed with one first argument, as by `+select|0`.
    first_arguments: Vec<(Cmd, Vec<u8>)>,
    /// Whether the rules start from `+@all`, rather than `-@all`.
    starts_full: bool,
    /// The rules since then, in lower case, without those that a later one has undone.
    rules: Vec<Vec<u8>>,
}

/// Our internal commands cannot be granted one by one.
fn find(name: &[u8]) -> Result<&'static Spec, RuleError> {
    let spec = command::find(name).filter(|spec| !spec.flags.contains(Flags::HIDDEN));
    spec.ok_or(RuleError::UnknownName)
}

impl Commands {
    pub(super) fn all_or_none(all: bool) -> Self {
        let allowed = [all; Cmd::COUNT];
        Commands { allowed, first_arguments: Vec::new(), starts_full: all, rules: Vec::new() }
    }

    pub(super) fn is_all(&self) -> bool {
        self.allowed == [true; Cmd::COUNT]
    }

    pub(super) fn allows(&self, spec: &Spec, argv: Argv) -> bool {
        self.allowed[spec.id.index()]
            || self.first_arguments.iter().any(|(cmd, argument)| {
                *cmd == spec.id && argv.get(1).is_some_and(|it| it.eq_ignore_ascii_case(argument))
            })
    }

    /// Applies `+name` or `-name`, where the name is a command, a subcommand or an `@category`.
    pub(super) fn change(&mut self, allow: bool, name: &[u8]) -> Result<(), RuleError> {
        let name = name.to_ascii_lowercase();
        match (name.strip_prefix(b"@"), memchr::memrchr(b'|', &name)) {
            (Some(b"all"), _) => {
                *self = Commands::all_or_none(allow);
                return Ok(());
            }
            (Some(category), _) => {
                let category = Categories::named(category).ok_or(RuleError::UnknownName)?;
                let members = command::all().iter().filter(|it| it.categories.contains(category));
                // A parent command's category does not extend to its subcommands.
                members.for_each(|spec| self.set(spec, allow));
            }
            (None, Some(bar)) if allow => self.allow_with(find(&name[..bar])?, &name, bar)?,
            (None, _) => {
                let spec = find(&name)?;
                [spec].into_iter().chain(spec.subcommands()).for_each(|it| self.set(it, allow));
            }
        }
        let is_undone = |rule: &[u8]| matches!(rule.strip_prefix(&*name), Some([] | [b'|', ..]));
        self.rules.retain(|rule| !is_undone(&rule[1..]));
        self.rules.push([if allow { b"+" } else { b"-" }, &*name].concat());
        Ok(())
    }

    /// Applies `+command|word`, where the bar is at `bar` of `name`.
    fn allow_with(&mut self, spec: &Spec, name: &[u8], bar: usize) -> Result<(), RuleError> {
        let word = &name[bar + 1..];
        if spec.is_subcommand() {
            return Err(RuleError::ArgumentOfSubcommand);
        } else if word.is_empty() || !is_word(word) {
            return Err(RuleError::Syntax);
        } else if !spec.subcommands().is_empty() {
            self.set(find(name)?, true);
        } else if !self.first_arguments.iter().any(|(cmd, it)| *cmd == spec.id && it == word) {
            self.first_arguments.push((spec.id, word.into()));
        }
        Ok(())
    }

    fn set(&mut self, spec: &Spec, allow: bool) {
        // Internal commands follow only `@all`, so `-@x +@x` restores exactly the earlier rights.
        if !spec.flags.contains(Flags::HIDDEN) {
            self.allowed[spec.id.index()] = allow;
            self.first_arguments.retain(|(cmd, _)| *cmd != spec.id);
        }
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = Vec<u8>> {
        let start = if self.starts_full { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.rules.iter().cloned())
    }
}
