//! The file has each entry exactly once.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

use audit_backends::{Config, FileConfig, Start};
use tempfile::TempDir;

use crate::support::{Run, Trail, body, checked, filler};

pub struct Log {
    pub folder: TempDir,
    pub path: PathBuf,
    pub keep_days: u32,
}

impl Log {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { path: folder.path().join("audit.jsonl"), folder, keep_days: 0 }
    }

    pub fn run(&self, start: Start) -> Run {
        Run::new(
            Config::of::<audit_backends::FileBackend>(FileConfig {
                path: self.path.clone(),
                keep_days: self.keep_days,
                rotates: true,
            }),
            start,
        )
    }

    pub fn beside(&self, suffix: &str) -> PathBuf {
        self.folder.path().join(format!("audit.jsonl{suffix}"))
    }

    pub fn read(&self, suffix: &str) -> String {
        fs::read_to_string(self.beside(suffix)).unwrap()
    }

    pub fn append(&self, bytes: &[u8]) {
        File::options().append(true).create(true).open(&self.path).unwrap().write_all(bytes).unwrap();
    }
}

#[test]
fn lines_past_the_stored_cursor_are_not_written_again() {
    let (log, trail) = (Log::new(), Trail::new("a", 9));
    let stored = log.run(Start::New).deliver(trail.batch(1..=3)).stored();
    log.run(stored.clone()).deliver(trail.batch(4..=7));
    log.run(stored).deliver(trail.batch(4..=5)).deliver(trail.batch(6..=9));
    assert_eq!(log.read(""), trail.text(1..=9));
}

#[test]
fn a_missing_or_unreadable_bookmark_repeats_nothing() {
    for start in [Start::New, Start::Bookmark("nonsense".into()), Start::Bookmark("1:99999:0:0011223344556677".into())]
    {
        let (log, trail) = (Log::new(), Trail::new("a", 4));
        log.append(trail.text(1..=3).as_bytes());
        log.run(start).deliver(trail.batch(1..=4));
        assert_eq!(log.read(""), trail.text(1..=4));
    }
}

#[test]
fn a_line_torn_at_any_byte_is_repaired() {
    let trail = Trail::new("a", 3);
    let second = trail.text(2..=2).into_bytes();
    let ends = (0..12).chain((12..second.len()).step_by(37)).chain(second.len() - 8..=second.len());
    for (end, zeros) in ends.flat_map(|end| [(end, 0), (end, 4096)]) {
        let log = Log::new();
        log.append(&[trail.text(1..=1).as_bytes(), &second[..end], &vec![0; zeros]].concat());
        log.run(Start::New).deliver(trail.batch(2..=3));
        assert_eq!(log.read(""), trail.text(1..=3), "torn after {end} bytes, with {zeros} zeros");
    }
}

#[test]
fn text_that_is_not_ours_is_kept() {
    let (log, trail) = (Log::new(), Trail::new("a", 1));
    log.append(b"a note with no line end");
    log.run(Start::New).deliver(trail.batch(1..=1));
    assert_eq!(log.read(""), format!("a note with no line end\n{}", trail.text(1..=1)));
}

#[test]
fn a_damaged_line_does_not_count_as_written() {
    let (log, trail) = (Log::new(), Trail::new("a", 1));
    let damaged = trail.text(1..=1).replace("Zoë", "Zed");
    log.append(damaged.as_bytes());
    log.run(Start::New).deliver(trail.batch(1..=1));
    assert_eq!(log.read(""), damaged + &trail.text(1..=1));
}

#[test]
fn random_crashes_of_databases_that_share_a_path_lose_and_repeat_nothing() {
    const COUNT: i64 = 120;
    let (log, mut random, values) = (Log::new(), fastrand::Rng::with_seed(11), filler(10_000));
    let trails = ["a", "b"].map(|chain| Trail::with(chain, COUNT, |_, entry| entry.body = body("1", &values)));
    let mut cursors = [(0, Start::New), (0, Start::New)];
    while cursors.iter().any(|(seq, _)| *seq < COUNT) {
        let which = random.usize(..2);
        let (trail, (seq, start)) = (&trails[which], &mut cursors[which]);
        let (mut run, mut sent) = (log.run(start.clone()), *seq);
        while sent < COUNT && random.u8(..4) > 0 {
            let last = COUNT.min(sent + random.i64(1..12));
            run.deliver(trail.batch(sent + 1..=last));
            sent = last;
            if random.bool() {
                (*seq, *start) = (sent, run.stored());
            }
        }
        if sent < COUNT && random.bool() {
            log.append(&trail.line(sent + 1).as_bytes()[..random.usize(..9000)]);
        }
    }
    log.run(cursors[0].1.clone()).deliver(Trail::new("c", 1).batch(1..=1));
    for (chain, trail) in ["a", "b"].iter().zip(trails) {
        assert!(of_chain(&log.read(""), chain) == trail.text(1..=COUNT), "chain {chain} differs");
    }
}

fn of_chain(text: &str, chain: &str) -> String {
    text.split_inclusive('\n').filter(|line| checked(line.trim_end()).chain == chain.as_bytes()).collect()
}

#[test]
fn writers_at_the_same_time_never_mix_their_lines() {
    let (log, chains) = (Log::new(), ["a", "b", "c"]);
    let trails = chains.map(|chain| Trail::new(chain, 60));
    let mut runs = chains.map(|_| log.run(Start::New));
    for seq in (1..=60).step_by(3) {
        runs.iter().zip(&trails).for_each(|(run, trail)| run.courier.send(trail.batch(seq..=seq + 2)));
    }
    runs.iter_mut().for_each(|run| assert!(run.finish(60).errors.is_empty()));
    for (chain, trail) in chains.iter().zip(&trails) {
        assert_eq!(of_chain(&log.read(""), chain), trail.text(1..=60));
    }
}

#[test]
fn another_branch_with_the_same_seq_is_written() {
    let (log, old) = (Log::new(), Trail::new("a", 3));
    let recovered = Trail::with("a", 3, |seq, entry| entry.txid += i64::from(seq > 1));
    log.append(old.text(1..=3).as_bytes());
    log.run(Start::New).deliver(recovered.batch(1..=3));
    assert_eq!(log.read(""), old.text(1..=3) + &recovered.text(2..=3));
}

#[test]
fn a_replay_writes_lines_again_and_a_crash_in_it_adds_no_third_copy() {
    let (log, trail) = (Log::new(), Trail::new("a", 4));
    log.append(trail.text(1..=4).as_bytes());
    let stored = log.run(Start::Again).deliver(trail.batch(1..=2)).stored();
    log.run(stored.clone()).deliver(trail.batch(3..=3));
    log.run(stored).deliver(trail.batch(3..=4));
    assert_eq!(log.read(""), trail.text(1..=4).repeat(2));
}

#[test]
fn missing_folders_are_made_and_closed_to_the_world() {
    let mut log = Log::new();
    log.path = log.folder.path().join("one/two/audit.jsonl");
    log.run(Start::New).deliver(Trail::new("a", 1).batch(1..=1));
    let modes: Vec<_> = log.path.ancestors().take(3).map(|path| path.metadata().unwrap().mode() & 0o777).collect();
    assert_eq!(modes, [0o640, 0o750, 0o750]);
}

#[test]
fn a_file_that_was_there_is_closed_to_the_world_and_never_opened_further() {
    for (before, after) in [(0o644, 0o640), (0o666, 0o660), (0o600, 0o600)] {
        let log = Log::new();
        File::create(&log.path).unwrap().set_permissions(Permissions::from_mode(before)).unwrap();
        log.run(Start::New).deliver(Trail::new("a", 1).batch(1..=1));
        assert_eq!(log.path.metadata().unwrap().mode() & 0o777, after);
    }
}

#[test]
fn a_path_that_cannot_be_written_is_named_and_heals() {
    let (log, trail) = (Log::new(), Trail::new("a", 2));
    fs::create_dir(&log.path).unwrap();
    let mut run = log.run(Start::New);
    let (error, _) = run.fails(trail.batch(1..=2));
    assert_eq!(error, format!("could not open \"{}\": it is not a regular file", log.path.display()));
    fs::remove_dir(&log.path).unwrap();
    run.finish(2);
    assert_eq!(log.read(""), trail.text(1..=2));
}
