//! Files as they really arrive, and files that cannot be read.

use audit_trail::verify::{Kind, Options, Status};

use crate::support::*;

#[test]
fn a_file_saved_another_way_gives_the_same_report() {
    let clean = Writer::with_rows(6).checkpoint(&key(1)).text();
    let utf16 = |to_bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{clean}").encode_utf16().flat_map(to_bytes).collect();
    let prefixed = |prefix| clean.lines().map(|line| format!("{prefix}{line}\n")).collect::<String>().into();
    let forms: [(&str, Vec<u8>); 13] = [
        ("BOM", format!("\u{feff}{clean}").into()),
        ("CRLF", clean.replace('\n', "\r\n").into()),
        ("CR", clean.replace('\n', "\r").into()),
        ("blank lines", clean.replace('\n', " \n\n").into()),
        ("no last line end", clean.trim_end().into()),
        ("zeros after a crash", format!("{clean}\0\0\0").into()),
        ("UTF-16LE", utf16(u16::to_le_bytes)),
        ("UTF-16BE", utf16(u16::to_be_bytes)),
        ("gzip", gzip(&clean)),
        ("gzip twice", gzip(gzip(&clean))),
        ("gzip in two members", [gzip(&clean[..50]), gzip(&clean[50..])].concat()),
        ("syslog message", prefixed("<134>1 2026-01-15T10:30:45Z db1 audit - - - ")),
        ("syslog file", prefixed("Jan 15 10:30:45 db1 audit: ")),
    ];
    let expected = check(&[&clean]).to_string();
    for (name, file) in forms {
        assert_eq!(check(&[file]).to_string(), expected, "{name}");
    }
}

#[test]
fn a_last_line_cut_anywhere_is_a_note() {
    let writer = Writer::with_rows(2);
    let file = writer.text().into_bytes();
    for end in writer.lines[0].len() + 2..file.len() - 1 {
        let report = check(&[&file[..end]]);
        assert_whole(&report, 1);
        assert_eq!((report.notes[0].kind, report.notes[0].line), (Kind::Torn, Some(2)));
    }
}

#[test]
fn a_line_over_the_limit_is_refused() {
    let file = Writer::with_rows(2).text() + &"x".repeat(2001);
    let report = check_with(&[file], None, &Options { max_line_bytes: 2000, ..Options::default() });
    assert_eq!(report.status, Status::Unreadable);
    assert_eq!(report.problems[0].to_string(), "f1:3: unreadable: the line is longer than the limit of 2000 bytes\n");
}

#[test]
fn what_is_no_trail_is_unreadable_with_its_cause() {
    let clean = Writer::with_rows(40).text();
    let packed = gzip(&clean);
    let cases: [(&[u8], &str); 5] = [
        (b"", "the files hold no entry"),
        (b"id,name\n1,Ann\n", "this is not a trail"),
        (b"\x28\xb5\x2f\xfd....", "packed with zstd"),
        (b"{\"v\":2,\"seq\":1}\n", "format version 2 is not known"),
        (&packed[..packed.len() / 2], "the gzip data is cut short"),
    ];
    for (file, cause) in cases {
        let report = check(&[file]);
        assert!(report.status == Status::Unreadable && report.to_string().contains(cause), "{cause}\n{report}");
    }
}

#[test]
fn a_flood_of_problems_is_counted_in_full_and_listed_in_part() {
    let report = check(&[Writer::with_rows(100).text().replace("clerk", "admin")]);
    assert_eq!((report.problems.len(), report.counts[&Kind::Edited]), (20, 100));
}

#[test]
fn a_files_text_cannot_redraw_the_report() {
    let mut writer = Writer { node: "db\u{1b}[2J\nwhole", ..Writer::new("c1") };
    let report = check(&[writer.rows(1).text()]).to_string();
    assert!(report.contains(r"on db\u{1b}[2J\u{a}whole,"), "{report}");
}
