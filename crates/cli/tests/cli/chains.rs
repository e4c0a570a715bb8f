//! What the files say about a chain: damage by kind and place, forks, signatures and missing values.

use audit_entry::Withheld;
use audit_trail::verify::Kind;

use crate::support::*;

#[test]
fn an_edit_is_one_problem_with_its_file_and_line() {
    let lines = Writer::with_rows(9).lines;
    let report = check(&[text(&lines[..4]), text(&lines[4..]).replacen("\\\"6\\\"", "\\\"0\\\"", 1)]);
    assert_problems(&report, &[(Kind::Edited, 7)]);
    assert!(report.to_string().contains("f2:3: edited: seq 7 of chain c1: its values do not match"), "{report}");
}

#[test]
fn a_missing_file_is_a_gap() {
    let lines = Writer::with_rows(9).lines;
    let report = check(&[text(&lines[6..]), text(&lines[..3])]);
    assert_problems(&report, &[(Kind::Gap, 4)]);
    assert_eq!(report.problems[0].cause, "the files lack entries 4 to 6, between f2:3 and this line");
}

#[test]
fn files_that_start_late_are_whole_and_say_so() {
    let report = check(&[text(&Writer::with_rows(9).lines[3..])]);
    assert_whole(&report, 6);
    assert!(report.to_string().contains("earlier entries are not in the files"), "{report}");
}

#[test]
fn a_swap_is_reordering() {
    let mut writer = Writer::with_rows(9);
    writer.lines.swap(3, 4);
    assert_problems(&check(&[writer.text()]), &[(Kind::Reordered, 5)]);
}

#[test]
fn a_rewritten_entry_breaks_the_link_after_it() {
    let mut writer = Writer::with_rows(9);
    writer.lines[3] = rehash(&writer.lines[3].replace("clerk", "admin"));
    assert_problems(&check(&[writer.text()]), &[(Kind::BrokenLink, 5)]);
}

#[test]
fn a_long_replay_is_only_repeats() {
    let writer = Writer::with_rows(2500);
    let report = check(&[writer.text() + &text(&writer.lines[100..2000])]);
    assert_whole(&report, 2500);
    assert_eq!(report.lines, 4400);
}

#[test]
fn a_branch_that_opens_with_resumed_is_a_fork() {
    let writer = Writer::with_rows(9);
    let mut copy = writer.copy(5);
    copy.resume().rows(2);
    for files in [vec![writer.text(), copy.text()], vec![writer.text() + &text(&copy.lines[5..])]] {
        let report = check(&files);
        assert_whole(&report, 12);
        let chain = &report.chains[0];
        assert_eq!((chain.forks, chain.resumed[0].seq, &*chain.resumed[0].node), (1, 6, "db2"));
        assert_eq!(chain.ends.iter().map(|end| end.seq).collect::<Vec<_>>(), [8, 9]);
    }
}

#[test]
fn a_failover_that_loses_nothing_is_no_fork() {
    let report = check(&[Writer::with_rows(5).copy(5).resume().rows(2).text()]);
    assert_whole(&report, 8);
    assert_eq!((report.chains[0].forks, report.chains[0].resumed.len()), (0, 1));
}

#[test]
fn a_branch_without_resumed_is_a_conflict_at_the_entry_where_it_parts() {
    let writer = Writer::with_rows(1500);
    assert_problems(&check(&[writer.text(), writer.copy(1233).rows(400).text()]), &[(Kind::Conflict, 1234)]);
}

#[test]
fn resumed_excuses_no_gap_before_it() {
    let mut writer = Writer::with_rows(5);
    writer.resume().rows(2).lines.remove(4);
    assert_problems(&check(&[writer.text()]), &[(Kind::Gap, 5)]);
}

#[test]
fn the_unsigned_tail_is_what_follows_the_last_signature() {
    let (old, new) = (key(1), key(2));
    let file = Writer::with_rows(3).checkpoint(&old).rows(2).checkpoint(&new).rows(4).text();
    let report = check_with(&[&file], None, &trusting(&[&old, &new]));
    assert_whole(&report, 11);
    assert_eq!((report.unsigned, report.chains[0].ends[0].unsigned, report.signed_by.len()), (4, 4, 2));
    assert_problems(&check_with(&[&file], None, &trusting(&[&old])), &[(Kind::BadSignature, 7)]);
}

#[test]
fn a_rewritten_chain_passes_neither_with_old_signatures_nor_without_any() {
    let mut writer = Writer::with_rows(3);
    writer.checkpoint(&key(1));
    let signature = str::from_utf8(parse(&writer.lines[3]).extra_data().unwrap()).unwrap();
    let options = trusting(&[&key(1)]);

    let kept = writer.copy(1).rows(2).event("checkpoint", signature).text();
    assert_problems(&check(&[kept]), &[(Kind::BadSignature, 4)]);
    let dropped = writer.copy(1).rows(3).text();
    assert_problems(&check_with(&[dropped], None, &options), &[(Kind::Unsigned, 4)]);
    let stripped = writer.copy(4).rows(1).event("checkpoint", "{}").text();
    assert_problems(&check_with(&[stripped], None, &options), &[(Kind::Unsigned, 6)]);
}

#[test]
fn values_are_missing_only_if_no_copy_has_them() {
    let writer = Writer::with_rows(5);
    let short = writer.clone().withhold(2, Withheld::Size).withhold(4, Withheld::Refused).text();
    let report = check(&[&short]);
    assert_whole(&report, 5);
    let missing = &report.chains[0].missing_values;
    assert_eq!((&missing["size"].first_seqs, &missing["refused"].first_seqs), (&vec![2], &vec![4]));
    assert!(check(&[short, writer.text()]).chains[0].missing_values.is_empty());
}

#[test]
fn an_erased_entry_needs_a_later_erase_entry_that_names_it() {
    let mut writer = Writer::with_rows(5);
    writer.withhold(2, Withheld::Erased).event("erase", r#"{"seqs":[2,7]}"#).rows(1);
    assert_whole(&check(&[writer.text()]), 7);
    writer.withhold(3, Withheld::Erased).withhold(7, Withheld::Erased);
    assert_problems(&check(&[writer.text()]), &[(Kind::Erased, 3), (Kind::Erased, 7)]);
}
