//! Reads `--name value...` flags, as redis-server does.

use super::Directive;
use crate::error::{Error, Origin};

pub(super) fn parse(args: &[&str]) -> Result<Vec<Directive>, Error> {
    let mut directives: Vec<Directive> = Vec::new();
    for arg in args {
        match (directives.last_mut(), arg.strip_prefix("--")) {
            (Some(last), flag) if flag.is_none() || awaits_value(last) => {
                last.values.push((*arg).into())
            }
            (_, Some(flag)) => directives.push(directive(flag)),
            (_, None) => {
                let problem = "only one settings file can be given, before the flags";
                return Err(Error::at_key(&Origin::CommandLine, arg, problem));
            }
        }
    }
    Ok(directives)
}

/// Removes a flag that takes no value, except where it is another flag's value, and says whether it
/// was there.
pub fn take_switch(args: &mut Vec<String>, switch: &str) -> bool {
    let (count, mut is_value) = (args.len(), false);
    args.retain(|arg| {
        if std::mem::take(&mut is_value) {
            return true;
        }
        let flag = arg.strip_prefix("--").filter(|_| arg != switch);
        is_value = flag.is_some_and(|flag| awaits_value(&directive(flag)));
        arg != switch
    });
    args.len() < count
}

/// A flag's first value may itself begin with `--`. A bare `--save` turns saving off.
fn awaits_value(directive: &Directive) -> bool {
    directive.values.is_empty() && !directive.name.eq_ignore_ascii_case("save")
}

/// `name`, or `name=value` or `name value` in one argument.
fn directive(flag: &str) -> Directive {
    let (name, values) = match flag.split_once(['=', ' ']) {
        Some((name, value)) => (name, vec![value.into()]),
        None => (flag, Vec::new()),
    };
    Directive::new(name.into(), values, Origin::CommandLine)
}
