//! Finds entries that are all there, but not in the order in which they were written.
//!
//! A step back in `seq` proves nothing, since entries may be sent again and files are given in any order. So only seams
//! are checked: entries that no file has in the same run as the entry before them.

use std::collections::BTreeSet;

use super::{Event, Graph, Kind, Report, Segment, Trail};

pub fn check(trail: &Trail<'_>, graph: &Graph, report: &mut Report) {
    let runs = &trail.runs;
    let events = graph.runs(runs).flat_map(|(_, run)| &run.events);
    let settings: BTreeSet<_> =
        events.filter(|(_, event)| matches!(event, Event::Settings)).map(|(seq, _)| seq).collect();
    // `starts` has each place where a file begins a run with an entry that has no other copy.
    let key = |source: usize, segment: &Segment, seq: i64| (source, segment.root, segment.branch, seq);
    let only_start = |segment: &Segment| match segment.runs[..] {
        [run] if runs[run].first == segment.first => Some(key(runs[run].source, segment, segment.first)),
        _ => None,
    };
    let starts: BTreeSet<_> = graph.segments.iter().filter_map(only_start).collect();

    for segment in graph.segments.iter().filter(|segment| !segment.resumed) {
        let Some(parent) = segment.parent.map(|parent| &graph.segments[parent]) else { continue };
        if segment.runs.iter().any(|&run| runs[run].first < segment.first) {
            continue;
        }
        let in_order = |&before: &usize| {
            let before = &runs[before];
            let same_file = segment.runs.iter().map(|&run| &runs[run]).filter(|run| run.source == before.source);
            if let Some(line) = same_file.map(|run| run.start.line).max() {
                return before.line(parent.last).is_some_and(|before| before < line);
            }
            // The chain moves to another file. It may return to this one only after a change of settings.
            let later = key(before.source, segment, segment.first)..=key(before.source, segment, i64::MAX);
            starts.range(later).next().is_none_or(|&(.., back)| settings.range(segment.first..back).next().is_some())
        };
        if !parent.runs.iter().any(in_order) {
            let place = trail.place(parent.runs[0], parent.last);
            let cause = format!("it is out of order: entry {}, which it follows, is at {place}", parent.last);
            report.add(trail.finding(Kind::Reordered, segment.runs[0], segment.first, cause));
        }
    }
}
