//! Every erased copy of an entry, in a file or in the database, must be named by a later `erase` entry of its branch.

use std::collections::{BTreeMap, HashMap};

use super::{Event, Graph, Kind, Report, SeqSet, Trail};

pub fn check(trail: &Trail<'_>, graph: &Graph, unsealed: &[Event], report: &mut Report) {
    // The `seq` list of each erase entry, taken from any copy of that entry which still has its values.
    let mut erasures = BTreeMap::<(i64, usize), Option<&[i64]>>::new();
    for (index, run) in graph.runs(&trail.runs) {
        for (seq, event) in &run.events {
            if let (Event::Erase(names), Some(at)) = (event, graph.find(index, *seq)) {
                let known = erasures.entry((*seq, at)).or_default();
                *known = known.or(names.as_deref());
            }
        }
    }
    let mut named = HashMap::<usize, SeqSet>::new();
    for (&(event_seq, event_at), names) in &erasures {
        for &seq in names.unwrap_or_default().iter().filter(|&&seq| seq < event_seq) {
            let segments = graph.level(seq).filter(|&at| graph.may_lead_to(at, event_at));
            segments.for_each(|at| named.entry(at).or_default().insert(seq));
        }
    }
    for event in unsealed {
        if let Event::Erase(Some(names)) = event {
            names.iter().for_each(|&seq| graph.level(seq).for_each(|at| named.entry(at).or_default().insert(seq)));
        }
    }
    let last_unreadable = erasures.iter().rfind(|(_, names)| names.is_none()).map(|(&(seq, _), _)| seq);

    for (at, segment) in graph.segments.iter().enumerate() {
        for &run in &segment.runs {
            let erased = trail.runs[run].erased().within(segment.seqs());
            for seq in erased.filter(|&seq| !named.get(&at).is_some_and(|named| named.contains(seq))) {
                let (kind, cause) = match last_unreadable {
                    Some(event) if event > seq && !trail.runs[run].stored => {
                        (Kind::Unconfirmed, format!("it is erased, and erase entry {event} lacks its list of entries"))
                    }
                    _ => (Kind::Erased, "it is erased, and no later erase entry that was read names it".into()),
                };
                report.add(trail.finding(kind, run, seq, cause));
            }
        }
    }
}
