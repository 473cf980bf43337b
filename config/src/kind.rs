//! The kinds of value that a setting can have: how each is read from text and shown again.
//!
//! Where Redis has the same kind, the problems are worded as its `CONFIG SET` words them.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

/// Why a value was not accepted.
pub(crate) type Problem = String;

pub(crate) const WRONG_COUNT: &str = "wrong number of arguments";
/// The largest C `int`, which bounds many of Redis's settings.
pub(crate) const INT: i128 = i32::MAX as i128;
/// The largest C `long`.
pub(crate) const LONG: i128 = i64::MAX as i128;

/// Whether a setting was given before, in the same reading of files and flags.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occurrence {
    First,
    Repeated,
}

pub(crate) trait Kind<T> {
    /// Whether the value is several words, which may come as one argument or as many.
    const IS_LIST: bool = false;

    fn parse(&self, text: &str) -> Result<T, Problem>;

    fn show(&self, value: &T) -> String;

    /// Most values replace the old one. A few add to it.
    fn update(&self, value: &mut T, text: &str, _: Occurrence) -> Result<(), Problem> {
        *value = self.parse(text)?;
        Ok(())
    }

    fn read(&self, value: &mut T, words: &[&str], occurrence: Occurrence) -> Result<(), Problem> {
        if !Self::IS_LIST && words.len() != 1 {
            return Err(WRONG_COUNT.into());
        }
        self.update(value, &words.join(" "), occurrence)
    }

    /// The arguments of each redis.conf line that spells `value`.
    fn lines(&self, value: &T) -> Vec<Vec<String>> {
        let text = self.show(value);
        if Self::IS_LIST {
            vec![text.split(' ').map(String::from).collect()]
        } else {
            vec![vec![text]]
        }
    }
}

pub(crate) fn default_of<T>(kind: &impl Kind<T>, text: &str) -> T {
    kind.parse(text).unwrap_or_else(|problem| panic!("bad default '{text}' in a table: {problem}"))
}

pub(crate) fn join(items: impl IntoIterator<Item = impl Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// `yes` or `no`; also `true` or `false`.
pub(crate) struct YesNo;

impl Kind<bool> for YesNo {
    fn parse(&self, text: &str) -> Result<bool, Problem> {
        match text.to_ascii_lowercase().as_str() {
            "yes" | "true" => Ok(true),
            "no" | "false" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }
}

fn within<T: TryFrom<i128>>(value: i128, min: i128, max: i128) -> Result<T, Problem> {
    let fitting = (min..=max).contains(&value).then(|| T::try_from(value).ok()).flatten();
    fitting.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

/// A whole number from the first bound to the second.
pub(crate) struct Number(pub i128, pub i128);

impl<T: TryFrom<i128> + Display> Kind<T> for Number {
    fn parse(&self, text: &str) -> Result<T, Problem> {
        let value = text.parse::<i64>().ok().filter(|value| value.to_string() == text);
        within(value.ok_or("argument couldn't be parsed into an integer")?.into(), self.0, self.1)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

/// Bytes, from the first bound to the second. `1k` is 1000 and `1kb` is 1024; so too `m` and `g`.
pub(crate) struct Size(pub i128, pub i128);

fn split_unit(text: &str) -> Option<(u64, String)> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    Some((digits.parse().ok()?, unit.to_ascii_lowercase()))
}

/// Reads a number of bytes, such as `64mb`.
pub fn parse_size(text: &str) -> Option<u64> {
    let (count, unit) = split_unit(text)?;
    count.checked_mul(match unit.as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    })
}

impl<T: TryFrom<i128> + Display> Kind<T> for Size {
    fn parse(&self, text: &str) -> Result<T, Problem> {
        within(parse_size(text).ok_or("argument must be a memory value")?.into(), self.0, self.1)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A length of time with its unit, `250ms`, `30s`, `5m` or `1h`, between bounds in milliseconds.
pub(crate) struct Time(pub u64, pub u64);

impl Kind<Duration> for Time {
    fn parse(&self, text: &str) -> Result<Duration, Problem> {
        let millis = split_unit(text).and_then(|(count, unit)| match unit.as_str() {
            "" if count == 0 => Some(0),
            "ms" => Some(count),
            "s" => count.checked_mul(1_000),
            "m" => count.checked_mul(60_000),
            "h" => count.checked_mul(3_600_000),
            _ => None,
        });
        let millis = millis.ok_or("argument must be a time with its unit, such as 250ms or 30s")?;
        if !(self.0..=self.1).contains(&millis) {
            return Err(format!(
                "argument must be between {}ms and {}ms inclusive",
                self.0, self.1
            ));
        }
        Ok(Duration::from_millis(millis))
    }

    fn show(&self, value: &Duration) -> String {
        format!("{}ms", value.as_millis())
    }
}

/// Any text.
pub(crate) struct Text;

impl Kind<String> for Text {
    fn parse(&self, text: &str) -> Result<String, Problem> {
        Ok(text.into())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

impl Kind<PathBuf> for Text {
    fn parse(&self, text: &str) -> Result<PathBuf, Problem> {
        Ok(text.into())
    }

    fn show(&self, value: &PathBuf) -> String {
        value.display().to_string()
    }
}

/// Another kind, or the empty string for none.
pub(crate) struct Optional<K>(pub K);

impl<T, K: Kind<T>> Kind<Option<T>> for Optional<K> {
    fn parse(&self, text: &str) -> Result<Option<T>, Problem> {
        if text.is_empty() { Ok(None) } else { self.0.parse(text).map(Some) }
    }

    fn show(&self, value: &Option<T>) -> String {
        value.as_ref().map(|value| self.0.show(value)).unwrap_or_default()
    }
}

/// Any number of another kind, apart by spaces or commas.
pub(crate) struct List<K>(pub K);

impl<T, K: Kind<T>> Kind<Vec<T>> for List<K> {
    const IS_LIST: bool = true;

    fn parse(&self, text: &str) -> Result<Vec<T>, Problem> {
        let items = text.split([' ', '\t', ',']).filter(|item| !item.is_empty());
        items.map(|item| self.0.parse(item)).collect()
    }

    fn show(&self, values: &Vec<T>) -> String {
        join(values.iter().map(|value| self.0.show(value)), " ")
    }
}

/// An address to listen on: `HOST:PORT`, or a bare port on loopback.
pub(crate) struct Listen;

impl Kind<SocketAddr> for Listen {
    fn parse(&self, text: &str) -> Result<SocketAddr, Problem> {
        if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
            return Ok((Ipv4Addr::LOCALHOST, port).into());
        }
        let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        found.ok_or_else(|| format!("{text:?} is not an address such as 127.0.0.1:6379"))
    }

    fn show(&self, value: &SocketAddr) -> String {
        value.to_string()
    }
}

/// An address to connect to, `HOST:PORT`. The name is kept, to be resolved at each use.
pub(crate) struct Peer;

impl Kind<String> for Peer {
    fn parse(&self, text: &str) -> Result<String, Problem> {
        // Not shown, since it may hold a password.
        if text.contains('@') || text.contains("://") {
            return Err("takes HOST:PORT, not a URL; a password has a setting of its own".into());
        }
        match text.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
            Some((host, Ok(1..))) if !host.is_empty() && !host.contains('/') => Ok(text.into()),
            _ => Err(format!("{text:?} is not an address such as 127.0.0.1:7000")),
        }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// One of the words of an enum declared by [`choice!`].
pub(crate) struct Choice;

/// Declares an enum whose variants are spelt as words in a settings file.
macro_rules! choice {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $word:literal),* $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),* }

        impl $name {
            /// The word for this value in a settings file.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $word),* }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.name())
            }
        }

        impl $crate::kind::Kind<$name> for $crate::kind::Choice {
            fn parse(&self, text: &str) -> Result<$name, $crate::kind::Problem> {
                let text = text.to_ascii_lowercase();
                match match text.as_str() { "true" => "yes", "false" => "no", word => word } {
                    $($word => Ok($name::$variant),)*
                    _ => Err(format!(
                        "argument(s) must be one of the following: {}",
                        [$($word),*].join(", ")
                    )),
                }
            }

            fn show(&self, value: &$name) -> String {
                value.name().into()
            }
        }
    };
}
pub(crate) use choice;
