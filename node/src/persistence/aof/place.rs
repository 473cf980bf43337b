//! The annotations that say how far along the replication stream the commands before them reach.
//!
//! One is `#REPL:OFFSET ID [LOST_FROM]`, or `#REPL:OFFSET` while the ID stays the same. A replica
//! that could not apply a write has `#DIVERGED:OFFSET ID REASON` instead, which holds until the
//! next line with an ID. Redis passes over them.
//!
//! Commands may follow the last one, as after a torn write, so the data is *at least* that far.
//! That is enough to compare histories, and not enough to resume a stream.

use crate::persistence::StreamPosition;

const PREFIX: &str = "#REPL:";
const DIVERGED_PREFIX: &str = "#DIVERGED:";

/// A [`StreamPosition`], borrowed and without its database.
#[derive(Clone, Copy)]
pub(crate) struct PositionRef<'a> {
    pub(crate) id: &'a str,
    pub(crate) offset: u64,
    pub(crate) lost_from: Option<u64>,
    pub(crate) divergence: Option<&'a str>,
}

impl PositionRef<'_> {
    /// The whole annotation, with its line end.
    pub(in crate::persistence) fn annotation(self) -> String {
        let mut line = Vec::new();
        Noted::default().note(self, &mut line);
        String::from_utf8_lossy(&line).into()
    }
}

/// What a file has last been told.
#[derive(Default)]
pub(super) struct Noted {
    id: String,
    offset: u64,
    has_diverged: bool,
}

impl Noted {
    /// Whether the place differs from the last one in more than its offset.
    pub(super) fn is_news(&self, place: PositionRef) -> bool {
        self.id != place.id || self.has_diverged != place.divergence.is_some()
    }

    /// Appends an annotation, if the place is a new one.
    pub(super) fn note(&mut self, place: PositionRef, out: &mut Vec<u8>) {
        let (PositionRef { id, offset, lost_from, divergence }, is_news) =
            (place, self.is_news(place));
        // An ID comes from a master or a file, and must not break the line.
        if is_news && !id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return;
        }
        if !is_news && offset == self.offset {
            return;
        }
        (self.offset, self.has_diverged) = (offset, divergence.is_some());
        let prefix = if is_news && self.has_diverged { DIVERGED_PREFIX } else { PREFIX };
        out.extend_from_slice(prefix.as_bytes());
        out.extend_from_slice(itoa::Buffer::new().format(offset).as_bytes());
        if is_news {
            id.clone_into(&mut self.id);
            let last = divergence.map(str::to_owned).or(lost_from.map(|first| first.to_string()));
            for word in [Some(id), last.as_deref()].into_iter().flatten() {
                out.push(b' ');
                out.extend_from_slice(word.as_bytes());
            }
        }
        out.extend_from_slice(b"\r\n");
    }
}

/// Moves `position` to what an annotation says, if it is one of these.
pub(in crate::persistence) fn follow(position: &mut Option<StreamPosition>, line: &[u8]) {
    let line = str::from_utf8(line).unwrap_or_default().trim_ascii_end();
    let diverged = line.strip_prefix(DIVERGED_PREFIX);
    let mut words = diverged.or(line.strip_prefix(PREFIX)).unwrap_or_default().splitn(3, ' ');
    let offset = words.next().and_then(|word| word.parse::<i64>().ok()?.try_into().ok());
    match (offset, words.next(), position.as_mut()) {
        (Some(offset), Some(id), _) => {
            let last = words.next().unwrap_or_default();
            *position = Some(StreamPosition {
                id: id.into(),
                offset,
                db: 0,
                lost_from: last.parse().ok().filter(|_| diverged.is_none()),
                divergence: diverged.map(|_| last.replace(char::is_control, " ")),
            });
        }
        (Some(offset), None, Some(position)) => position.offset = offset,
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(id: &str, offset: u64, lost_from: Option<u64>) -> PositionRef<'_> {
        PositionRef { id, offset, lost_from, divergence: None }
    }

    #[test]
    fn only_what_has_changed_is_written_and_all_of_it_is_read() {
        let (mut noted, mut out, mut position) = (Noted::default(), Vec::new(), None);
        for (id, offset, lost_from) in
            [("a", 1, None), ("a", 1, None), ("b", 1, Some(7)), ("c\n", 5, None), ("b", 9, Some(7))]
        {
            noted.note(place(id, offset, lost_from), &mut out);
        }
        assert_eq!(out, b"#REPL:1 a\r\n#REPL:1 b 7\r\n#REPL:9\r\n");
        out.extend(b"#TS:12\r\n#REPL:-1\r\n");
        out.split(|byte| *byte == b'\n').for_each(|line| follow(&mut position, line));
        let StreamPosition { id, offset, lost_from, .. } = position.clone().unwrap();
        assert_eq!((&*id, offset, lost_from), ("b", 9, Some(7)));
        follow(&mut position, b"#REPL:9 c");
        assert_eq!(position.unwrap().lost_from, None);
    }

    #[test]
    fn a_divergence_is_noted_once_and_holds_until_the_next_id() {
        let (mut noted, mut out, mut position) = (Noted::default(), Vec::new(), None);
        let diverged = PositionRef { divergence: Some("SET failed: why"), ..place("a", 1, None) };
        [place("a", 1, None), diverged, diverged].iter().for_each(|it| noted.note(*it, &mut out));
        assert_eq!(out, b"#REPL:1 a\r\n#DIVERGED:1 a SET failed: why\r\n");
        out.split(|byte| *byte == b'\n').for_each(|line| follow(&mut position, line));
        assert_eq!(position.clone().unwrap().divergence.unwrap(), "SET failed: why");
        follow(&mut position, b"#REPL:1 b\r\n");
        assert_eq!(position.unwrap().divergence, None);
    }
}
