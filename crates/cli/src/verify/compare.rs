//! Compares the database with the files, in both directions. Neither is trusted: any difference is a finding.

use std::collections::BTreeMap;

use super::report::Compared;
use super::{Event, Finding, Graph, Kind, Report, Segment, Stored, Trail, span};
use crate::text::excerpt;

/// The database's chain, with both the database's runs and the files' runs in its graph.
struct Comparison<'a> {
    trail: &'a Trail<'a>,
    graph: &'a Graph,
    chain: &'a str,
    /// The segment that the database ends in.
    head: usize,
}

/// `delivered` is the cursor of the backend that wrote the files, as it stood before they were read.
pub fn check(trail: &Trail<'_>, graph: &Graph, stored: &Stored, delivered: Option<i64>, report: &mut Report) {
    let Some(head) = &stored.head else { return };
    let in_database = |segment: &Segment| segment.runs.iter().any(|&run| trail.runs[run].stored);
    let Some(at) = graph.segments.iter().rposition(in_database) else { return };
    let comparison = Comparison { trail, graph, chain: &head.chain, head: at };
    if graph.segments[at].hash != head.hash {
        report.add(comparison.finding(Kind::Rewritten, head.seq, "its hash is not the one in audit.head".into()));
    }
    comparison.missing_entries(stored, report);
    if comparison.differences(report) {
        comparison.database_tail(stored.standby, report);
        comparison.files_tail(delivered, report);
    }
    let shared = graph.segments.iter().filter(|segment| comparison.in_files(segment) && in_database(segment));
    report.database = Some(Compared {
        name: excerpt(stored.name.as_bytes()),
        chain: head.chain.clone(),
        last_seq: head.seq,
        entries: stored.entries,
        matched: shared.map(Segment::len).sum(),
    });
}

/// Reports a database that shares no chain with the files: its trail was dropped, or replaced under a new id.
pub fn check_chain_id(trail: &Trail<'_>, stored: &Stored, report: &mut Report) {
    let (name, chain) = (excerpt(stored.name.as_bytes()), stored.head.as_ref().map(|head| &head.chain));
    let in_files = || trail.runs.iter().enumerate().filter(|(_, run)| !run.stored);
    if report.database.is_some() && in_files().any(|(_, run)| Some(&run.chain) == chain) {
        return;
    }
    let has = chain.filter(|_| report.database.is_some()).map_or("no trail".into(), |chain| format!("chain {chain}"));
    if let Some((index, run)) = in_files().rfind(|(_, run)| run.database == name) {
        let cause = format!("the files have chain {} for database \"{name}\", which has {has}", run.chain);
        report.add(trail.finding(Kind::Rewritten, index, run.first, cause));
    } else if !report.counts.contains_key(&Kind::CutTail) {
        let cause = format!("database \"{name}\" has {has}, and the files hold no entry of it to compare");
        report.add(Finding::new(Kind::Unreadable, cause));
    }
}

impl Comparison<'_> {
    fn in_files(&self, segment: &Segment) -> bool {
        !self.trail.runs[segment.runs[0]].stored
    }

    fn finding(&self, kind: Kind, seq: i64, cause: String) -> Finding {
        let (file, chain) = (Some("the database".into()), Some(self.chain.into()));
        Finding { file, chain, seq: Some(seq), ..Finding::new(kind, cause) }
    }

    /// The database may lack purged entries, and those sealed while `backend_db` was off. Events in the files count
    /// too: otherwise, deleting the entry that switched `backend_db` on again would excuse every later deletion.
    fn missing_entries(&self, stored: &Stored, report: &mut Report) {
        let head_seq = self.graph.segments[self.head].last;
        let mut events = BTreeMap::new();
        for (index, run) in self.graph.runs(&self.trail.runs) {
            let on_its_branch =
                |seq| self.graph.find(index, seq).is_some_and(|at| self.graph.may_lead_to(at, self.head));
            let past = run.events.iter().filter(|(seq, event)| *seq <= head_seq && !matches!(event, Event::Settings));
            events.extend(past.filter(|(seq, _)| on_its_branch(*seq)).map(|(seq, event)| (*seq, event)));
        }
        let purges = events.values().copied().chain(&stored.unsealed).filter_map(|event| match event {
            Event::Purge(purge) => Some((purge.through_seq.max(0), purge.kept_in_database)),
            _ => None,
        });
        let (purged, kept_at_first) = purges.max().unwrap_or((0, true));
        let mut keeping = BTreeMap::from([(purged, kept_at_first)]);
        keeping.extend(events.range(purged..).filter_map(|(&seq, event)| match event {
            Event::BackendDb(switch) => Some((seq, switch.kept_in_database)),
            _ => None,
        }));

        for &(first, last) in stored.absent.iter().filter(|(_, last)| *last > purged) {
            let first = first.max(purged + 1);
            let cause = if keeping.range(..first).next_back().is_none_or(|(_, &kept)| kept) {
                Some((first, format!("it lacks {}, and no purge entry accounts for that", span(first, last))))
            } else {
                let lost = events.range(first..=last).next();
                lost.map(|(&seq, _)| (seq, "it lacks this entry, which it keeps even with backend_db off".into()))
            };
            cause.into_iter().for_each(|(seq, cause)| report.add(self.finding(Kind::Removed, seq, cause)));
        }
    }

    /// Reports the first entry that the two sides have differently with no `resumed` entry to explain it.
    /// True if there is none.
    fn differences(&self, report: &mut Report) -> bool {
        let segments = &self.graph.segments;
        let in_files_at = |seq| self.graph.level(seq).filter(|&at| self.in_files(&segments[at]));
        for ours in segments.iter().filter(|segment| !self.in_files(segment)) {
            let unexplained = |&at: &usize| match &segments[at] {
                theirs if theirs.root == ours.root => theirs.branch == ours.branch,
                _ => !segments[ours.root].resumed,
            };
            // The run that stands in for `audit.head` (line 0) has no `prev`, so it cannot be linked.
            let unlinked = ours.parent.is_none() && self.trail.runs[ours.runs[0]].start.line > 0;
            let other = in_files_at(ours.first).find(unexplained).map(|at| (at, ours.first, "differs from"));
            let before = in_files_at(ours.first - 1).next().map(|at| (at, ours.first - 1, "does not follow from"));
            if let Some((at, seq, verb)) = other.or(before.filter(|_| unlinked)) {
                let cause = format!("the database's entry {} {verb} this one: one side was rewritten", ours.first);
                report.add(self.trail.finding(Kind::Rewritten, segments[at].runs[0], seq, cause));
                return false;
            }
            if ours.parent.is_none() && ours.first == 1 && unlinked && ours.prev != audit_entry::GENESIS {
                report.add(self.finding(Kind::BrokenLink, 1, "it is the first entry, yet its prev is not zero".into()));
            }
            let stored_before = self.graph.level(ours.first - 1).any(|at| !self.in_files(&segments[at]));
            if unlinked && stored_before {
                let cause = format!("it does not follow from entry {}: one of the two was rewritten", ours.first - 1);
                report.add(self.finding(Kind::BrokenLink, ours.first, cause));
            }
            if ours.resumed && in_files_at(ours.first).next().is_some() {
                let cause = "the database resumes here on a branch of its own, which the files do not have".into();
                report.add(self.finding(Kind::Fork, ours.first, cause));
            }
        }
        true
    }

    /// Reports entries that the files have past the database's head. An entry is delivered only once it is durable, so
    /// that is normal only on another branch, or on a standby.
    fn database_tail(&self, standby: bool, report: &mut Report) {
        let head = &self.graph.segments[self.head];
        let same_branch = |segment: &&Segment| {
            let inherited = |branch: usize| branch != segment.root && self.graph.segments[branch].first <= head.last;
            if segment.root == head.root { segment.branch == head.branch } else { segment.branch.is_none_or(inherited) }
        };
        let mut beyond = self.graph.segments.iter().filter(|segment| segment.first > head.last).filter(same_branch);
        if let Some(first) = beyond.next() {
            let lacking = span(head.last + 1, beyond.next_back().unwrap_or(first).last);
            let (kind, cause) = match standby {
                true => (Kind::Lag, format!("it is a standby, and has not yet received {lacking}")),
                false => {
                    (Kind::CutTail, format!("it ends at entry {} and lacks {lacking}, which the files have", head.last))
                }
            };
            report.add(self.finding(kind, head.last + 1, cause));
        }
    }

    /// Reports entries past the files' end: as lag if they are not delivered yet, and otherwise as a cut tail.
    fn files_tail(&self, delivered: Option<i64>, report: &mut Report) {
        let segments = &self.graph.segments;
        let head_seq = segments[self.head].last;
        let on_its_branch = |&at: &usize| self.in_files(&segments[at]) && self.graph.may_lead_to(at, self.head);
        let end = (0..segments.len()).rfind(on_its_branch).map(|at| &segments[at]);
        let last = end.map_or(0, |end| end.last);
        let hint = "their tail was cut, or the newest file is not among them (for an older copy, use --backend none)";
        let (kind, cause) = match delivered.map(|seq| seq.min(head_seq)) {
            _ if last >= head_seq => return,
            Some(delivered) if delivered > last => {
                let lacking = span(last + 1, delivered);
                (Kind::CutTail, format!("the files lack {lacking}, which the server has delivered: {hint}"))
            }
            _ => (Kind::Lag, format!("the files are behind the database, which also has {}", span(last + 1, head_seq))),
        };
        let finding = match end {
            Some(end) => self.trail.finding(kind, end.runs[0], last, cause),
            None => self.finding(kind, 1, cause),
        };
        report.add(Finding { seq: Some(last + 1), run: None, ..finding });
    }
}
