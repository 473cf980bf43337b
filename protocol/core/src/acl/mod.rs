//! Redis's access rules: what a user is, how rules change one, and whether one may run a request.
//!
//! It knows nothing of connections or files, so every role can judge by the same rules.

mod advice;
mod commands;
mod denial;
mod foreign;
mod log;
mod selector;
mod table;
#[cfg(test)]
mod tests;
mod user;

pub use denial::{
    Denial, HELLO_NEEDS_LOGIN, NO_PASSWORD_IS_SET, NOAUTH, Occasion, Reason, WRONGPASS, dry_run,
};
pub use foreign::read_listed;
pub use log::{Log, Refusal};
pub use selector::Selector;
pub use table::{Table, entry, read_entry, set_user};
pub use user::{User, same_secret};

/// The user that a client is until it logs in as another.
pub const DEFAULT_NAME: &[u8] = b"default";
/// The reply to an attempt to delete it.
pub const DEFAULT_STAYS: &str = "ERR The 'default' user cannot be removed";

/// What is wrong with a rule. It displays in Redis's words, and never repeats the rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error("Unmatched parenthesis in acl selector")]
    OpenSelector,
}

/// The rule at which a list of rules failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadRule {
    /// It may hold a password.
    pub rule: Vec<u8>,
    pub cause: RuleError,
}

/// Whether a name or pattern can be written as one word of a rule line.
pub fn is_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}
