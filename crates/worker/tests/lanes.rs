//! Lanes under changing settings, with the real file backend.

use std::sync::mpsc::channel;
use std::time::Duration;

use audit_backends::{Backend, Batch, DEFINITIONS};
use audit_settings::{Layer, Settings};
use audit_worker::cursor::Notes;
use audit_worker::lane::News;
use audit_worker::lanes::Lanes;

fn settings(pairs: &[(&str, &str)]) -> Settings {
    let database = pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    Settings::resolve(&DEFINITIONS, [&Layer::new(), &Layer::new(), &database], "host")
}

fn file_at(path: &str) -> Settings {
    settings(&[("backend_file", "on"), ("file_path", path)])
}

fn following(settings: &Settings, before_oldest: i64) -> Lanes {
    let mut lanes = Lanes(Vec::new());
    lanes.follow(settings, "chain", 0, || before_oldest);
    lanes
}

fn progress(lanes: &Lanes) -> Vec<(i64, Option<i64>)> {
    lanes.0.iter().map(|lane| (lane.cursor.delivered_seq, lane.cursor.until_seq)).collect()
}

/// Feeds the first lane entries 1 to 3, and waits for its courier's report.
fn deliver(lanes: &mut Lanes) -> News {
    let read = |(from, to)| {
        let mut batch = Batch::default();
        (from..=to).for_each(|seq| batch.push(seq, [seq as u8; 32], |out| out.extend(b"{}")));
        batch
    };
    let ((wake, woken), mut news) = (channel(), News::default());
    let wake = move || _ = wake.send(());
    lanes.0[0].feed(3, read, |config, start, pace| config.start(start, pace, wake.clone())).unwrap();
    woken.recv_timeout(Duration::from_secs(30)).unwrap();
    lanes.0[0].collect(&mut news);
    news
}

#[test]
fn a_report_moves_the_cursor_and_a_failure_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("audit.jsonl").to_str().unwrap().to_owned();
    let mut lanes = following(&file_at(&path), 0);
    assert!(deliver(&mut lanes).has_delivered);
    assert_eq!((std::fs::read_to_string(&path).unwrap().lines().count(), lanes.acknowledged()), (3, Some(3)));

    let mut lanes = following(&file_at(&format!("{path}/under-a-file")), 0);
    assert_eq!(deliver(&mut lanes).failures.len(), 1);
    assert_eq!((lanes.acknowledged(), lanes.stuck(3).map(Backend::name)), (Some(0), Some("file")));
}

#[test]
fn a_former_destination_is_owed_the_change_and_keeps_its_cursor() {
    let mut lanes = following(&file_at("/a"), 2);
    lanes.follow(&file_at("/b"), "chain", 9, || unreachable!());
    assert_eq!(progress(&lanes), [(2, Some(9)), (2, None)]);
    lanes.0[1].cursor.delivered_seq = 12;
    assert_eq!(lanes.acknowledged(), Some(2));
    lanes.follow(&file_at("/a"), "chain", 12, || unreachable!());
    assert_eq!(progress(&lanes), [(2, None)]);
}

#[test]
fn syslog_alone_acknowledges_nothing() {
    assert_eq!(following(&settings(&[("backend_syslog", "on")]), 5).acknowledged(), None);
}

#[test]
fn a_replay_names_what_it_skips_and_leaves_an_idle_backend_idle() {
    let (mut lanes, [file, http]) =
        (following(&file_at("/a"), 4), ["file", "http"].map(|it| Backend::find(it).unwrap()));
    assert_eq!((lanes.replay(file, 8), lanes.0[0].cursor.again), (5..8, false));
    assert!(lanes.replay(file, 7).is_empty() && lanes.0[0].cursor.again);
    lanes.replay(http, 1);
    assert_eq!(progress(&lanes), [(6, None), (0, Some(0))]);
}

#[test]
fn a_copy_sends_only_where_its_own_settings_say() {
    let cursor = following(&file_at("/a"), 4).0.remove(0).cursor;
    assert_eq!(cursor.clone().for_copy(&file_at("/a"), "chain"), cursor);
    assert_eq!(cursor.clone().for_copy(&file_at("/b"), "chain").destination, "");
    assert_eq!(cursor.for_copy(&settings(&[]), "chain").until_seq, Some(0));
}

#[test]
fn the_next_worker_keeps_the_wait_and_goes_back_to_entries_in_doubt() {
    let mut cursor = following(&file_at("/a"), 7).0.remove(0).cursor;
    (cursor.notes.retry_at, cursor.notes.doubtful_from) = (Some(i64::MAX), Some(5));
    cursor.notes = Notes::read(cursor.notes.write());
    let mut lanes = Lanes::new([&cursor].into_iter());
    lanes.follow(&file_at("/a"), "chain", 9, || unreachable!());
    let (range, due) = lanes.0[0].next(9).unwrap();
    assert!(range == (5, 9) && (50_000_000..=60_000_000).contains(&(due - audit_store::now())));
    assert_eq!(lanes.0[0].wants(9), None);
    lanes.0[0].hurry(9);
    assert_eq!(lanes.0[0].wants(9), Some((5, 9)));
}

#[test]
fn a_bookmark_of_an_earlier_release_is_kept_as_it_is() {
    let stored = Some("12:34:56:0011223344556677".to_owned());
    assert_eq!((Notes::read(stored.clone()).bookmark, Notes::read(stored.clone()).write()), (stored.clone(), stored));
}

#[test]
fn a_few_entries_wait_for_the_interval_and_many_do_not() {
    let s3 = settings(&[
        ("backend_s3", "on"),
        ("s3_bucket", "trail"),
        ("s3_credentials_file", "/key"),
        ("s3_interval", "1h"),
    ]);
    let mut lanes = following(&s3, 0);
    assert_eq!(lanes.0[0].wants(1), Some((1, 1)));
    lanes.0[0].cursor.last_success = Some(audit_store::now());
    assert_eq!([4999, 5000].map(|seq| lanes.0[0].wants(seq)), [None, Some((1, 5000))]);
}
