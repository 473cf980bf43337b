//! Makes one story out of the nodes' journals and the differences between views.
//!
//! Every node notes the same failure, and the next view shows it once more. So the narrator
//! remembers what it has told of each node, and tells only what changes that. Journals go first,
//! as they have the exact time. Views speak for the nodes that keep none.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use super::changes::changes;
use super::journal::Entry;
use super::merge::Reports;
use super::timeline::{Change, Kind};
use super::view::{ClusterView, NodeView, State, counted};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Flag {
    #[default]
    None,
    Pfail,
    Fail,
}

/// What has been told of one node.
#[derive(Default)]
struct Told {
    flag: Flag,
    /// The nodes whose journals have flagged it and not yet cleared it.
    flagged_by: BTreeSet<String>,
    cleared_at_ms: u64,
    /// When it may have been suspected, if its failure was told from a journal that had only heard
    /// the verdict. The journals of those that suspected it may be read later.
    untold_suspicion_ms: Option<RangeInclusive<u64>>,
    elected_in: u64,
    /// A journal told that it joined, before any view showed it.
    is_announced: bool,
    /// The run of the node, and how far its journal has been read.
    cursor: (String, u64),
    /// When a view or a journal last named it.
    named_at_ms: u64,
}

/// A node that has left is remembered for this long, as slower nodes may still speak of it.
const REMEMBERED_MS: u64 = 120_000;

#[derive(Default)]
pub(super) struct Narrator(HashMap<String, Told>);

impl Narrator {
    /// What has happened since `before`, in order.
    pub fn tell(
        &mut self,
        before: &ClusterView,
        now: &ClusterView,
        reports: &Reports,
    ) -> Vec<Change> {
        let mut entries = Vec::new();
        for (id, report) in reports {
            let Some((node, journal)) = now.node(id.as_str()).zip(report.journal.as_ref()) else {
                continue;
            };
            let (run_id, read) = &mut self.told(&node.id, now).cursor;
            if run_id != report.info.text("run_id") {
                (*run_id, *read) = (report.info.text("run_id").into(), 0);
            }
            for entry in journal.after(*read) {
                if *read > 0 && entry.number > *read + 1 {
                    let lost = counted((entry.number - *read - 1) as usize, "event");
                    let text = format!("{lost} came too fast to be read");
                    let gap = Entry { kind: "warning".into(), text, ..entry.clone() };
                    entries.push((node, gap));
                }
                *read = entry.number;
                entries.push((node, entry.clone()));
            }
        }
        self.weave(before, now, entries)
    }

    fn weave(
        &mut self,
        before: &ClusterView,
        now: &ClusterView,
        mut entries: Vec<(&NodeView, Entry)>,
    ) -> Vec<Change> {
        entries.sort_by_key(|(_, entry)| entry.at_ms);
        let noted = Vec::from_iter(entries.iter().filter_map(|(witness, entry)| {
            let change = self.retell(witness, entry, before, now)?;
            Some(Change { at_ms: Some(entry.at_ms), epoch: Some(entry.epoch), ..change })
        }));
        let mut story = changes(before, now);
        story.retain(|change| self.is_news(change, now));
        // The dashboard notices a death at its next poll, which may be after the whole failover.
        for loss in story.iter_mut().filter(|change| change.kind == Kind::Unreachable) {
            let is_flag = |it: &&Change| matches!(it.kind, Kind::Pfail | Kind::Fail);
            let flagged = noted.iter().filter(is_flag).find(|it| it.node_id == loss.node_id);
            (loss.at_ms, loss.epoch) = flagged.map_or((None, None), |it| (it.at_ms, it.epoch));
        }
        // With nobody to ask, flags are missing and not cleared.
        for node in now.nodes.iter().filter(|_| now.state != State::Unknown) {
            let is_in_journals = entries.iter().any(|(_, entry)| entry.subject == node.id);
            story.extend(self.compare_flags(node, is_in_journals, before, now));
        }
        story.extend(noted);
        story.sort_by_key(|change| match change.at_ms {
            Some(at_ms) => (at_ms, 0),
            None => (u64::MAX, change.kind as u8),
        });
        self.0.retain(|id, told| {
            now.node(id).is_some() || now.observed_at_ms < told.named_at_ms + REMEMBERED_MS
        });
        story
    }

    fn told(&mut self, id: &str, now: &ClusterView) -> &mut Told {
        let told = self.0.entry(id.into()).or_default();
        told.named_at_ms = now.observed_at_ms;
        told
    }

    /// An entry of a journal as an event, unless it has been told.
    fn retell(
        &mut self,
        witness: &NodeView,
        entry: &Entry,
        before: &ClusterView,
        now: &ClusterView,
    ) -> Option<Change> {
        let Entry { subject, epoch, text, .. } = entry;
        let known = now.node(subject).or_else(|| before.node(subject));
        let other = known.map_or(entry.address.as_str(), |node| &node.addr);
        let other = if other.is_empty() { subject } else { other };
        let own = |kind, what: String| Some(Change::about(witness, kind, what));
        let theirs = |kind, what: String| {
            let text = format!("{other} {what}");
            Some(Change { node_id: Some(subject.clone()), ..Change::new(kind, text) })
        };
        let by = &witness.addr;
        match entry.kind.as_str() {
            "pfail" if self.told(subject, now).raise(Flag::Pfail, witness, entry) => {
                theirs(Kind::Pfail, format!("is suspected (PFAIL), first by {by}"))
            }
            "fail" if self.told(subject, now).raise(Flag::Fail, witness, entry) => {
                theirs(Kind::Fail, MARKED_FAIL.into())
            }
            "recovered" if self.told(subject, now).lower(witness, entry) => {
                theirs(Kind::Recovered, CLEARED.into())
            }
            "joined" if known.is_none() && !self.0.contains_key(subject) => {
                self.told(subject, now).is_announced = true;
                theirs(Kind::Joined, "joined the cluster".into())
            }
            "left" if known.is_none() => {
                let was_announced = std::mem::take(&mut self.told(subject, now).is_announced);
                theirs(Kind::Left, "left the cluster".into()).filter(|_| was_announced)
            }
            "elected" | "took_over" if self.told(&witness.id, now).elect(*epoch) => {
                let former = before.node(&witness.id).and_then(|it| before.master_of(it));
                let former = former.map(|it| format!(" in place of {}", it.addr));
                let how = match entry.kind.as_str() {
                    "elected" => "was elected master",
                    _ => "became master without an election",
                };
                own(Kind::Elected, format!("{how}{}, at epoch {epoch}", former.unwrap_or_default()))
            }
            "election_started" => {
                own(Kind::Election, format!("stood for election in epoch {epoch}"))
            }
            "election_lost" => own(Kind::Warning, format!("got no majority in epoch {epoch}")),
            "full_sync" => own(Kind::FullSync, format!("made a full resync from {other}")),
            "partial_sync" => own(Kind::PartialSync, format!("made a partial resync from {other}")),
            "move_started" => own(Kind::Move, format!("began moving {text} to {other}")),
            "move_done" => own(Kind::Move, format!("has moved {text} to {other}")),
            "move_cancelled" => own(Kind::Move, format!("cancelled moving {text} to {other}")),
            "move_failed" => own(Kind::Warning, format!("could not give {other} {text}")),
            "warning" => {
                let with_addresses = |text: String, it: &NodeView| text.replace(&it.id, &it.addr);
                let text = now.nodes.iter().fold(text.clone(), with_addresses);
                own(Kind::Warning, format!("reports: {text}"))
            }
            _ => None,
        }
    }

    /// Whether no journal has told of a difference between views.
    fn is_news(&mut self, change: &Change, now: &ClusterView) -> bool {
        let Some(node) = change.node_id.as_ref().and_then(|id| now.node(id)) else { return true };
        let told = self.told(&node.id, now);
        match change.kind {
            Kind::Joined => !std::mem::take(&mut told.is_announced),
            Kind::Elected => told.elect(node.config_epoch),
            // One of our replicas tells of its own resync. A stock master's may not be known yet.
            Kind::FullSync | Kind::PartialSync => {
                !node.is_extended() || !now.replicas_of(node).all(NodeView::is_extended)
            }
            _ => true,
        }
    }

    /// Tells of flags that were set or cleared by nodes with no journal, or by a restart.
    fn compare_flags(
        &mut self,
        node: &NodeView,
        is_in_journals: bool,
        before: &ClusterView,
        now: &ClusterView,
    ) -> Option<Change> {
        let is_flagged = |node: &NodeView| node.has_failed() || node.is_suspected();
        let is_unnoted =
            |ids: &[String]| ids.iter().filter_map(|id| now.node(id)).any(|it| !it.is_extended());
        let (old, told) = (before.node(&node.id), self.told(&node.id, now));
        let was_flagged = old.is_some_and(is_flagged);
        let (flag, kind, what) = if told.flag < Flag::Fail && is_unnoted(&node.fail_by) {
            (Flag::Fail, Kind::Fail, MARKED_FAIL.into())
        } else if told.flag < Flag::Pfail && is_unnoted(&node.pfail_by) {
            let by = counted(node.pfail_by.len(), "node");
            (Flag::Pfail, Kind::Pfail, format!("is suspected (PFAIL) by {by}"))
        } else if told.flag > Flag::None && !is_flagged(node) && !is_in_journals {
            if was_flagged && !told.flagged_by.is_empty() {
                return None;
            }
            told.flagged_by.clear();
            (Flag::None, Kind::Recovered, CLEARED.into())
        } else {
            return None;
        };
        told.flag = flag;
        Some(Change::about(node, kind, what))
    }
}

const MARKED_FAIL: &str = "was marked FAIL by a majority of masters";
const CLEARED: &str = "is no longer flagged";

/// Each of these says whether it is news.
impl Told {
    fn raise(&mut self, flag: Flag, witness: &NodeView, entry: &Entry) -> bool {
        self.flagged_by.insert(witness.id.clone());
        let is_news = flag > self.flag && entry.at_ms >= self.cleared_at_ms;
        if is_news {
            let skips_suspicion = (self.flag, flag) == (Flag::None, Flag::Fail);
            self.untold_suspicion_ms = skips_suspicion.then_some(self.cleared_at_ms..=entry.at_ms);
            self.flag = flag;
            return true;
        }
        flag == Flag::Pfail
            && self.untold_suspicion_ms.take_if(|span| span.contains(&entry.at_ms)).is_some()
    }

    fn lower(&mut self, witness: &NodeView, entry: &Entry) -> bool {
        let was_last = self.flagged_by.remove(&witness.id) && self.flagged_by.is_empty();
        let is_news = was_last && self.flag > Flag::None;
        if is_news {
            (self.flag, self.cleared_at_ms) = (Flag::None, entry.at_ms);
        }
        is_news
    }

    fn elect(&mut self, epoch: u64) -> bool {
        let is_news = epoch > self.elected_in;
        self.elected_in = self.elected_in.max(epoch);
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{FAILED_OVER, STEADY, observe};
    use super::*;

    /// Each entry is its witness, time, kind and subject.
    fn story(
        narrator: &mut Narrator,
        (before, now): (&ClusterView, &ClusterView),
        entries: &[(usize, u64, &str, &str)],
    ) -> Vec<String> {
        let entries = entries.iter().map(|&(witness, at_ms, kind, subject)| {
            let (kind, subject, address) = (kind.into(), subject.repeat(40), "h:9".into());
            let entry = Entry { at_ms, kind, subject, address, epoch: 3, ..Entry::default() };
            (&now.nodes[witness - 1], entry)
        });
        narrator.weave(before, now, entries.collect()).into_iter().map(|it| it.text).collect()
    }

    #[test]
    fn a_failover_between_two_polls_is_told_once_and_in_order() {
        let before = observe(&[1, 2, 3, 4].map(|node| (node, STEADY)));
        let after = observe(&[2, 3, 4].map(|node| (node, FAILED_OVER)));
        let journals = [(3, 9, "elected", ""), (2, 5, "fail", "1"), (4, 6, "fail", "1")];
        for entries in [&journals[..], &[]] {
            let narrator = &mut Narrator::default();
            assert!(story(narrator, (&before, &before), &[]).is_empty());
            assert_eq!(
                story(narrator, (&before, &after), entries),
                [
                    "h:1 stopped answering: down",
                    "h:1 was marked FAIL by a majority of masters",
                    "h:3 was elected master in place of h:1, at epoch 3",
                    "The cluster is up, but needs attention: h:1 has failed",
                ]
            );
            assert!(story(narrator, (&after, &after), &journals).is_empty());
        }
    }

    #[test]
    fn a_suspicion_is_told_though_the_verdict_was_read_first() {
        let view = observe(&[1, 2, 3, 4].map(|node| (node, STEADY)));
        let (narrator, views) = (&mut Narrator::default(), (&view, &view));
        let verdict = |by| [(by, 20, "fail", "1"), (by, 30, "recovered", "1")];
        assert_eq!(story(narrator, views, &verdict(4)).len(), 2);
        let whole = |by| [&[(by, 10, "pfail", "1")], &verdict(by)[..]].concat();
        assert_eq!(story(narrator, views, &whole(2)), ["h:1 is suspected (PFAIL), first by h:2"]);
        assert!(story(narrator, views, &whole(3)).is_empty());
    }

    #[test]
    fn a_stock_resync_is_told_before_gossip_shows_the_replica() {
        let [before, mut after] = [(); 2].map(|()| observe(&[(3, FAILED_OVER)]));
        after.nodes[2].stats.as_mut().unwrap().full_syncs = 1;
        let told = story(&mut Narrator::default(), (&before, &after), &[]);
        assert!(told.contains(&"h:3 served 1 full resync".into()), "{told:?}");
    }

    #[test]
    fn what_no_view_ever_showed_is_told_once() {
        let view = observe(&[1, 2, 3, 4].map(|node| (node, STEADY)));
        let narrator = &mut Narrator::default();
        let blip = |by, at| [(by, at, "pfail", "1"), (by, at + 5, "recovered", "1")];
        let told = ["h:1 is suspected (PFAIL), first by h:2", "h:1 is no longer flagged"];
        assert_eq!(story(narrator, (&view, &view), &[blip(2, 10), blip(3, 11)].concat()), told);
        assert!(story(narrator, (&view, &view), &blip(4, 12)).is_empty());
        assert_eq!(story(narrator, (&view, &view), &blip(2, 50)), told);

        let visit = [(1, 60, "joined", "9"), (2, 61, "joined", "9"), (1, 62, "left", "9")];
        let told = ["h:9 joined the cluster", "h:9 left the cluster"];
        assert_eq!(story(narrator, (&view, &view), &visit), told);
    }
}
