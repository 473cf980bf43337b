//! The patterns of `BY` and `GET`, which lead from an item to a value in another key.

use memchr::{memchr, memmem};
use slotmesh_store::{Member, Text};

use crate::Db;

#[derive(Clone, Copy)]
pub(super) enum Pattern<'a> {
    /// `#`.
    Item,
    /// A pattern without `*`, which finds nothing.
    Constant,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" { Pattern::Item } else { Pattern::Constant };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => {
                Pattern::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) }
            }
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }

    pub fn names_keys(self) -> bool {
        matches!(self, Pattern::Key { .. })
    }

    /// A key of the wrong kind counts as missing.
    pub fn look_up<'d>(self, db: &'d Db, item: Member<'d>) -> Option<Member<'d>> {
        match self {
            Pattern::Item => Some(item),
            Pattern::Constant => None,
            Pattern::Key { prefix, suffix, field } => {
                let key = [prefix, &item, suffix].concat();
                let value = match field {
                    Some(field) => db.read_fields(&key).ok()??.get(field),
                    None => db.glance(&key)?.get::<Text>(),
                };
                value.map(Member::from)
            }
        }
    }
}
