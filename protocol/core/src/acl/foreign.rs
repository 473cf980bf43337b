//! Reads the users of a stock server, which may know commands and rules that we do not.

use super::User;
use crate::command::{self, Categories};

/// Reads a line of `ACL LIST`. The user is `None` if one of its rules cannot be honoured.
pub fn read_listed(line: &[u8]) -> Option<(Vec<u8>, Option<User>)> {
    let mut words = line.strip_prefix(b"user ")?.split(|byte| *byte == b' ');
    let name = words.next()?.to_vec();
    let (mut rules, mut lacks_more) = (Vec::new(), false);
    for word in words {
        let inner = word.strip_prefix(b"(").unwrap_or(word);
        let rule = inner.strip_suffix(b")").unwrap_or(inner);
        if is_idle(rule) {
            lacks_more |= rule.starts_with(b"-");
            // The brackets of a selector stay.
            rules.push([&word[..word.len() - inner.len()], &inner[rule.len()..]].concat());
        } else {
            rules.push(word.to_vec());
        }
    }
    let user = User::new(false).changed(rules.iter().map(Vec::as_slice), false).ok();
    Some((name, user.map(|user| if lacks_more { user.short_of_every_right() } else { user })))
}

/// Whether a rule makes no difference to any request that we know.
fn is_idle(rule: &[u8]) -> bool {
    match rule {
        b"alldbs" => true,
        [b'+', b'@', name @ ..] => name != b"all" && Categories::named(name).is_none(),
        [b'-', b'@', ..] => false,
        [b'+' | b'-', name @ ..] => {
            let first = name.split(|byte| *byte == b'|').next().and_then(command::find);
            first.is_none_or(|it| !it.subcommands().is_empty() && command::find(name).is_none())
        }
        _ => false,
    }
}
