//! Stitches one chain's runs into trees.
//!
//! Every run is cut wherever any run starts or ends: runs 1-10 and 6-15 give the pieces 1-5, 6-10 (twice) and 11-15.
//! Pieces that end in the same hash are copies, and make one segment. A segment's parent is the segment whose last hash
//! is its `prev`. A whole chain with no fork is a single path.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use audit_entry::Hash;

use super::runs::Run;

/// A chain's runs, and each `seq` after which they are cut.
#[derive(Default)]
pub struct Cuts {
    runs: Vec<usize>,
    after: BTreeSet<i64>,
}

impl Cuts {
    pub fn add(&mut self, index: usize, run: &Run) {
        self.runs.push(index);
        self.after.extend([run.first - 1, run.last]);
        // A `resumed` entry is a segment by itself, so that it explains only the fork at its own `seq`.
        self.after.extend(run.resumed.then_some(run.first));
    }

    /// Each (run, seq) whose hash a [`Graph`] needs, apart from the runs' last.
    pub fn inside(&self, runs: &[Run]) -> impl Iterator<Item = (usize, i64)> {
        self.runs.iter().flat_map(|&run| self.after.range(runs[run].first..runs[run].last).map(move |&seq| (run, seq)))
    }

    /// Adds cuts where two segments have the same `prev` and different last hashes, to close in on the first entry that
    /// differs. False if there are no such segments.
    pub fn narrow(&mut self, graph: &Graph) -> bool {
        const PLACES: usize = 20;
        const STEPS: usize = 1000;
        let before = self.after.len();
        let levels = graph.levels().map(|level| &graph.segments[level]);
        let parting = levels.filter(|level| {
            level[0].len() > 1 && level.iter().map(|segment| segment.prev).collect::<BTreeSet<_>>().len() < level.len()
        });
        for level in parting.take(PLACES) {
            self.after.extend(level[0].seqs().step_by((level[0].len() as usize).div_ceil(STEPS)));
        }
        self.after.len() > before
    }
}

#[derive(Default)]
pub struct Segment {
    pub first: i64,
    pub last: i64,
    pub prev: Hash,
    pub hash: Hash,
    /// The runs that hold it, in order, so the database's comes last.
    pub runs: Vec<usize>,
    /// Whether it is a `resumed` entry.
    pub resumed: bool,
    pub parent: Option<usize>,
    pub root: usize,
    /// The nearest `resumed` segment at or above it.
    pub branch: Option<usize>,
    /// How many segments descend from it.
    pub descendants: usize,
    /// Its number in a depth-first walk, so its descendants have the next `descendants` numbers.
    visit: usize,
}

impl Segment {
    pub fn seqs(&self) -> RangeInclusive<i64> {
        self.first..=self.last
    }

    pub fn len(&self) -> u64 {
        self.last.abs_diff(self.first) + 1
    }
}

/// Segments in order of `seq`, so a parent stands before its children.
pub struct Graph {
    pub segments: Vec<Segment>,
}

impl Graph {
    /// Every hash that [`Cuts::inside`] names must have been looked up.
    pub fn new(runs: &[Run], cuts: &Cuts, include: impl Fn(&Run) -> bool) -> Self {
        let mut by_end = BTreeMap::<(i64, Hash), Segment>::new();
        for (index, run) in cuts.runs.iter().map(|&index| (index, &runs[index])).filter(|(_, run)| include(run)) {
            let (mut before, mut prev) = (run.first - 1, run.prev);
            for &last in cuts.after.range(run.first..=run.last) {
                let hash = run.mark(last).expect("the hash at each cut was looked up").hash;
                let (first, resumed) = (before + 1, run.resumed && last == run.first);
                let segment = || Segment { first, last, prev, hash, resumed, ..Segment::default() };
                by_end.entry((last, hash)).or_insert_with(segment).runs.push(index);
                (before, prev) = (last, hash);
            }
        }
        let mut segments: Vec<_> = by_end.into_values().collect();

        for at in 0..segments.len() {
            let end = (segments[at].first - 1, segments[at].prev);
            let parent = segments.binary_search_by_key(&end, |segment| (segment.last, segment.hash)).ok();
            let (root, branch) = parent.map_or((at, None), |parent| (segments[parent].root, segments[parent].branch));
            let segment = &mut segments[at];
            (segment.parent, segment.root) = (parent, root);
            segment.branch = if segment.resumed { Some(at) } else { branch };
        }
        for at in (0..segments.len()).rev() {
            if let Some(parent) = segments[at].parent {
                segments[parent].descendants += segments[at].descendants + 1;
            }
        }
        let (mut next_child, mut next_root) = (vec![0; segments.len()], 0);
        for (at, segment) in segments.iter_mut().enumerate() {
            let next = segment.parent.map_or(&mut next_root, |parent| &mut next_child[parent]);
            segment.visit = *next;
            *next += segment.descendants + 1;
            next_child[at] = segment.visit + 1;
        }
        Self { segments }
    }

    /// The segments that cover `seq`: more than one where there are branches.
    pub fn level(&self, seq: i64) -> Range<usize> {
        let segments = &self.segments;
        segments.partition_point(|segment| segment.last < seq)..segments.partition_point(|segment| segment.first <= seq)
    }

    pub fn levels(&self) -> impl Iterator<Item = Range<usize>> {
        let level_of = |at: usize| self.segments.get(at).map(|segment| self.level(segment.first));
        std::iter::successors(level_of(0), move |level| level_of(level.end))
    }

    /// The segment in which `run` has the entry `seq`.
    pub fn find(&self, run: usize, seq: i64) -> Option<usize> {
        self.level(seq).find(|&at| self.segments[at].runs.binary_search(&run).is_ok())
    }

    /// Each run in the graph, once.
    pub fn runs<'a>(&self, runs: &'a [Run]) -> impl Iterator<Item = (usize, &'a Run)> {
        self.segments.iter().flat_map(move |segment| {
            segment.runs.iter().map(move |&run| (run, &runs[run])).filter(|(_, run)| run.first == segment.first)
        })
    }

    /// Whether `later` is `earlier` or descends from it.
    pub fn leads_to(&self, earlier: usize, later: usize) -> bool {
        let earlier = &self.segments[earlier];
        (earlier.visit..=earlier.visit + earlier.descendants).contains(&self.segments[later].visit)
    }

    /// Like [`Self::leads_to`], but also true if missing entries put the two in separate trees.
    pub fn may_lead_to(&self, earlier: usize, later: usize) -> bool {
        self.leads_to(earlier, later) || self.segments[earlier].root != self.segments[later].root
    }
}
