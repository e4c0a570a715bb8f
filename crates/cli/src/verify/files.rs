//! Checks one chain in the files for gaps, forks and signatures. An entry that only the database has is still a gap.

use audit_entry::{GENESIS, Withheld};

use super::report::{End, Resumed};
use super::{Chain, Finding, Graph, Kind, LISTED, Report, Segment, Time, Trail, order, span};

pub fn check(trail: &Trail<'_>, name: &str, graph: &Graph, report: &mut Report) {
    let (Some(first), Some(last)) = (graph.segments.first(), graph.segments.last()) else { return };
    let run = &trail.runs[first.runs[0]];
    let mut chain = Chain {
        chain: name.into(),
        database: run.database.clone(),
        node: run.node.clone(),
        entries: graph.segments.iter().map(Segment::len).sum(),
        first_seq: first.first,
        first_ts: run.times[0].text(),
        last_seq: last.last,
        ..Chain::default()
    };
    links(trail, graph, report);
    order::check(trail, graph, report);
    signatures(trail, graph, &mut chain, report);
    for segment in &graph.segments {
        count_missing_values(trail, segment, &mut chain);
        if segment.resumed {
            let run = &trail.runs[segment.runs[0]];
            let fork = graph.segments.len() - graph.level(segment.first).start > segment.descendants + 1;
            chain.forks += u64::from(fork);
            if chain.resumed.len() < LISTED {
                let (node, database, ts) = (run.node.clone(), run.database.clone(), run.times[0].text());
                chain.resumed.push(Resumed { seq: segment.first, ts, node, database, fork });
            }
        }
    }
    report.add_chain(chain);
}

/// Every entry but the first must follow from one in the files. Where several entries follow from the same one, all but
/// one of them must be `resumed` entries.
fn links(trail: &Trail<'_>, graph: &Graph, report: &mut Report) {
    let segments = &graph.segments;
    let time = |at: usize| trail.runs[segments[at].runs[0]].times[0];
    // The last segment seen, and the last one whose tree does not start with a `resumed` entry.
    let (mut nearest, mut nearest_plain) = (None::<usize>, None::<usize>);
    let mut first_resumed = None::<Time>;

    for level in graph.levels() {
        let mut successors = Vec::new();
        for (at, segment) in level.clone().map(|at| (at, &segments[at])) {
            // A recovery can open a branch below the files' first `seq`. An entry older than that branch's `resumed`
            // entry cannot descend from it, since `tx_ts` never falls along a chain, so no gap lies between them.
            let below = if first_resumed.is_some_and(|opened| opened <= time(at)) { nearest } else { nearest_plain };
            match (segment.parent, below) {
                (None, Some(below)) => unlinked(trail, &segments[below], segment, report),
                (None, None) if segment.first == 1 && segment.prev != GENESIS => {
                    let cause = "it is the first entry, yet its prev is not zero".into();
                    report.add(trail.finding(Kind::BrokenLink, segment.runs[0], 1, cause));
                }
                (parent, _) => successors.extend((!segment.resumed).then_some((parent, segment.runs[0], at))),
            }
        }
        successors.sort_unstable();
        for pair in successors.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            let ((_, other, _), (parent, run, at)) = (pair[0], pair[1]);
            let segment = &segments[at];
            let (place, seq) = (trail.place(other, segment.first), segment.first);
            let cause = match parent {
                Some(_) if segment.len() > 1 => format!("one of {} differs from {place}", span(seq, segment.last)),
                _ => format!("a different entry has this seq, at {place}"),
            };
            let cause = format!("{cause}, and no resumed entry in the files opens a branch there");
            report.add(trail.finding(Kind::Conflict, run, seq, cause));
        }
        for at in level {
            nearest = Some(at);
            match segments[at].root {
                root if !segments[root].resumed => nearest_plain = Some(at),
                root => first_resumed = Some(first_resumed.map_or(time(root), |opened| opened.min(time(root)))),
            }
        }
    }
}

/// Reports a segment that does not follow from `below`, the nearest one before it.
fn unlinked(trail: &Trail<'_>, below: &Segment, segment: &Segment, report: &mut Report) {
    let missing = segment.first.abs_diff(below.last) - 1;
    let (before, after) = (&trail.runs[below.runs[0]], &trail.runs[segment.runs[0]]);
    let damaged_between = after.damaged_before[0].saturating_sub(before.damaged_before[1]);
    let place = trail.place(below.runs[0], below.last);
    if missing == 0 {
        let hint = "one of the two was rewritten, or this branch lacks entries";
        let cause = format!("it does not follow from entry {} at {place}: {hint}", below.last);
        report.add(trail.finding(Kind::BrokenLink, segment.runs[0], segment.first, cause));
    } else if before.source != after.source || damaged_between < missing {
        // A gap that damaged lines of the same file can fill is not reported: those lines already are.
        let lacking = span(below.last + 1, segment.first - 1);
        let cause = format!("the files lack {lacking}, between {place} and this line");
        let finding = trail.finding(Kind::Gap, segment.runs[0], segment.first, cause);
        report.add(Finding { seq: Some(below.last + 1), ..finding });
    }
}

/// A signed checkpoint covers every entry before it on its branch. With `--key`, a forger must not pass by dropping the
/// signatures: so a chain with none is damage, and so is an unsigned checkpoint with no signed one after it.
fn signatures(trail: &Trail<'_>, graph: &Graph, chain: &mut Chain, report: &mut Report) {
    let segments = &graph.segments;
    let mut covered_through = vec![None; segments.len()];
    let mut newest = None;
    for (index, run) in graph.runs(&trail.runs) {
        if let Some((seq, time)) = run.signed
            && let Some(at) = graph.find(index, seq)
        {
            covered_through[at] = covered_through[at].max(Some(seq));
            newest = newest.max(Some(time));
        }
    }
    for at in (0..segments.len()).rev() {
        if let (Some(parent), Some(_)) = (segments[at].parent, covered_through[at]) {
            covered_through[parent] = Some(segments[parent].last);
        }
    }
    chain.signed_ts = newest.map(|time| time.text());

    let mut tail = vec![0; segments.len()];
    for (at, segment) in segments.iter().enumerate() {
        let own = covered_through[at].map_or(segment.len(), |seq| segment.last.abs_diff(seq));
        chain.unsigned += own;
        tail[at] = own + segment.parent.map_or(0, |parent| tail[parent]);
        if segment.descendants == 0 && chain.ends.len() < LISTED {
            let ts = trail.runs[segment.runs[0]].times[1].text();
            chain.ends.push(End { seq: segment.last, ts, hash: audit_entry::hex(&segment.hash), unsigned: tail[at] });
        }
    }

    if trail.options.keys.is_empty() {
        return;
    }
    if let (None, Some(last)) = (newest, segments.last()) {
        let cause = "no checkpoint of this chain is signed by a --key: it was rewritten, or is not signed yet".into();
        return report.add(trail.finding(Kind::Unsigned, last.runs[0], last.last, cause));
    }
    for (index, run) in graph.runs(&trail.runs) {
        if let Some(seq) = run.unsigned_checkpoint
            && graph.find(index, seq).is_some_and(|at| covered_through[at] < Some(seq))
        {
            let cause = "the checkpoint has no signature, and no later one covers it".into();
            report.add(trail.finding(Kind::Unsigned, index, seq, cause));
        }
    }
}

/// Counts the entries whose values no copy has.
fn count_missing_values(trail: &Trail<'_>, segment: &Segment, chain: &mut Chain) {
    let copies = || segment.runs.iter().map(|&run| &trail.runs[run]);
    for why in Withheld::ALL {
        let lacking = trail.runs[segment.runs[0]].withheld[why as usize].within(segment.seqs());
        for seq in lacking.filter(|&seq| copies().all(|run| run.lacks_values(seq))) {
            let missing = chain.missing_values.entry(why.as_str()).or_default();
            missing.entries += 1;
            if missing.first_seqs.len() < LISTED {
                missing.first_seqs.push(seq);
            }
        }
    }
}
