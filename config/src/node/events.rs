//! `notify-keyspace-events`: which changes are published, and on which channels.

use crate::kind::{Kind, Problem};

bitflags::bitflags! {
    /// The classes of keyspace notification.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const ZSET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        /// What the letter `A` stands for: every class above.
        const ALL = (1 << 10) - 1;
        const NEW = 1 << 10;
        /// Publish on `__keyspace@DB__:KEY`.
        const KEYSPACE = 1 << 11;
        /// Publish on `__keyevent@DB__:EVENT`.
        const KEYEVENT = 1 << 12;
        const KEY_MISS = 1 << 13;
    }
}

/// In the order that `CONFIG GET` shows them.
const LETTERS: [(char, KeyspaceEvents); 15] = [
    ('A', KeyspaceEvents::ALL),
    ('g', KeyspaceEvents::GENERIC),
    ('$', KeyspaceEvents::STRING),
    ('l', KeyspaceEvents::LIST),
    ('s', KeyspaceEvents::SET),
    ('h', KeyspaceEvents::HASH),
    ('z', KeyspaceEvents::ZSET),
    ('x', KeyspaceEvents::EXPIRED),
    ('e', KeyspaceEvents::EVICTED),
    ('t', KeyspaceEvents::STREAM),
    ('d', KeyspaceEvents::MODULE),
    ('n', KeyspaceEvents::NEW),
    ('K', KeyspaceEvents::KEYSPACE),
    ('E', KeyspaceEvents::KEYEVENT),
    ('m', KeyspaceEvents::KEY_MISS),
];

pub(super) struct EventLetters;

impl Kind<KeyspaceEvents> for EventLetters {
    fn parse(&self, text: &str) -> Result<KeyspaceEvents, Problem> {
        let class =
            |letter| LETTERS.iter().find(|(own, _)| *own == letter).map(|(_, class)| *class);
        let classes: Option<KeyspaceEvents> = text.chars().map(class).collect();
        Ok(classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?)
    }

    fn show(&self, value: &KeyspaceEvents) -> String {
        let mut left = *value;
        let mut text = String::new();
        for (letter, class) in LETTERS {
            if left.contains(class) {
                left.remove(class);
                text.push(letter);
            }
        }
        text
    }
}
