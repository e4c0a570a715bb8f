//! Seals entries into memory, damages them, and verifies them.

use audit_entry::Hash;
use audit_store::index::{Filter, Summary, key_hash};
use audit_store::segment::Segment;
use audit_store::verify::{Check, Damage, Event};
use audit_store::{Chain, Change, Columns, Head, Origin, Sink, Stored, Utf8};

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

struct Store {
    least_packed: usize,
    rows: Vec<Row>,
    segments: Vec<(i64, i64, Vec<u8>)>,
}

impl Sink for Store {
    type Encoding = Utf8;

    fn least_packed(&self) -> usize {
        self.least_packed
    }

    fn put_row(&mut self, Stored { origin, columns, .. }: &Stored) {
        let Columns { seq, ts, record, run, change, .. } = *columns;
        let line = [b"0\t", change.method.unwrap(), b"\t", change.res_id.unwrap()].concat();
        let (prev, hash, salt) =
            (columns.prev.map(Into::into), columns.hash.try_into().unwrap(), columns.salt.unwrap());
        self.rows.push(Row { seq, ts, model: origin.model.into(), line, record, run, prev, hash, salt: salt.into() });
    }

    fn put_segment(&mut self, segment: &Segment) {
        self.segments.push((segment.first_seq(), segment.last_seq(), segment.encode()));
    }

    fn random_bytes(bytes: &mut [u8]) {
        bytes.fill(7);
    }
}

fn origin(model: &[u8]) -> Origin<'_> {
    Origin { table_id: Some(1), model, ..Origin::default() }
}

/// Each block is a model, a method and a number of entries.
fn store(blocks: &[(&str, &str, usize)], least_packed: usize) -> (Head, Store) {
    let store = Store { least_packed, rows: Vec::new(), segments: Vec::new() };
    let mut chain = Chain::new(Head { kept: true, chain: "c".into(), ..Head::default() }, store);
    for (model, method, count) in blocks {
        let lines: Vec<_> = (0..*count).map(|id| format!("{id}\t{method}\t{id}")).collect();
        chain.append(origin(model.as_bytes()), 0, Change::parse_all(lines.join("\n").as_bytes()));
    }
    chain.close()
}

fn seal(blocks: &[(&str, &str, usize)]) -> (Head, Vec<Row>) {
    let (head, store) = store(blocks, usize::MAX);
    (head, store.rows)
}

fn verify(head: &Head, rows: &[Row], events: &[Event]) -> Result<i64, Damage> {
    let mut check = Check::new(head.clone(), events.into(), i64::MIN);
    for row @ &Row { seq, ts, record, run, .. } in rows {
        let (prev, hash, salt) = (row.prev.as_deref(), &row.hash[..], Some(&row.salt[..]));
        let (change, digests) = (Change::parse_all(&row.line).next().unwrap(), [None; 2]);
        let columns =
            Columns { seq, ts, record, old_record: None, run, transient: None, prev, hash, salt, digests, change };
        let hash_before = rows.iter().find(|other| other.seq == seq - 1).map(|other| other.hash);
        check.entry::<Utf8>(&Stored {
            origin: origin(&row.model),
            columns,
            hash_before,
            chain: "c",
            is_packed: false,
        })?;
    }
    check.finish(i64::MAX).map(|()| check.entries)
}

#[test]
fn a_run_spans_blocks_and_ends_with_its_subject_or_at_the_size_of_a_segment() {
    let (head, rows) = seal(&[("a", "create", 2), ("a", "create", 1), ("a", "write", 1), ("b", "write", 1001)]);
    let runs: Vec<_> = rows.iter().filter_map(|row| Some((row.seq, row.run?))).collect();
    assert_eq!(runs, [(3, 3), (4, 1), (512, 508), (1005, 493)]);
    assert_eq!(verify(&head, &rows, &[]), Ok(1005));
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
        let found = verify(&head, &rows, &[]).unwrap_err();
        assert!(found.0 == seq && found.1.starts_with(problem), "{found:?}");
    }
}

#[test]
fn a_purge_accounts_for_the_entries_that_it_names_and_no_more() {
    let (head, mut rows) = seal(&[("a", "create", 5)]);
    rows[2].prev = Some(rows[1].hash.into());
    let purge = |through| [(9, "purge".into(), format!(r#"{{"through_seq": {through}, "kept_in_database": true}}"#))];
    assert_eq!(verify(&head, &rows[2..], &purge(2)), Ok(3));
    assert_eq!(verify(&head, &rows[2..], &purge(1)).unwrap_err().0, 2);
    assert!(verify(&head, &rows[2..], &purge(3)).unwrap_err().1.starts_with("inserted"));
}

fn lines(segment: &Segment) -> Vec<Vec<u8>> {
    let line = |entry: Stored| {
        let mut line = Vec::new();
        entry.write_line::<Utf8>(&mut line);
        line
    };
    (0..segment.len()).map(|at| segment.read(at, line)).collect()
}

#[test]
fn packed_entries_have_the_hashes_that_rows_would() {
    let blocks = [("a", "create", 600), ("b", "write", 1), ("a", "create", 40)];
    let ((head, packed), (_, rows)) = (store(&blocks, 64), seal(&blocks));
    assert_eq!((packed.rows.len(), packed.segments.len()), (0, 2));
    let mut check = Check::new(head, Vec::new(), i64::MIN);
    for (first, last, bytes) in packed.segments {
        let segment = Segment::decode(first, last, &bytes).unwrap();
        for at in (0..segment.len()).rev() {
            assert_eq!(segment.read(at, |entry| entry.hash()), rows[first as usize + at - 1].hash);
        }
        (0..segment.len()).try_for_each(|at| segment.read(at, |entry| check.entry::<Utf8>(&entry))).unwrap();
    }
    assert_eq!((check.finish(i64::MAX), check.entries), (Ok(()), 641));
}

/// Damages the stored bytes, or what they decompress to, with a seeded generator.
#[test]
fn no_damage_makes_the_decoder_panic_or_goes_unnoticed() {
    let (head, packed) = store(&[("a", "create", 20), ("b", "write", 3), ("a", "unlink", 10)], 1);
    let (first, last, seeded) = &packed.segments[0];
    let erased = Segment::decode(*first, *last, seeded).unwrap().rewritten(1, |seq| seq % 5 == 0)[0].encode();
    let mut state = 0x2545_f491_4f6c_dd1d_u64;
    let mut draw = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % bound
    };
    let erasure = [(99, "erase".into(), r#"{"seqs": [5, 10, 15, 20, 25, 30]}"#.into())];
    let rounds = std::env::var("AUDIT_TEST_FUZZ").map_or(3000, |rounds| rounds.parse().unwrap());
    let mut decoded = 0;
    for round in 0..rounds {
        let whole = if round % 2 == 0 { seeded } else { &erased };
        let frame = whole.windows(4).position(|it| it == [0x28, 0xb5, 0x2f, 0xfd]).unwrap();
        let is_inner = round % 3 > 0;
        let mut bytes = if is_inner { zstd::decode_all(&whole[frame..]).unwrap() } else { whole.clone() };
        for _ in 0..=draw(3) {
            let (at, byte) = (draw(bytes.len()), [0, 1, 2, 0x80, 0xff, draw(256) as u8][draw(6)]);
            match draw(8) {
                0 => bytes.insert(at, byte),
                1 => _ = bytes.remove(at),
                _ => bytes[at] = byte,
            }
        }
        if is_inner {
            bytes = [&whole[..frame], &zstd::bulk::compress(&bytes, 1).unwrap()].concat();
        }
        let Some(segment) = Segment::decode(*first, *last, &bytes) else { continue };
        decoded += 1;
        assert!(Summary::of(&segment).terms.is_sorted());
        assert_eq!(Filter::new(Filter::ALL).places(&segment).len(), 33);
        let mut check = Check::new(head.clone(), erasure.to_vec(), i64::MIN);
        let is_sound = (0..33).all(|at| segment.read(at, |entry| check.entry::<Utf8>(&entry).is_ok()));
        assert!(!is_sound || lines(&segment) == lines(&Segment::decode(*first, *last, whole).unwrap()), "{round}");
    }
    assert!(decoded > rounds / 10);
    assert!(Segment::decode(i64::MIN, i64::MAX, seeded).is_none());
}

#[test]
fn a_key_has_one_hash_however_it_is_spelled() {
    let groups: [&[&str]; 7] = [
        &["7", r#""7""#, "7.00", "0.7e1", "70E-1"],
        &["0", "-0", "0.000", "0e5"],
        &["-1.5", "-1.50", "-15e-1"],
        &["9.999999999999999e+22", "99999999999999990000000"],
        &[r#""a\u0008b""#, r#""a\bb""#],
        &[r#"{"b":"x","aa":1}"#, r#"{"aa": 1.0, "b": "x"}"#, r#"{"renamed":"x","aa":"1"}"#],
        &[r#"{"b":"x","aa":2}"#],
    ];
    let hashes = groups.map(|group| group.iter().map(|key| key_hash(key.as_bytes())).collect::<Vec<_>>());
    assert!(hashes.iter().all(|group| group.iter().all(|&hash| hash == group[0])), "{hashes:?}");
    assert_eq!(hashes.iter().map(|group| group[0]).collect::<std::collections::BTreeSet<_>>().len(), groups.len());
    assert_eq!(hashes[0][0], 7);
}
