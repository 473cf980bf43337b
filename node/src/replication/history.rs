//! Which stream of writes the data has come from, and how far along it the data is.
//!
//! Two nodes with the same ID and offset hold the same data. So a node that starts to take writes
//! of its own takes a new ID, and remembers up to where the old one still describes it.
//!
//! A master that restarts from its AOF has every write of its earlier streams, though not their
//! last offsets. It knows them, however many, by its ID: that keeps the first digits of the one
//! before (the *line*), then counts the restart, and ends in random digits.

const LINE_DIGITS: usize = 20;
const COUNT_DIGITS: usize = 8;

#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) id: String,
    /// The bytes of the stream so far.
    pub(super) offset: u64,
    /// The ID before this one, and the offset at which it ended.
    pub(super) previous: Option<(String, u64)>,
    /// The data is at least this far along, but a stream cannot be resumed from here.
    pub(super) is_inexact: bool,
    /// Why the write that follows `offset` [could not be applied](super::divergence).
    pub(super) divergence: Option<String>,
}

pub(super) fn random_id(rng: &mut fastrand::Rng) -> String {
    std::iter::repeat_with(|| rng.digit(16)).take(40).collect()
}

fn line_and_count(id: &str) -> Option<(&str, u32)> {
    let (line, rest) = id.split_at_checked(LINE_DIGITS)?;
    Some((line, u32::from_str_radix(rest.get(..COUNT_DIGITS)?, 16).ok()?))
}

impl History {
    /// Goes on under the next ID of the line, which ends as `random_id` does.
    pub(super) fn succeed(&mut self, mut random_id: String) {
        if let Some((line, count)) = line_and_count(&self.id) {
            let start = format!("{line}{:0COUNT_DIGITS$x}", count.wrapping_add(1));
            random_id.replace_range(..start.len(), &start);
        }
        self.id = random_id;
    }

    /// Whether `id` is an earlier one of our line.
    pub(super) fn succeeds(&self, id: &[u8]) -> bool {
        let theirs = str::from_utf8(id).ok().and_then(line_and_count);
        // A count starts anywhere, and so may wrap.
        line_and_count(&self.id).zip(theirs).is_some_and(|(ours, theirs)| {
            ours.0 == theirs.0 && ours.1.wrapping_sub(theirs.1).cast_signed() > 0
        })
    }

    /// Goes on under a new ID from here.
    pub(super) fn branch(&mut self, id: String) {
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset));
    }

    /// Takes an ID that shares no past with any other.
    pub(super) fn restart(&mut self, id: String, offset: u64) {
        *self = History { id, offset, ..History::default() };
    }

    /// Whether data at `offset` of the stream `id` is an earlier state of ours.
    pub(super) fn descends_from(&self, id: &[u8], offset: u64) -> bool {
        let current = [(&self.id, self.offset)].into_iter();
        let mut known = current.chain(self.previous.iter().map(|(id, end)| (id, *end)));
        known.any(|(known, end)| id.eq_ignore_ascii_case(known.as_bytes()) && offset <= end)
    }

    /// The ID by which another node is most likely to know our data: the old one, if nothing has
    /// been written under the new.
    pub(super) fn best_known_id(&self) -> &str {
        self.previous.as_ref().filter(|(_, end)| *end == self.offset).map_or(&self.id, |(id, _)| id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_earlier_ids_of_the_line_are_succeeded() {
        let (mut rng, first) = (fastrand::Rng::with_seed(1), "f".repeat(40));
        let mut history = History { id: first.clone(), ..History::default() };
        (0..1000).for_each(|_| history.succeed(random_id(&mut rng)));
        assert!(history.id.len() == 40 && history.succeeds(first.as_bytes()));
        assert!(!history.succeeds(random_id(&mut rng).as_bytes()) && !history.succeeds(b"?"));
        let later = std::mem::replace(&mut history.id, first);
        assert!(!history.succeeds(later.as_bytes()));
    }

    #[test]
    fn the_old_id_holds_only_up_to_the_branch() {
        let mut history = History { id: "old".into(), offset: 100, ..History::default() };
        history.branch("new".into());
        assert_eq!(history.best_known_id(), "old");
        history.offset = 150;
        assert_eq!(history.best_known_id(), "new");
        assert!(history.descends_from(b"old", 100) && history.descends_from(b"new", 150));
        assert!(!history.descends_from(b"old", 101) && !history.descends_from(b"new", 151));
        assert!(!history.descends_from(b"other", 0));
    }
}
