//! Whether a server or sentinel answers `PING`.

use slotmesh_protocol::resp::Value;

use crate::effect::Millis;

pub(crate) struct Health {
    /// When the wait for a valid reply began: at the first unanswered ping, or when the link broke.
    pub waiting_since: Option<Millis>,
    pub pinged_at: Option<Millis>,
    pub replied_at: Millis,
    pub replied_well_at: Millis,
    /// Since when it is subjectively down.
    pub down_since: Option<Millis>,
    /// When it last stopped being down.
    pub recovered_at: Option<Millis>,
}

impl Health {
    pub fn new(now: Millis) -> Self {
        Self {
            waiting_since: Some(now),
            pinged_at: None,
            replied_at: now,
            replied_well_at: now,
            down_since: None,
            recovered_at: None,
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn expect_reply(&mut self, now: Millis) {
        self.waiting_since.get_or_insert(now);
    }

    /// A server that is loading, or is cut off from its master, is alive all the same.
    pub fn take_reply(&mut self, reply: &Value, now: Millis) {
        self.replied_at = now;
        let is_good = match reply {
            Value::Error(text) => text.starts_with("LOADING") || text.starts_with("MASTERDOWN"),
            reply => reply.as_str() == Some("PONG"),
        };
        if is_good {
            (self.replied_well_at, self.waiting_since) = (now, None);
        }
    }

    pub fn silence(&self, now: Millis) -> Millis {
        self.waiting_since.map_or(0, |since| now.saturating_sub(since))
    }

    /// Records whether it is down, and returns the name of the event if that is a change.
    pub fn judge(&mut self, is_down: bool, now: Millis) -> Option<&'static str> {
        if is_down == self.is_down() {
            None
        } else if is_down {
            self.down_since = Some(now);
            Some("+sdown")
        } else {
            (self.down_since, self.recovered_at) = (None, Some(now));
            Some("-sdown")
        }
    }
}
