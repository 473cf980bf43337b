//! Suggests a correction for an invalid ACL rule.

use super::{BadRule, RuleError};
use crate::command::{self, Categories, Flags};

/// The least similarity, from 0 to 1, at which a valid rule is suggested for a misspelt one.
const MIN_LIKENESS: f64 = 0.6;
/// No rule that could be offered is half this long.
const MAX_COMPARED_BYTES: usize = 100;

const KEYWORDS: [&str; 14] = [
    "on",
    "off",
    "nopass",
    "resetpass",
    "reset",
    "clearselectors",
    "sanitize-payload",
    "skip-sanitize-payload",
    "allkeys",
    "resetkeys",
    "allchannels",
    "resetchannels",
    "allcommands",
    "nocommands",
];

impl BadRule {
    /// The cause, with the nearest right rule. It repeats no rule that may be a password.
    pub fn describe(&self) -> String {
        let BadRule { rule, cause } = self;
        let advice = match cause {
            RuleError::Syntax | RuleError::UnknownName => nearest(rule),
            _ => None,
        };
        let advice = advice.map(|right| format!("; did you mean '{right}'?")).unwrap_or_default();
        match cause {
            RuleError::UnknownName => {
                format!("Error in applying operation '{}': {cause}{advice}", rule.escape_ascii())
            }
            RuleError::Syntax if advice.is_empty() => {
                format!("{cause}: a rule is a keyword, or starts with one of > < # ! ~ % & + - (")
            }
            _ => format!("{cause}{advice}"),
        }
    }
}

/// The valid rule that is most similar to an invalid one, which may be inside a selector.
fn nearest(rule: &[u8]) -> Option<String> {
    let commands = command::all().iter().filter(|spec| !spec.flags.contains(Flags::HIDDEN));
    let categories = Categories::all().names().chain(["all".into()]);
    let names = commands.map(|it| it.name.to_string()).chain(categories.map(|it| format!("@{it}")));
    let signed = names.flat_map(|name| [format!("+{name}"), format!("-{name}")]);
    let known = Vec::from_iter(signed.chain(KEYWORDS.map(String::from)));

    let rule = String::from_utf8_lossy(&rule[..rule.len().min(MAX_COMPARED_BYTES)]).to_lowercase();
    let mut words = rule.trim_matches(['(', ')']).split_ascii_whitespace();
    let wrong = words
        .find(|word| !word.starts_with(['~', '%', '&']) && !known.iter().any(|it| it == word))?;
    let scored =
        known.into_iter().map(|it| (strsim::normalized_damerau_levenshtein(wrong, &it), it));
    let (likeness, right) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (likeness >= MIN_LIKENESS).then_some(right)
}

#[cfg(test)]
mod tests {
    use crate::acl::User;

    #[test]
    fn a_misspelt_rule_gets_the_nearest_right_one_and_a_password_is_not_repeated() {
        let problem = |rule: &str| User::open().changed([rule.as_bytes()], true).err();
        assert!(super::KEYWORDS.iter().all(|keyword| problem(keyword).is_none()));
        for (wrong, right) in [
            ("+HGETAL", "+hgetall"),
            ("-@dangerus", "-@dangerous"),
            ("+config|gte", "+config|get"),
            ("resetkey", "resetkeys"),
            ("(~a +get +zaddd)", "+zadd"),
        ] {
            let said = problem(wrong).unwrap().describe();
            assert!(said.ends_with(&format!("did you mean '{right}'?")), "{said}");
        }
        let said = problem("hunter2").unwrap().describe();
        assert!(said.starts_with("Syntax error: a rule is") && !said.contains("hunter"), "{said}");
    }
}
