//! `CONFIG GET` and `CONFIG SET`: a running node's settings, by name.

use super::NodeSettings;
use crate::kind::Occurrence;
use crate::table::{Change, Setting, Table};

/// Why `CONFIG SET` changed nothing. Displays as Redis's error reply, `ERR` included.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("ERR CONFIG SET failed (possibly related to argument '{name}') - {problem}")]
    Failed { name: String, problem: String },
}

impl SetError {
    pub fn failed(name: &str, problem: impl Into<String>) -> Self {
        Self::Failed { name: name.into(), problem: problem.into() }
    }
}

impl NodeSettings {
    /// `hz`, within the range that Redis holds it to.
    pub fn ticks_per_second(&self) -> u32 {
        self.hz.clamp(1, 500)
    }

    /// The user and password with which this node logs in to others of its cluster.
    pub fn peer_login(&self) -> Option<(&str, &str)> {
        let password = self.masterauth.as_deref().or(self.requirepass.as_deref())?;
        Some((self.masteruser.as_deref().unwrap_or("default"), password))
    }

    /// Every name that [`Self::get`] knows, old ones included.
    pub fn names() -> impl Iterator<Item = &'static str> {
        Self::table().iter().flat_map(Setting::names)
    }

    /// A value as `CONFIG GET` shows it.
    pub fn get(&self, name: &str) -> Option<String> {
        Self::find(name).map(|setting| (setting.show)(self))
    }

    /// Whether the value must be kept out of logs, MONITOR and the slow log. A name that is not
    /// known may be a secret's, misspelt.
    pub fn is_secret(name: &[u8]) -> bool {
        Self::find(&String::from_utf8_lossy(name)).is_none_or(|setting| setting.secret)
    }

    /// Sets every pair of name and value, or none. Returns the current names of the settings whose
    /// value changed. `client_is_local` matters to `enable-protected-configs local`.
    pub fn set(
        &mut self,
        pairs: &[(&[u8], &[u8])],
        client_is_local: bool,
    ) -> Result<Vec<&'static str>, SetError> {
        let named = self.changeable(pairs, client_is_local)?;
        let mut new = self.clone();
        for (setting, (name, value)) in named.iter().zip(pairs) {
            let fail = |problem| {
                SetError::failed(&String::from_utf8_lossy(name).to_ascii_lowercase(), problem)
            };
            let value =
                str::from_utf8(value).map_err(|_| fail("argument must be UTF-8 text".into()))?;
            setting.assign(&mut new, &[value], Occurrence::First).map_err(fail)?;
        }
        let changed =
            named.into_iter().filter(|setting| (setting.show)(self) != (setting.show)(&new));
        let changed = changed.map(|setting| setting.name.as_str()).collect();
        *self = new;
        Ok(changed)
    }

    /// Like Redis, checks all the names before any value.
    fn changeable(
        &self,
        pairs: &[(&[u8], &[u8])],
        client_is_local: bool,
    ) -> Result<Vec<&'static Setting<Self>>, SetError> {
        let mut named: Vec<&Setting<Self>> = Vec::new();
        for (name, value) in pairs {
            let name = String::from_utf8_lossy(name);
            let setting = Self::find(&name).ok_or_else(|| SetError::Unknown(name.to_string()))?;
            let is_protected = match setting.change {
                Change::ProtectedPath => (setting.show)(self).as_bytes() != *value,
                change => change == Change::Protected,
            };
            let problem = match setting.change {
                Change::AtStart => "can't set immutable config",
                _ if is_protected && !self.enable_protected_configs.allows(client_is_local) => {
                    "can't set protected config"
                }
                _ if named.iter().any(|earlier| earlier.name == setting.name) => {
                    "duplicate parameter"
                }
                _ => {
                    named.push(setting);
                    continue;
                }
            };
            return Err(SetError::failed(&name, problem));
        }
        Ok(named)
    }
}
