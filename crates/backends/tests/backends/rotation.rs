//! The end of a day, `file_keep_days`, and files that logrotate moves.

use std::fs::{self, File};

use audit_backends::Start;
use chrono::{DateTime, TimeDelta, Utc};

use crate::file::Log;
use crate::support::{Trail, wait_until};

fn day(ago: i64) -> String {
    format!(".{}", (Utc::now() - TimeDelta::days(ago)).date_naive())
}

/// Makes it look as if the live file was last written some days ago, and returns that day's suffix.
fn age(log: &Log, days: i64) -> String {
    let then = Utc::now() - TimeDelta::days(days);
    File::open(&log.path).unwrap().set_modified(then.into()).unwrap();
    format!(".{}", then.date_naive())
}

#[test]
fn a_finished_day_gets_its_name_and_overwrites_nothing() {
    let (log, trail) = (Log::new(), Trail::new("a", 2));
    log.append(trail.text(1..=1).as_bytes());
    let day = age(&log, 3);
    let taken = [day.clone(), format!("{day}.1")];
    taken.iter().for_each(|suffix| fs::write(log.beside(suffix), "earlier").unwrap());
    log.run(Start::New).deliver(trail.batch(2..=2));
    assert_eq!(taken.map(|suffix| log.read(&suffix)), ["earlier", "earlier"]);
    assert_eq!((log.read(&format!("{day}.2")), log.read("")), (trail.text(1..=1), trail.text(2..=2)));
}

#[test]
fn a_day_ends_without_a_new_entry() {
    let (log, trail) = (Log::new(), Trail::new("a", 1));
    let mut run = log.run(Start::New);
    run.deliver(trail.batch(1..=1));
    let day = age(&log, 1);
    wait_until("the rotation", || log.beside(&day).exists());
    assert_eq!(log.read(&day), trail.text(1..=1));
}

#[test]
fn a_crash_before_midnight_is_mended_after_it() {
    let (log, trail) = (Log::new(), Trail::new("a", 4));
    let stored = log.run(Start::New).deliver(trail.batch(1..=1)).stored();
    log.append((trail.text(2..=2) + &trail.line(3)[..50]).as_bytes());
    let day = age(&log, 1);
    log.run(stored).deliver(trail.batch(2..=4));
    assert_eq!((log.read(&day), log.read("")), (trail.text(1..=2), trail.text(3..=4)));
}

#[test]
fn a_link_stays_and_its_target_is_rotated() {
    let (mut log, trail) = (Log::new(), Trail::new("a", 2));
    log.append(trail.text(1..=1).as_bytes());
    let day = age(&log, 1);
    log.path = log.folder.path().join("link");
    std::os::unix::fs::symlink(log.beside(""), &log.path).unwrap();
    log.run(Start::New).deliver(trail.batch(1..=2));
    assert!(log.path.is_symlink());
    assert_eq!((log.read(&day), log.read("")), (trail.text(1..=1), trail.text(2..=2)));
}

#[test]
fn logrotate_loses_and_repeats_nothing_with_or_without_a_crash() {
    for (copytruncate, crash) in [(false, false), (false, true), (true, false), (true, true)] {
        let (log, trail) = (Log::new(), Trail::new("a", 6));
        let mut run = log.run(Start::New);
        let stored = run.deliver(trail.batch(1..=2)).stored();
        run.deliver(trail.batch(3..=4));
        if copytruncate {
            fs::copy(&log.path, log.beside(".1")).unwrap();
            File::create(&log.path).unwrap();
        } else {
            fs::rename(&log.path, log.beside(".1")).unwrap();
        }
        if crash {
            run = log.run(stored);
        }
        run.deliver(trail.batch(if crash { 3..=6 } else { 5..=6 }));
        assert_eq!((log.read(".1"), log.read("")), (trail.text(1..=4), trail.text(5..=6)));
    }
}

#[test]
fn keep_days_removes_only_our_own_old_days() {
    for keep_days in [0, 3] {
        let log = Log { keep_days, ..Log::new() };
        let old = [day(5), day(5) + ".1", day(400)];
        let others = [day(1), day(2), day(9) + ".gz", day(9) + ".saved", ".1".into(), format!("2{}", day(9))];
        old.iter().chain(&others).for_each(|suffix| fs::write(log.beside(suffix), "").unwrap());
        log.run(Start::New).deliver(Trail::new("a", 1).batch(1..=1));
        assert_eq!(old.map(|suffix| log.beside(&suffix).exists()), [keep_days == 0; 3]);
        assert_eq!(others.map(|suffix| log.beside(&suffix).exists()), [true; 6]);
    }
}

#[test]
fn a_new_cursor_does_not_read_files_from_before_its_first_entry() {
    let trail = Trail::new("a", 1);
    let made = DateTime::from_timestamp(1_700_000_000, 0).unwrap();
    for (hours_before, is_read) in [(23, true), (25, false)] {
        let log = Log::new();
        fs::write(log.beside(".1"), trail.text(1..=1)).unwrap();
        File::open(log.beside(".1")).unwrap().set_modified((made - TimeDelta::hours(hours_before)).into()).unwrap();
        log.run(Start::New).deliver(trail.batch(1..=1));
        assert_eq!(log.read("").is_empty(), is_read);
    }
}

#[test]
fn a_long_search_holds_nobody_up_and_finds_what_is_written_meanwhile() {
    let (log, trail) = (Log::new(), Trail::new("a", 3));
    log.append(trail.text(1..=1).as_bytes());
    fs::write(log.beside(".1"), "\n".repeat(4 << 20)).unwrap();
    let long = log.beside(".1").canonicalize().unwrap();
    let is_searching =
        || fs::read_dir("/proc/self/fd").unwrap().flatten().any(|fd| fd.path().read_link().is_ok_and(|to| to == long));
    let mut run = log.run(Start::New);
    run.courier.send(trail.batch(1..=3));
    wait_until("the search", is_searching);
    let live = File::open(&log.path).unwrap();
    live.try_lock().unwrap();
    log.append(trail.text(2..=2).as_bytes());
    fs::rename(&log.path, log.beside(".2")).unwrap();
    drop(live);
    run.finish(3);
    assert_eq!([log.read(".2"), log.read("")], [trail.text(1..=2), trail.text(3..=3)]);
}
