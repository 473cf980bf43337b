//! Which stream of writes the data has come from, and how far along it the data is.
//!
//! Two nodes with the same ID and offset hold the same data. So a node that starts to take writes
//! of its own takes a new ID, and remembers up to where the old one still describes it.

#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) id: String,
    /// The bytes of the stream so far.
    pub(super) offset: u64,
    /// The ID before this one, and the offset at which it ended.
    pub(super) previous: Option<(String, u64)>,
    /// The data is at least this far along, but a stream cannot be resumed from here.
    pub(super) is_inexact: bool,
}

pub(super) fn random_id(rng: &mut fastrand::Rng) -> String {
    std::iter::repeat_with(|| rng.digit(16)).take(40).collect()
}

impl History {
    /// Goes on under a new ID from here.
    pub(super) fn branch(&mut self, id: String) {
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset));
    }

    /// Takes an ID that shares no past with any other.
    pub(super) fn restart(&mut self, id: String, offset: u64) {
        *self = History { id, offset, previous: None, is_inexact: false };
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
