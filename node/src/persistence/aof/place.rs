//! The annotation that says how far along the replication stream the commands before it reach.
//!
//! It is `#REPL:OFFSET ID [LOST_FROM]`, or `#REPL:OFFSET` while the ID stays the same. Redis passes
//! over it.
//!
//! Commands may follow the last one, as after a torn write, so the data is *at least* that far.
//! That is enough to compare histories, and not enough to resume a stream.

use crate::persistence::StreamPosition;

const PREFIX: &str = "#REPL:";

/// A replication ID, an offset, and [`StreamPosition::lost_from`].
pub(super) type Place<'a> = (&'a str, u64, Option<u64>);

/// What a file has last been told.
#[derive(Default)]
pub(super) struct Noted {
    id: String,
    offset: u64,
}

impl Noted {
    pub(super) fn is_of_stream(&self, id: &str) -> bool {
        self.id == id
    }

    /// Appends an annotation, if the place is a new one.
    pub(super) fn note(&mut self, (id, offset, lost_from): Place, out: &mut Vec<u8>) {
        let is_new_stream = !self.is_of_stream(id);
        // An ID comes from a master or a file, and must not break the line.
        if is_new_stream && !id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return;
        }
        if is_new_stream || offset != self.offset {
            self.offset = offset;
            out.extend_from_slice(PREFIX.as_bytes());
            out.extend_from_slice(itoa::Buffer::new().format(offset).as_bytes());
            if is_new_stream {
                id.clone_into(&mut self.id);
                out.push(b' ');
                out.extend_from_slice(id.as_bytes());
                if let Some(first) = lost_from {
                    out.push(b' ');
                    out.extend_from_slice(itoa::Buffer::new().format(first).as_bytes());
                }
            }
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// Moves `position` to what an annotation says, if it is one of these.
pub(super) fn follow(position: &mut Option<StreamPosition>, line: &[u8]) {
    let text = str::from_utf8(line).ok().and_then(|line| line.strip_prefix(PREFIX));
    let mut words = text.unwrap_or_default().split_ascii_whitespace();
    let offset = words.next().and_then(|word| word.parse::<i64>().ok()?.try_into().ok());
    match (offset, words.next(), position.as_mut()) {
        (Some(offset), Some(id), _) => {
            let lost_from = words.next().and_then(|word| word.parse().ok());
            *position = Some(StreamPosition { id: id.into(), offset, db: 0, lost_from });
        }
        (Some(offset), None, Some(position)) => position.offset = offset,
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_has_changed_is_written_and_all_of_it_is_read() {
        let (mut noted, mut out, mut position) = (Noted::default(), Vec::new(), None);
        for place in
            [("a", 1, None), ("a", 1, None), ("b", 1, Some(7)), ("c\n", 5, None), ("b", 9, Some(7))]
        {
            noted.note(place, &mut out);
        }
        assert_eq!(out, b"#REPL:1 a\r\n#REPL:1 b 7\r\n#REPL:9\r\n");
        out.extend(b"#TS:12\r\n#REPL:-1\r\n");
        out.split(|byte| *byte == b'\n').for_each(|line| follow(&mut position, line));
        assert_eq!(
            position,
            Some(StreamPosition { id: "b".into(), offset: 9, db: 0, lost_from: Some(7) })
        );
        follow(&mut position, b"#REPL:9 c");
        assert_eq!(position.unwrap().lost_from, None);
    }
}
