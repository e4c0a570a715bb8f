//! Seals entries into memory, damages them, and verifies them.

use std::borrow::Cow;

use audit_entry::Hash;
use audit_store::verify::{Check, Damage};
use audit_store::{Chain, Change, Columns, Encoding, Head, Origin, Sink, Stored};

struct Utf8;

impl Encoding for Utf8 {
    fn text(text: &[u8]) -> Cow<'_, str> {
        String::from_utf8_lossy(text)
    }

    fn json(json: &[u8]) -> Cow<'_, str> {
        Self::text(json)
    }
}

struct Row {
    seq: i64,
    ts: i64,
    model: Vec<u8>,
    line: Vec<u8>,
    record: Option<i64>,
    run: Option<i64>,
    prev: Option<Vec<u8>>,
    hash: Hash,
    salt: Vec<u8>,
}

#[derive(Default)]
struct Rows(Vec<Row>);

impl Sink for Rows {
    type Encoding = Utf8;

    fn push(&mut self, origin: &Origin, columns: &Columns) {
        let Columns { seq, ts, record, run, change, .. } = *columns;
        let line = [b"0\t", change.method.unwrap(), b"\t", change.res_id.unwrap()].concat();
        let (prev, hash, salt) =
            (columns.prev.map(Into::into), columns.hash.try_into().unwrap(), columns.salt.unwrap());
        self.0.push(Row { seq, ts, model: origin.model.into(), line, record, run, prev, hash, salt: salt.into() });
    }

    fn set_last_run(&mut self, run: Option<i64>) {
        self.0.last_mut().unwrap().run = run;
    }

    fn random_bytes(bytes: &mut [u8]) {
        bytes.fill(7);
    }
}

fn origin(model: &[u8]) -> Origin<'_> {
    Origin { table_id: Some(1), model, ..Origin::default() }
}

/// Each block is a model, a method and a number of entries.
fn seal(blocks: &[(&str, &str, usize)]) -> (Head, Vec<Row>) {
    let mut chain = Chain::new(Head { kept: true, chain: "c".into(), ..Head::default() }, Rows::default());
    for (model, method, count) in blocks {
        let lines: Vec<_> = (0..*count).map(|id| format!("{id}\t{method}\t{id}")).collect();
        chain.append(origin(model.as_bytes()), 0, Change::parse_all(lines.join("\n").as_bytes()));
    }
    let (head, Rows(rows)) = chain.close();
    (head, rows)
}

fn verify(head: &Head, rows: &[Row], events: &str) -> Result<i64, Damage> {
    let mut check = Check::new(head.clone(), events, i64::MIN);
    for row @ &Row { seq, ts, record, run, .. } in rows {
        let (prev, hash, salt) = (row.prev.as_deref(), &row.hash[..], Some(&row.salt[..]));
        let (change, digests) = (Change::parse_all(&row.line).next().unwrap(), [None; 2]);
        let columns =
            Columns { seq, ts, record, old_record: None, run, transient: None, prev, hash, salt, digests, change };
        let hash_before = rows.iter().find(|other| other.seq == seq - 1).map(|other| other.hash);
        check.entry::<Utf8>(&Stored { origin: origin(&row.model), columns, hash_before, chain: "c" })?;
    }
    check.finish(i64::MAX).map(|()| check.entries)
}

#[test]
fn a_run_spans_blocks_and_ends_with_its_subject_or_at_a_thousand() {
    let (head, rows) = seal(&[("a", "create", 2), ("a", "create", 1), ("a", "write", 1), ("b", "write", 1001)]);
    let runs: Vec<_> = rows.iter().filter_map(|row| Some((row.seq, row.run?))).collect();
    assert_eq!(runs, [(3, 3), (4, 1), (1004, 1000), (1005, 1)]);
    assert_eq!(verify(&head, &rows, ""), Ok(1005));
}

#[test]
fn each_kind_of_damage_is_found_where_it_is() {
    type Harm = fn(&mut Vec<Row>);
    let cases: [(Harm, i64, &str); 6] = [
        (|rows| rows[2].ts += 1, 3, "edited: the entry does not match"),
        (|rows| rows[2].record = None, 3, "edited: a column that indexes"),
        (|rows| rows[4].run = Some(2), 5, "edited: a column that indexes"),
        (|rows| _ = rows.remove(0), 1, "removed"),
        (|rows| _ = rows.remove(2), 3, "removed"),
        (|rows| _ = rows.pop(), 5, "removed"),
    ];
    for (harm, seq, problem) in cases {
        let (head, mut rows) = seal(&[("a", "create", 5)]);
        harm(&mut rows);
        let found = verify(&head, &rows, "").unwrap_err();
        assert!(found.0 == seq && found.1.starts_with(problem), "{found:?}");
    }
}

#[test]
fn a_purge_accounts_for_the_entries_that_it_names_and_no_more() {
    let (head, mut rows) = seal(&[("a", "create", 5)]);
    rows[2].prev = Some(rows[1].hash.into());
    let purge = |through| format!(r#"[[9, "purge", "{{\"through_seq\": {through}, \"kept_in_database\": true}}"]]"#);
    assert_eq!(verify(&head, &rows[2..], &purge(2)), Ok(3));
    assert_eq!(verify(&head, &rows[2..], &purge(1)).unwrap_err().0, 2);
    assert!(verify(&head, &rows[2..], &purge(3)).unwrap_err().1.starts_with("inserted"));
}
