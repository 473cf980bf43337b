//! A user: how it logs in, and its selectors.

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::{BadRule, Denial, RuleError, Selector};
use crate::command::{Flags, Spec};
use crate::resp::{Argv, Reply};

/// A password's SHA-256, in lower-case hexadecimal. The password itself is never kept.
type PasswordHash = [u8; 64];

#[derive(Clone, PartialEq, Eq)]
pub struct User {
    is_enabled: bool,
    /// `None` lets any password in.
    passwords: Option<Vec<PasswordHash>>,
    /// Kept only to be shown again: every payload is checked.
    skips_sanitizing: bool,
    /// The first is the user's own, and is always there.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

/// The time taken does not depend on how near `given` is to `secret`.
pub fn same_secret(given: &[u8], secret: &[u8]) -> bool {
    hash(given).ct_eq(&hash(secret)).into()
}

fn hash(password: &[u8]) -> PasswordHash {
    let digest = Sha256::digest(password);
    std::array::from_fn(|at| {
        let nibble = if at % 2 == 0 { digest[at / 2] >> 4 } else { digest[at / 2] & 15 };
        b"0123456789abcdef"[usize::from(nibble)]
    })
}

fn parse_hash(text: &[u8]) -> Result<PasswordHash, RuleError> {
    let is_hex = text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    text.try_into().ok().filter(|_| is_hex).ok_or(RuleError::BadHash)
}

impl User {
    /// One that is off and may do nothing. `all_channels` is `acl-pubsub-default`.
    pub fn new(all_channels: bool) -> Self {
        User {
            is_enabled: false,
            passwords: Some(Vec::new()),
            skips_sanitizing: false,
            selectors: vec![Selector::new(all_channels)],
            is_unrestricted: false,
        }
    }

    /// The default user as it starts: on, with no password and every right.
    pub fn open() -> Self {
        let selectors = vec![Selector::everything()];
        User {
            is_enabled: true,
            passwords: None,
            selectors,
            is_unrestricted: true,
            ..User::new(true)
        }
    }

    /// Makes this the only password, or with `None` asks for none.
    pub fn require_password(&mut self, password: Option<&[u8]>) {
        self.passwords = password.map(|password| vec![hash(password)]);
    }

    /// This user after `rules`. A selector in brackets may be spread over several of them.
    pub fn changed<'a>(
        &self,
        rules: impl IntoIterator<Item = &'a [u8]>,
        all_channels: bool,
    ) -> Result<User, BadRule> {
        let mut user = self.clone();
        for rule in join_selectors(rules)? {
            user.apply(&rule, all_channels).map_err(|cause| BadRule { rule, cause })?;
        }
        user.is_unrestricted = user.selectors.iter().any(Selector::is_everything);
        Ok(user)
    }

    fn apply(&mut self, rule: &[u8], all_channels: bool) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (b"nopass", _) => self.passwords = None,
            (b"resetpass", _) => self.passwords = Some(Vec::new()),
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => *self = User::new(all_channels),
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', text @ ..]) => self.add_password(parse_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_password(hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_password(parse_hash(text)?)?,
            (_, [b'(', inside @ .., b')']) => {
                let mut selector = Selector::new(all_channels);
                let mut rules = inside.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
                // Once saved, a rule that ends in a parenthesis would be read as the selector's end.
                rules.try_for_each(|rule| match rule {
                    [.., b')'] => Err(RuleError::Syntax),
                    _ => selector.apply(rule),
                })?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let known = self.passwords.get_or_insert_default();
        if !known.contains(&hash) {
            known.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let known = self.passwords.as_mut().filter(|known| known.contains(&hash));
        known.ok_or(RuleError::NoSuchPassword)?.retain(|other| *other != hash);
        Ok(())
    }

    /// Whether `password` logs it in. The time taken does not depend on how near a guess is.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let any_equal = |known: &Vec<PasswordHash>| {
            known.iter().fold(Choice::from(0), |found, it| found | it.ct_eq(&given)).into()
        };
        self.passwords.as_ref().is_none_or(any_equal) && self.is_enabled
    }

    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    #[inline]
    pub fn needs_password(&self) -> bool {
        self.passwords.is_some()
    }

    /// Whether anyone may be this user.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_enabled && !self.needs_password()
    }

    /// Marks the user as restricted, for one that is denied a command which slotmesh does not know.
    pub(super) fn short_of_every_right(self) -> Self {
        User { is_unrestricted: false, ..self }
    }

    /// Whether it has every right, so that no request needs checking.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    /// Internal commands can carry any other command, so only an unrestricted user may run them.
    pub fn check(&self, spec: &Spec, argv: Argv) -> Result<(), Denial> {
        let mut denial = Denial::Command;
        if spec.flags.contains(Flags::HIDDEN) {
            return if self.is_unrestricted { Ok(()) } else { Err(denial) };
        }
        for selector in &self.selectors {
            match selector.check(spec, argv) {
                Ok(()) => return Ok(()),
                Err(other) => denial = denial.max(other),
            }
        }
        Err(denial)
    }

    /// Whether it may run a request that also reads keys which it does not name, as `SORT BY` does.
    pub fn may_read_any_key(&self, spec: &Spec, argv: Argv) -> bool {
        self.selectors.iter().any(|it| it.reads_all_keys() && it.check(spec, argv).is_ok())
    }

    pub fn may_listen_to(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.passwords.is_none().then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub fn password_hashes(&self) -> &[PasswordHash] {
        self.passwords.as_deref().unwrap_or_default()
    }

    /// Whether it requires a password, and accepts none of the passwords of `earlier`.
    pub fn has_new_passwords(&self, earlier: &User) -> bool {
        self.needs_password()
            && self.passwords != earlier.passwords
            && !earlier.password_hashes().iter().any(|hash| self.password_hashes().contains(hash))
    }

    /// Its own selector, and the others.
    pub fn selectors(&self) -> (&Selector, &[Selector]) {
        (&self.selectors[0], &self.selectors[1..])
    }

    /// The rules that make this user from a new one, separated by spaces.
    pub fn rules(&self) -> Vec<u8> {
        self.rule_list().join(&b' ')
    }

    pub(super) fn rule_list(&self) -> Vec<Vec<u8>> {
        let mut rules = Vec::from_iter(self.flags().into_iter().map(Vec::from));
        rules.extend(self.password_hashes().iter().map(|hash| [b"#", &hash[..]].concat()));
        rules.extend(self.rights());
        rules
    }

    /// The rules that say what it may do, and nothing of how it logs in.
    pub fn rights(&self) -> Vec<Vec<u8>> {
        let (own, others) = self.selectors();
        let mut rules = own.rules();
        rules.extend(others.iter().map(|it| [b"(", &it.rules().join(&b' ')[..], b")"].concat()));
        rules
    }

    /// Writes the reply to `ACL GETUSER`.
    pub fn write(&self, reply: &mut Reply) {
        let (flags, (own, others)) = (self.flags(), self.selectors());
        reply.map(6);
        reply.bulk("flags");
        reply.set(flags.len());
        flags.into_iter().for_each(|flag| reply.bulk(flag));
        reply.bulk("passwords");
        reply.array(self.password_hashes().len());
        self.password_hashes().iter().for_each(|hash| reply.bulk(hash));
        own.write_fields(reply);
        reply.bulk("selectors");
        reply.array(others.len());
        for selector in others {
            reply.map(3);
            selector.write_fields(reply);
        }
    }
}

/// Makes one rule of the words from `(first` to `last)`.
fn join_selectors<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, BadRule> {
    let (mut words, mut rules) = (words.into_iter(), Vec::new());
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while first.starts_with(b"(") && !rule.ends_with(b")") {
            let unclosed = || BadRule { rule: first.into(), cause: RuleError::OpenSelector };
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(unclosed)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}
