//! The table of a role's settings, and the macro that declares one.

use crate::error::{Error, Origin};
use crate::kind::{Occurrence, Problem};
use crate::secret::Store;
use crate::source::Directive;

/// How alike, from 0 to 1, a known name must be to be offered in place of a misspelt one.
const MIN_SUGGESTION_LIKENESS: f64 = 0.5;
/// No name is half this long, and comparing takes time and memory for each character.
const MAX_COMPARED_CHARS: usize = 100;
const NEEDS_QUOTES: &str = "YAML reads no value here. Put one that starts with #, & or !, or is \
    null or ~, in quotes, and write \"\" for none";

/// When a setting may change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    AnyTime,
    /// At run time only with `enable-protected-configs`.
    Protected,
    /// The same, but it may be set to what it is, which reads the file again.
    ProtectedPath,
    AtStart,
}

/// What slotmesh does about a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Honoured,
    /// Accepted, and named in a warning.
    Inert,
    /// It guards data or access and is not honoured, so only its default is accepted.
    Refused,
}

/// One row of a table, over the settings struct `S`.
pub(crate) struct Setting<S> {
    pub name: String,
    pub old_name: Option<&'static str>,
    pub about: &'static str,
    pub default: &'static str,
    pub change: Change,
    pub effect: Effect,
    pub secret: bool,
    pub read: fn(&mut S, &[&str], Occurrence) -> Result<(), Problem>,
    pub show: fn(&S) -> String,
    /// The arguments of each redis.conf line that spells the value.
    pub lines: fn(&S) -> Vec<Vec<String>>,
}

/// The options that may end a table line.
impl<S> Setting<S> {
    pub fn alias(self, old_name: &'static str) -> Self {
        Self { old_name: Some(old_name), ..self }
    }

    pub fn fixed(self) -> Self {
        Self { change: Change::AtStart, ..self }
    }

    pub fn protected(self) -> Self {
        Self { change: Change::Protected, ..self }
    }

    pub fn protected_path(self) -> Self {
        Self { change: Change::ProtectedPath, ..self }
    }

    pub fn inert(self) -> Self {
        Self { effect: Effect::Inert, ..self }
    }

    pub fn refused(self) -> Self {
        Self { effect: Effect::Refused, ..self }
    }

    pub fn secret(self) -> Self {
        Self { secret: true, ..self }
    }
}

impl<S> Setting<S> {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [self.name.as_str()].into_iter().chain(self.old_name)
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.names().any(|own| own.eq_ignore_ascii_case(name))
    }

    pub fn assign(
        &self,
        to: &mut S,
        words: &[&str],
        occurrence: Occurrence,
    ) -> Result<(), Problem> {
        (self.read)(to, words, occurrence)?;
        if self.effect == Effect::Refused && (self.show)(to) != self.default {
            return Err(REFUSAL.into());
        }
        Ok(())
    }
}

pub(crate) const REFUSAL: &str =
    "slotmesh does not support this setting, and ignoring it would put data or access at risk";

/// A struct declared by [`settings!`].
pub(crate) trait Table: Default + 'static {
    fn table() -> &'static [Setting<Self>];

    fn find(name: &str) -> Option<&'static Setting<Self>> {
        Self::table().iter().find(|setting| setting.is_named(name))
    }

    /// The defaults, changed by each directive in turn.
    fn from_directives(directives: &[Directive]) -> Result<Self, Error> {
        Self::from_directives_besides(directives, &[])
    }

    /// `others` are directives that the caller reads itself, and that a misspelt name may mean.
    fn from_directives_besides(directives: &[Directive], others: &[&str]) -> Result<Self, Error> {
        let mut settings = Self::default();
        let mut seen = Vec::new();
        for Directive { name, values, origin, seems_swallowed } in directives {
            let fail = |problem| Error::at_key(origin, name, problem);
            let words: Vec<&str> = values.iter().map(String::as_str).collect();
            let secret;
            let (setting, words) = match Store::named::<Self>(name) {
                Some((setting, store)) => {
                    secret = store.fetch(&words, origin).map_err(fail)?;
                    (setting, vec![secret.as_str()])
                }
                None => (Self::known(name, origin, others)?, words),
            };
            if setting.secret && *seems_swallowed {
                return Err(fail(NEEDS_QUOTES.into()));
            }
            let repeated = seen.contains(&&setting.name);
            let occurrence = if repeated { Occurrence::Repeated } else { Occurrence::First };
            setting.assign(&mut settings, &words, occurrence).map_err(fail)?;
            seen.push(&setting.name);
        }
        Ok(settings)
    }

    fn known(
        name: &str,
        origin: &Origin,
        others: &[&str],
    ) -> Result<&'static Setting<Self>, Error> {
        Self::find(name).ok_or_else(|| {
            // A value that is joined to its name, as in `password=x`, may be a secret.
            let name = name.split_inclusive(['=', ':', ' ', '"', '\'']).next().unwrap_or(name);
            Error::at_key(origin, name, unknown(name, Self::spellings(), others))
        })
    }

    /// Every name that a directive may have.
    fn spellings() -> Vec<String> {
        let names = Self::table().iter().flat_map(Setting::names).map(String::from);
        let secrets = Self::table().iter().filter(|row| row.secret);
        let stored = secrets.flat_map(|row| Store::ALL.map(|it| row.name.clone() + it.suffix()));
        names.chain(stored).collect()
    }

    /// The secrets that `directives` take from a file or the environment, in the end.
    fn fetched(directives: &[Directive]) -> Vec<&'static str> {
        let is_fetched = |row: &&Setting<Self>| {
            let fetches =
                |name| Store::named::<Self>(name).is_some_and(|(it, _)| it.name == row.name);
            let last = directives.iter().rfind(|it| row.is_named(&it.name) || fetches(&it.name));
            last.is_some_and(|last| fetches(&last.name))
        };
        let secrets = Self::table().iter().filter(|row| row.secret);
        secrets.filter(is_fetched).map(|row| row.name.as_str()).collect()
    }

    /// The settings that are among `directives` and have no effect.
    fn without_effect(directives: &[Directive]) -> Vec<&'static str> {
        let inert = Self::table().iter().filter(|setting| setting.effect == Effect::Inert);
        let given = inert.filter(|setting| directives.iter().any(|it| setting.is_named(&it.name)));
        given.map(|setting| setting.name.as_str()).collect()
    }

    /// The documented settings as flags, for `--help`.
    fn describe_flags() -> String {
        let documented = Self::table().iter().filter(|setting| !setting.about.is_empty());
        let entries = documented.map(|Setting { name, about, default, .. }| match *default {
            "" => format!("  --{name}\n         {about}\n"),
            _ => format!("  --{name}\n         {about} [default: {default}]\n"),
        });
        format!(
            "Settings, as flags or as keys of FILE:\n{}\nA password, token or other secret can also be \
             given as --NAME-file PATH or --NAME-env VARIABLE.\n",
            entries.collect::<String>()
        )
    }
}

/// The problem with a name that is none of `known` and `others`, with the nearest that is.
pub(crate) fn unknown(name: &str, known: Vec<String>, others: &[&str]) -> Problem {
    let name = String::from_iter(name.chars().take(MAX_COMPARED_CHARS)).to_ascii_lowercase();
    if name == "include" {
        return "only a file in redis.conf or sentinel.conf syntax can include another".into();
    }
    let nearest = known
        .iter()
        .map(String::as_str)
        .chain(others.iter().copied())
        .map(|known| (strsim::normalized_damerau_levenshtein(&name, known), known))
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .filter(|(likeness, _)| *likeness >= MIN_SUGGESTION_LIKENESS);
    match nearest {
        Some((_, known)) => format!("unknown setting; did you mean '{known}'?"),
        None => "unknown setting".into(),
    }
}

/// Declares a settings struct and its table. A line reads
/// `field: Type = "default", Kind, option, ...;` where the setting's name is the field's with
/// hyphens, the kind is one from [`crate::kind`], and the options are methods of [`Setting`].
/// Fields after `besides` are not settings, and start at their type's default.
macro_rules! settings {
    (
        $(#[$meta:meta])*
        pub struct $name:ident {
            $(
                $(#[doc = $about:literal])*
                $field:ident: $type:ty = $default:literal, $kind:expr
                    $(, $option:ident $(($argument:expr))?)*;
            )*
        }
        $(besides { $($(#[$extra_meta:meta])* $extra:ident: $extra_type:ty,)* })?
    ) => {
        $(#[$meta])*
        #[derive(Clone, PartialEq)]
        pub struct $name {
            $($(#[doc = $about])* pub $field: $type,)*
            $($($(#[$extra_meta])* pub $extra: $extra_type,)*)?
        }

        impl Default for $name {
            fn default() -> Self {
                Self {
                    $($field: $crate::kind::default_of(&$kind, $default),)*
                    $($($extra: Default::default(),)*)?
                }
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let public = <Self as $crate::table::Table>::table().iter().filter(|row| !row.secret);
                f.debug_map().entries(public.map(|row| (&row.name, (row.show)(self)))).finish()
            }
        }

        impl $name {
            /// The main settings, described for `--help`.
            pub fn help() -> String {
                <Self as $crate::table::Table>::describe_flags()
            }

            /// The name of each setting that has an effect.
            pub fn honoured_names() -> Vec<&'static str> {
                let rows = <Self as $crate::table::Table>::table().iter();
                let honoured = rows.filter(|row| row.effect == $crate::table::Effect::Honoured);
                honoured.map(|row| row.name.as_str()).collect()
            }
        }

        impl $crate::table::Table for $name {
            fn table() -> &'static [$crate::table::Setting<Self>] {
                use $crate::kind::Kind;
                use $crate::table::{Change, Effect, Setting};
                static TABLE: std::sync::LazyLock<Vec<Setting<$name>>> = std::sync::LazyLock::new(|| {
                    vec![$(
                        Setting::<$name> {
                            name: stringify!($field).replace('_', "-"),
                            old_name: None,
                            about: concat!($($about),*),
                            default: $default,
                            change: Change::AnyTime,
                            effect: Effect::Honoured,
                            secret: false,
                            read: |to, words, occurrence| $kind.read(&mut to.$field, words, occurrence),
                            show: |from| $kind.show(&from.$field),
                            lines: |from| $kind.lines(&from.$field),
                        }$(.$option($($argument)?))*
                    ),*]
                });
                &TABLE
            }
        }
    };
}
pub(crate) use settings;
