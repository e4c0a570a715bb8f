//! Seeded trials: every single change to a trail is found, and no honest trail raises an alarm.

use audit_entry::{Withheld, json};
use audit_trail::verify::Status;
use fastrand::Rng;

use crate::support::*;

/// Few trails are `signed`, since checking a signature is slow in a debug build.
fn trail(rng: &mut Rng, chain: &str, signed: bool) -> Writer {
    let mut writer = Writer::new(chain);
    for _ in 0..rng.usize(1..3) {
        writer.rows(rng.usize(3..12)).event("config", r#"{"changed":["node"]}"#).rows(rng.usize(1..4));
        _ = if signed { writer.checkpoint(&key(1)) } else { writer.event("checkpoint", "{}") };
    }
    writer
}

/// The line with one member changed, removed or given twice.
fn change_field(rng: &mut Rng, line: &str) -> String {
    let text = |bytes| str::from_utf8(bytes).unwrap();
    let mut members: Vec<_> = json::members(line.as_bytes()).map(|(n, v)| (text(n), text(v).to_owned())).collect();
    let at = rng.usize(..members.len());
    match rng.u8(..4) {
        0 => _ = members.remove(at),
        1 => members.insert(rng.usize(..=members.len()), members[at].clone()),
        _ => {
            let value = &mut members[at].1;
            let places: Vec<_> = value.match_indices(|c: char| c.is_ascii_alphanumeric()).map(|(at, _)| at).collect();
            let place = rng.choice(places).unwrap_or(0);
            value.replace_range(place..=place, if &value[place..=place] == "7" { "8" } else { "7" });
        }
    }
    format!("{{{}}}", members.iter().map(|(name, value)| format!("{name}:{value}")).collect::<Vec<_>>().join(","))
}

/// Makes one change, and says which. Only the database can tell that a chain's first or last entry is gone, or that
/// the last was rewritten, so those are left to `ends`.
fn change(rng: &mut Rng, lines: &mut Vec<String>, ends: bool) -> String {
    let margin = usize::from(!ends);
    let (any, inner) = (rng.usize(..lines.len()), rng.usize(margin..lines.len() - margin));
    let forged = |line: &str| rehash(&line.replace("\"node\":\"db1\"", "\"node\":\"db9\""));
    let kind = match rng.u8(..10) {
        0..3 => {
            lines[any] = change_field(rng, &lines[any]);
            "field"
        }
        3 => {
            let places: Vec<_> = lines[any].char_indices().map(|(at, _)| at).collect();
            lines[any].remove(rng.choice(places).unwrap());
            "character removed"
        }
        4 => {
            lines.remove(inner);
            "deletion"
        }
        5 => {
            let line = forged(&lines[any]);
            lines.insert(rng.usize(..=lines.len()), line);
            "insertion"
        }
        6 => {
            let other = (any + rng.usize(1..lines.len())) % lines.len();
            lines.swap(any, other);
            "swap"
        }
        7 => {
            let line = lines.remove(any);
            lines.insert((any + rng.usize(1..=lines.len())) % (lines.len() + 1), line);
            "move"
        }
        8 => {
            lines[any] = String::from_utf8(parse(&lines[any]).withhold(Withheld::Erased, false)).unwrap();
            "erasure"
        }
        _ => {
            lines[inner] = forged(&lines[inner]);
            "field and hash"
        }
    };
    format!("{kind} ({any}, {inner})")
}

#[test]
fn every_single_change_to_a_file_is_found() {
    let rng = &mut Rng::with_seed(1);
    for round in 0..20 {
        let writer = trail(rng, "c1", round == 0);
        assert_whole(&check(&[writer.text()]), writer.lines.len() as u64);
        for _ in 0..100 {
            let mut lines = writer.lines.clone();
            let what = change(rng, &mut lines, false);
            let report = check(&[text(&lines)]);
            assert_eq!(report.status, Status::Damaged, "{what}\n{report}\n{}", text(&lines));
            assert!(report.problems.iter().all(|problem| problem.line.is_some()), "{what}\n{report}");
        }
    }
}

#[test]
fn every_single_change_to_the_database_is_found() {
    let rng = &mut Rng::with_seed(2);
    for round in 0..10 {
        let writer = trail(rng, "c1", round == 0);
        for _ in 0..100 {
            let mut lines = writer.lines.clone();
            let what = change(rng, &mut lines, true);
            let mut database = Database { lines: (1..).zip(lines).collect(), ..writer.database() };
            let report = check_with(&[writer.text()], Some(&mut database), &trusting(&[]));
            assert_eq!(report.status, Status::Damaged, "{what}\n{report}");
        }
    }
}

#[test]
fn every_flipped_bit_in_a_line_is_found() {
    let writer = Writer::with_rows(3);
    let start = writer.lines[0].len() + 1;
    for at in start..=start + writer.lines[1].len() {
        for bit in 0..8 {
            let mut file = writer.text().into_bytes();
            file[at] ^= 1 << bit;
            assert_ne!(check(&[file]).status, Status::Whole, "bit {bit} of byte {at}");
        }
    }
}

/// Chains that share a file, each sent in batches of which some are sent again.
fn deliveries(rng: &mut Rng, writers: &[Writer]) -> Vec<String> {
    let (mut cursors, mut lines) = (vec![0; writers.len()], Vec::new());
    while let Some(at) =
        rng.choice((0..writers.len()).filter(|&at| cursors[at] < writers[at].lines.len()).collect::<Vec<_>>())
    {
        let end = writers[at].lines.len().min(cursors[at] + rng.usize(1..8));
        lines.extend_from_slice(&writers[at].lines[cursors[at]..end]);
        cursors[at] = match rng.u8(..10) {
            0 => cursors[at],
            1 => rng.usize(..end),
            _ => end,
        };
    }
    lines
}

#[test]
fn no_honest_trail_raises_an_alarm() {
    let rng = &mut Rng::with_seed(3);
    for round in 0..300 {
        let signed = round < 10;
        let mut writers: Vec<_> =
            (0..rng.usize(1..4)).map(|number| trail(rng, &format!("c{number}"), signed)).collect();
        let mut entries: usize = writers.iter().map(|writer| writer.lines.len()).sum();
        if rng.bool() {
            let mut copy = writers[0].copy(rng.usize(1..=writers[0].lines.len()));
            copy.resume().rows(5);
            writers.push(copy);
            entries += 6;
        }
        let mut lines = deliveries(rng, &writers);
        let mut files = Vec::new();
        while !lines.is_empty() {
            let file = text(&lines.split_off(lines.len().saturating_sub(rng.usize(1..40))));
            let file = if rng.bool() { file.replace('\n', "\r\n") } else { file };
            files.push(if rng.bool() { gzip(file) } else { file.into() });
        }
        rng.shuffle(&mut files);
        let mut database = rng.bool().then(|| writers[rng.usize(..writers.len())].database());
        let options = if signed { trusting(&[&key(1)]) } else { trusting(&[]) };
        assert_whole(&check_with(&files, database.as_mut(), &options), entries as u64);
    }
}
