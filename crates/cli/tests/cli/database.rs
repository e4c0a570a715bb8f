//! The database held against the files.

use audit_entry::Withheld;
use audit_trail::verify::{Kind, Report, Status};

use crate::support::*;

fn compare(files: &Writer, mut database: Database) -> Report {
    check_with(&[files.text()], Some(&mut database), &trusting(&[]))
}

fn without(mut database: Database, seqs: std::ops::RangeInclusive<i64>) -> Database {
    database.lines.retain(|(seq, _)| !seqs.contains(seq));
    database
}

#[test]
fn equal_sides_match_in_full() {
    let writer = Writer::with_rows(20);
    let report = compare(&writer, writer.database());
    assert_whole(&report, 20);
    assert_eq!(report.database.unwrap().matched, 20);
}

#[test]
fn a_rewritten_chain_is_named_at_its_first_entry() {
    let writer = Writer::with_rows(20);
    assert_problems(&compare(&writer, writer.copy(11).rows(9).database()), &[(Kind::Rewritten, 12)]);
}

#[test]
fn a_replaced_or_dropped_trail_is_damage() {
    let writer = Writer::with_rows(5);
    assert_eq!(compare(&writer, Writer::new("c2").rows(3).database()).status, Status::Damaged);
    assert_problems(&compare(&writer, Database::default()), &[(Kind::Rewritten, 1)]);
}

#[test]
fn a_cut_tail_is_found_on_either_side() {
    let writer = Writer::with_rows(20);
    assert_problems(&compare(&writer, writer.copy(15).database()), &[(Kind::CutTail, 16)]);
    assert_problems(&compare(&writer.copy(15), writer.database()), &[(Kind::CutTail, 16)]);
}

#[test]
fn a_backlog_and_a_standby_are_only_behind() {
    let writer = Writer::with_rows(20);
    let backlog = compare(&writer.copy(15), Database { delivered: Some(15), ..writer.database() });
    let standby = compare(&writer, Database { standby: true, ..writer.copy(15).database() });
    for report in [backlog, standby] {
        assert_eq!((report.status, report.notes[0].kind), (Status::Whole, Kind::Lag), "{report}");
    }
}

#[test]
fn a_recovered_database_is_a_fork() {
    let writer = Writer::with_rows(20);
    let report = compare(&writer, Database { delivered: Some(12), ..writer.copy(12).resume().rows(2).database() });
    assert_whole(&report, 20);
    assert!(report.counts.contains_key(&Kind::Fork), "{report}");
}

#[test]
fn only_a_purge_entry_accounts_for_the_oldest_entries() {
    let purge = r#"{"through_seq":8,"kept_in_database":true}"#;
    let mut writer = Writer::with_rows(20);
    assert_problems(&compare(&writer, without(writer.database(), 1..=8)), &[(Kind::Removed, 1)]);
    let unsealed = Database { unsealed: vec![("purge".into(), purge.into())], ..writer.database() };
    assert_whole(&compare(&writer, without(unsealed, 1..=8)), 20);
    writer.event("purge", purge);
    assert_whole(&compare(&writer, without(writer.database(), 1..=8)), 21);
    assert_problems(&compare(&writer, without(writer.database(), 1..=9)), &[(Kind::Removed, 9)]);
}

#[test]
fn only_an_erase_entry_accounts_for_erased_values() {
    let mut writer = Writer::with_rows(9);
    let erased = |writer: &Writer| writer.clone().withhold(4, Withheld::Erased).database();
    assert_problems(&compare(&writer, erased(&writer)), &[(Kind::Erased, 4)]);
    writer.event("erase", r#"{"seqs":[4]}"#);
    assert_whole(&compare(&writer, erased(&writer)), 10);
}

#[test]
fn entries_may_be_absent_only_while_backend_db_is_off() {
    let mut writer = Writer::with_rows(3);
    writer.event("config", r#"{"kept_in_database":false}"#).rows(4);
    assert_whole(&compare(&writer, without(writer.database(), 5..=8)), 8);
    writer.event("config", r#"{"kept_in_database":true}"#).rows(3);
    assert_whole(&compare(&writer, without(writer.database(), 5..=8)), 12);
    assert_problems(&compare(&writer, without(writer.database(), 5..=10)), &[(Kind::Removed, 9)]);
}
