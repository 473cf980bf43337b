//! The replies of `COMMAND` and of every `HELP`.

use super::keys::{Begin, Find, KeySpec, Parser};
use super::syntax::{self, Argument, Shape};
use super::{Categories, Cmd, Flags, KeyFlags, LookupError, Spec, all, find, lookup};
use crate::glob;
use crate::resp::{Argv, Reply};

/// The most names in one request: about twice the number of commands. The limit is needed because a
/// request can repeat a name whose description is long.
const MAX_NAMES: usize = 1024;

/// Answers `COMMAND` or one of its subcommands. `argv` is the whole request.
pub fn describe(cmd: Cmd, argv: Argv<'_>, reply: &mut Reply) {
    match cmd {
        Cmd::CommandCount => reply.count(commands().count()),
        Cmd::CommandDocs | Cmd::CommandInfo if argv.len() > 2 + MAX_NAMES => {
            reply.error(format!("ERR at most {MAX_NAMES} commands can be described at once"));
        }
        Cmd::CommandDocs => docs(argv.skip(2), reply),
        Cmd::CommandGetkeys => keys(argv.skip(2), false, reply),
        Cmd::CommandGetkeysandflags => keys(argv.skip(2), true, reply),
        Cmd::CommandHelp => help(cmd, reply),
        Cmd::CommandList => list(argv.skip(2), reply),
        Cmd::CommandInfo if argv.len() > 2 => {
            reply.array(argv.len() - 2);
            for name in argv.skip(2).iter() {
                match find(name).filter(is_shown) {
                    Some(spec) => info(spec, reply),
                    None => reply.null(),
                }
            }
        }
        _ => {
            reply.array(commands().count());
            commands().for_each(|spec| info(spec, reply));
        }
    }
}

/// Answers `X HELP`, given either that subcommand or `X`.
pub fn help(cmd: Cmd, reply: &mut Reply) {
    let command = cmd.spec().parent().unwrap_or(cmd.spec());
    let name = command.name.to_ascii_uppercase();
    reply.array(1 + 2 * command.subcommands().len());
    reply.status(&format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
    for spec in command.subcommands() {
        reply.status(format!("{} {}", spec.word.to_ascii_uppercase(), spec.syntax).trim_end());
        reply.status(&format!("    {}.", spec.summary));
    }
}

fn is_shown(spec: &&Spec) -> bool {
    !spec.flags.contains(Flags::HIDDEN)
}

fn commands() -> impl Iterator<Item = &'static Spec> {
    all().iter().filter(is_shown).filter(|spec| spec.parent.is_none())
}

fn list(filter: Argv<'_>, reply: &mut Reply) {
    let is = |index, word: &str| filter[index].eq_ignore_ascii_case(word.as_bytes());
    let wanted: &dyn Fn(&Spec) -> bool = match filter.len() {
        0 => &|_| true,
        3 if is(0, "filterby") && is(1, "module") => &|_| false,
        3 if is(0, "filterby") && is(1, "aclcat") => {
            &|spec| Categories::named(&filter[2]).is_some_and(|it| spec.categories.contains(it))
        }
        3 if is(0, "filterby") && is(1, "pattern") => {
            &|spec| glob::matches(&filter[2], spec.name.as_bytes(), true)
        }
        _ => return reply.error("ERR syntax error"),
    };
    let specs: Vec<_> = all().iter().filter(is_shown).filter(|spec| wanted(spec)).collect();
    reply.array(specs.len());
    specs.iter().for_each(|spec| reply.bulk(spec.name));
}

fn keys(request: Argv<'_>, with_flags: bool, reply: &mut Reply) {
    let has_keys =
        |spec: &Spec| spec.key_specs.iter().any(|keys| !keys.flags.contains(KeyFlags::NOT_KEY));
    let spec = match lookup(request) {
        Ok(spec) if has_keys(spec) => spec,
        Err(LookupError::Arity(cmd)) if has_keys(cmd.spec()) => {
            return reply.error("ERR Invalid number of arguments specified for command");
        }
        Ok(_) | Err(LookupError::Arity(_)) => {
            return reply.error("ERR The command has no key arguments");
        }
        Err(_) => return reply.error("ERR Invalid command specified"),
    };
    let positions = spec.key_positions(request);
    let count = positions.clone().count();
    if count == 0 && !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return reply.error("ERR Invalid arguments specified for command");
    }
    reply.array(count);
    for (index, flags) in positions {
        if with_flags {
            reply.array(2);
        }
        reply.bulk(&request[index]);
        if with_flags {
            key_flags(flags, reply);
        }
    }
}

fn info(spec: &Spec, reply: &mut Reply) {
    let (range, movable) = key_range(spec);
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    let shown = spec.flags.difference(Flags::MAY_REPLICATE | Flags::PROTECTED);
    let flags = shown.iter_names().map(|(name, _)| name.to_ascii_lowercase());
    status_set(flags.chain(movable.then(|| "movablekeys".to_owned())), reply);
    range.into_iter().for_each(|number| reply.integer(number as i64));
    status_set(spec.categories.names().map(|name| format!("@{name}")), reply);
    reply.set(spec.tips.len());
    spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(spec.key_specs.len());
    spec.key_specs.iter().for_each(|keys| key_spec(keys, reply));
    match spec.subcommands().len() {
        0 => reply.set(0),
        count => reply.array(count),
    }
    spec.subcommands().iter().for_each(|spec| info(spec, reply));
}

/// The first key, last key and step that older clients read, and whether those miss any key.
fn key_range(spec: &Spec) -> ([isize; 3], bool) {
    let mut range = [0; 3];
    let mut movable = false;
    for keys in spec.key_specs {
        if let (Begin::Index(first), Find::Range { last, step, .. }) = (keys.begin, keys.find) {
            let first = first as isize;
            let last = if last < 0 { last } else { first + last };
            range = [if range[0] == 0 { first } else { range[0] }, last, step as isize];
        } else {
            movable = true;
        }
    }
    (range, movable)
}

fn key_spec(keys: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    reply.bulk("flags");
    key_flags(keys.flags, reply);
    reply.bulk("begin_search");
    match keys.begin {
        Begin::Index(index) => search("index", &[("index", index as isize)], reply),
        Begin::Unknown => search("unknown", &[], reply),
        Begin::Keyword { keyword, from } => {
            open_search("keyword", 2, reply);
            text_field("keyword", keyword, reply);
            reply.bulk("startfrom");
            reply.integer(from as i64);
        }
    }
    reply.bulk("find_keys");
    match keys.find {
        Find::Range { last, step, limit } => {
            let fields = [("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)];
            search("range", &fields, reply);
        }
        Find::Counted => {
            search("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)], reply);
        }
        Find::Unknown => search("unknown", &[], reply),
    }
}

fn open_search(kind: &str, field_count: usize, reply: &mut Reply) {
    reply.map(2);
    text_field("type", kind, reply);
    reply.bulk("spec");
    reply.map(field_count);
}

fn search(kind: &str, fields: &[(&str, isize)], reply: &mut Reply) {
    open_search(kind, fields.len(), reply);
    for (name, number) in fields {
        reply.bulk(name);
        reply.integer(*number as i64);
    }
}

fn key_flags(flags: KeyFlags, reply: &mut Reply) {
    let spelling = |name: &str| if name.len() == 2 { name.to_owned() } else { name.to_lowercase() };
    status_set(flags.iter_names().map(|(name, _)| spelling(name)), reply);
}

fn status_set(names: impl Iterator<Item = impl AsRef<str>>, reply: &mut Reply) {
    let names: Vec<_> = names.collect();
    reply.set(names.len());
    names.iter().for_each(|name| reply.status(name.as_ref()));
}

fn text_field(name: &str, text: &str, reply: &mut Reply) {
    reply.bulk(name);
    reply.bulk(text);
}

fn docs(names: Argv<'_>, reply: &mut Reply) {
    let specs: Vec<&Spec> = match names.len() {
        0 => commands().collect(),
        _ => names.iter().filter_map(find).filter(is_shown).collect(),
    };
    reply.map(specs.len());
    specs.iter().for_each(|spec| command_docs(spec, reply));
}

fn command_docs(spec: &Spec, reply: &mut Reply) {
    let (arguments, subcommands) = (syntax::parse(spec.syntax), spec.subcommands());
    reply.bulk(spec.name);
    reply.map(
        3 + 2 * usize::from(spec.deprecated_since.is_some())
            + usize::from(!arguments.is_empty())
            + usize::from(!subcommands.is_empty()),
    );
    text_field("summary", &format!("{}.", spec.summary), reply);
    text_field("since", spec.since, reply);
    text_field("group", spec.group.name(), reply);
    if let Some(since) = spec.deprecated_since {
        reply.bulk("doc_flags");
        status_set(["deprecated"].iter(), reply);
        text_field("deprecated_since", since, reply);
    }
    if !arguments.is_empty() {
        // Keys appear in the order of their specs, but SORT's second spec is for its patterns.
        let step = if spec.parser == Some(Parser::Sort) { 2 } else { 1 };
        let last = spec.key_specs.len().saturating_sub(1);
        let mut key_specs = (0..).step_by(step).map(|index: usize| index.min(last));
        argument_docs(&arguments, &mut key_specs, reply);
    }
    if !subcommands.is_empty() {
        reply.bulk("subcommands");
        reply.map(subcommands.len());
        subcommands.iter().for_each(|spec| command_docs(spec, reply));
    }
}

fn argument_docs(
    arguments: &[Argument],
    key_specs: &mut impl Iterator<Item = usize>,
    reply: &mut Reply,
) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let flags = [
            argument.optional.then_some("optional"),
            argument.multiple.then_some("multiple"),
            argument.multiple_token.then_some("multiple_token"),
        ];
        let has_flags = flags.iter().any(Option::is_some);
        let (kind, parts) = match &argument.shape {
            Shape::Token => ("pure-token", None),
            Shape::Key => ("key", None),
            Shape::Value(kind) => (*kind, None),
            Shape::OneOf(parts) => ("oneof", Some(parts)),
            Shape::Block(parts) => ("block", Some(parts)),
        };
        let is_key = argument.shape == Shape::Key;
        let extras = [is_key, argument.token.is_some(), has_flags];
        reply.map(3 + extras.into_iter().filter(|present| *present).count());
        text_field("name", &argument.name, reply);
        text_field("type", kind, reply);
        if parts.is_none() {
            text_field("display_text", &argument.name, reply);
        }
        if is_key {
            reply.bulk("key_spec_index");
            reply.count(key_specs.next().unwrap_or(0));
        }
        if let Some(token) = argument.token {
            text_field("token", token.trim_matches('"'), reply);
        }
        if has_flags {
            reply.bulk("flags");
            status_set(flags.into_iter().flatten(), reply);
        }
        if let Some(parts) = parts {
            argument_docs(parts, key_specs, reply);
        }
    }
}
