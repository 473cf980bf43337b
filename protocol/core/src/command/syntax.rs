//! Turns a command's syntax line into the tree of arguments that `COMMAND DOCS` gives.
//!
//! A word with a lower-case letter stands for a value; any other word is sent as it is. `[a]` is
//! optional, `a | b` is a choice, `(a b)` groups, and `a...` may be repeated.

use std::iter::Peekable;

#[rustfmt::skip]
const INTEGERS: &[&str] = &[
    "bit", "bits", "count", "cursor", "db", "decrement", "end", "end-slot", "entries-added",
    "entries-read", "frequency", "index", "index1", "index2", "length", "limit", "milliseconds",
    "ms", "numfields", "numkeys", "numlocal", "numreplicas", "offset", "port", "protover", "rank",
    "seconds", "slot", "start-slot", "ttl",
];
const DOUBLES: &[&str] = &["height", "latitude", "longitude", "radius", "score", "weight", "width"];

#[derive(Debug, PartialEq)]
pub(super) struct Argument {
    pub name: String,
    /// The fixed word that is, or comes before, the argument.
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub optional: bool,
    pub multiple: bool,
    /// The token is repeated with each value.
    pub multiple_token: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Shape {
    Token,
    Key,
    /// A value, with the name of its type.
    Value(&'static str),
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

impl Argument {
    fn new(name: String, shape: Shape) -> Argument {
        Argument {
            name,
            token: None,
            shape,
            optional: false,
            multiple: false,
            multiple_token: false,
        }
    }

    fn word(word: &'static str) -> Argument {
        let shape = match word {
            _ if !word.bytes().any(|byte| byte.is_ascii_lowercase()) => Shape::Token,
            _ if INTEGERS.contains(&word) => Shape::Value("integer"),
            _ if DOUBLES.contains(&word) => Shape::Value("double"),
            _ if word.starts_with("unix-time") => Shape::Value("unix-time"),
            _ if word.ends_with("pattern") => Shape::Value("pattern"),
            _ if word.trim_end_matches(['1', '2']).ends_with("key") => Shape::Key,
            _ => Shape::Value("string"),
        };
        let token = (shape == Shape::Token).then_some(word);
        Argument { token, ..Argument::new(word.to_ascii_lowercase(), shape) }
    }

    /// One argument that stands for all of `parts`.
    fn group(mut parts: Vec<Argument>, shape: fn(Vec<Argument>) -> Shape) -> Argument {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let names: Vec<&str> = parts.iter().map(|part| part.name.as_str()).collect();
        Argument::new(names.join("-"), shape(parts))
    }
}

pub(super) fn parse(syntax: &'static str) -> Vec<Argument> {
    sequence(&mut symbols(syntax).peekable())
}

fn symbols(mut rest: &'static str) -> impl Iterator<Item = &'static str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let len = match rest.find([' ', '[', ']', '(', ')', '|', '.']) {
            Some(0) if rest.starts_with("...") => 3,
            Some(0) => 1,
            Some(len) => len,
            None => rest.len(),
        };
        let symbol;
        (symbol, rest) = rest.split_at(len);
        (len > 0).then_some(symbol)
    })
}

fn sequence(symbols: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(symbol) = symbols.next_if(|symbol| !matches!(*symbol, "]" | ")" | "|")) {
        let mut argument = match symbol {
            "[" => Argument { optional: true, ..choice(symbols) },
            "(" => choice(symbols),
            word => Argument::word(word),
        };
        if symbols.next_if_eq(&"...").is_some() {
            argument.multiple = true;
            argument.multiple_token = argument.token.is_some();
        }
        if argument.token.is_none() && !argument.optional {
            let keyword = arguments.pop_if(|last| last.shape == Shape::Token && !last.optional);
            argument.token = keyword.and_then(|keyword| keyword.token);
        }
        arguments.push(argument);
    }
    arguments
}

/// Reads up to and including the closing bracket.
fn choice(symbols: &mut Peekable<impl Iterator<Item = &'static str>>) -> Argument {
    let mut choices = vec![Argument::group(sequence(symbols), Shape::Block)];
    while symbols.next() == Some("|") {
        choices.push(Argument::group(sequence(symbols), Shape::Block));
    }
    Argument::group(choices, Shape::OneOf)
}
