//! Writes trails as a server does, and stands in for a database.

use anyhow::Result;
use audit_entry::checkpoint::{SigningKey, Statement};
use audit_entry::{Body, Entry, GENESIS, Line, Values, Withheld, event, hex, time};
use audit_trail::verify::{Head, Input, Kind, Options, Report, Status, Store, verify};
use sha2::{Digest, Sha256};

pub fn key(seed: u8) -> SigningKey {
    SigningKey::from_bytes(&[seed; 32])
}

/// One branch of a chain. A clone is a copy of the database.
#[derive(Clone)]
pub struct Writer {
    pub chain: String,
    pub node: &'static str,
    pub lines: Vec<String>,
}

impl Writer {
    pub fn new(chain: &str) -> Self {
        Self { chain: chain.into(), node: "db1", lines: Vec::new() }
    }

    /// A chain of this many row changes.
    pub fn with_rows(count: usize) -> Self {
        let mut writer = Self::new("c1");
        writer.rows(count);
        writer
    }

    /// The database as it was after entry `seq`, on another node.
    pub fn copy(&self, seq: usize) -> Self {
        Self { node: "db2", lines: self.lines[..seq].to_vec(), ..self.clone() }
    }

    fn next(&self) -> Entry<'_> {
        let seq = self.lines.len() as i64 + 1;
        let ts = 1_768_473_045_000_000 + seq * 1001;
        Entry {
            seq,
            ts,
            node: self.node,
            database: "shop",
            txid: 700 + seq,
            statement: 1,
            tx_ts: ts,
            table_id: None,
            model: event::MODEL,
            method: None,
            action: None,
            user_id: None,
            user_login: None,
            db_user: None,
            db_role: None,
            client_addr: None,
            application: None,
            chain: &self.chain,
            prev: self.lines.last().map_or(GENESIS, |line| parse(line).hash),
            body: Body::Whole(audit_entry::IDLE_SALT, Values::default()),
        }
    }

    pub fn rows(&mut self, count: usize) -> &mut Self {
        for _ in 0..count {
            let id = self.lines.len().to_string();
            let new_values = format!(r#"{{"name":"Zoë \"{id}\"","price":12.50,"tags":["a",null]}}"#);
            let values = Values {
                res_id: Some(&id),
                old_res_id: self.lines.len().is_multiple_of(5).then_some("\"old\""),
                context: Some(r#"{"request":"r1"}"#),
                old_values: Some(r#"{"name":"Ann"}"#),
                new_values: Some(&new_values),
                extra_data: None,
            };
            let line = sealed(&Entry {
                table_id: Some(3),
                model: "public.person",
                method: Some("write"),
                user_id: Some("42"),
                user_login: Some("ann"),
                db_user: Some("app"),
                db_role: Some("clerk"),
                client_addr: Some("127.0.0.1"),
                application: Some("psql"),
                body: Body::Whole([id.len() as u8; 16], values),
                ..self.next()
            });
            self.lines.push(line);
        }
        self
    }

    pub fn event(&mut self, action: &str, extra_data: &str) -> &mut Self {
        let body = Body::Whole([9; 16], Values { extra_data: Some(extra_data), ..Values::default() });
        let line = sealed(&Entry { action: Some(action), body, ..self.next() });
        self.lines.push(line);
        self
    }

    pub fn resume(&mut self) -> &mut Self {
        self.event(event::RESUMED, "{}")
    }

    pub fn checkpoint(&mut self, key: &SigningKey) -> &mut Self {
        let Entry { seq, prev, ts, .. } = self.next();
        let ts = time::to_string(ts);
        let signed = Statement { chain: self.chain.as_bytes(), seq, prev: &prev, ts: ts.as_bytes() }.sign(key);
        self.event(event::CHECKPOINT, &serde_json::to_string(&signed).unwrap())
    }

    pub fn withhold(&mut self, seq: usize, why: Withheld) -> &mut Self {
        self.lines[seq - 1] = String::from_utf8(parse(&self.lines[seq - 1]).withhold(why, true)).unwrap();
        self
    }

    pub fn text(&self) -> String {
        text(&self.lines)
    }

    pub fn database(&self) -> Database {
        let last = parse(self.lines.last().unwrap());
        Database {
            head: Some((self.chain.clone(), last.seq, last.hash)),
            lines: (1..).zip(self.lines.clone()).collect(),
            delivered: Some(last.seq),
            ..Database::default()
        }
    }
}

fn sealed(entry: &Entry<'_>) -> String {
    let mut line = Vec::new();
    entry.write_line(&entry.seal(&mut Vec::new()), &mut line);
    String::from_utf8(line).unwrap()
}

pub fn parse(line: &str) -> Line<'_> {
    Line::parse(line.as_bytes()).unwrap()
}

/// The line with the hash that fits its head, as a forger would leave it.
pub fn rehash(line: &str) -> String {
    let (head, rest) = line.split_once(",\"hash\":\"").unwrap();
    format!("{head},\"hash\":\"{}{}", hex(&Sha256::digest(head)), &rest[64..])
}

pub fn text(lines: &[String]) -> String {
    lines.iter().flat_map(|line| [line, "\n"]).collect()
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[derive(Default)]
pub struct Database {
    pub head: Option<(String, i64, [u8; 32])>,
    pub lines: Vec<(i64, String)>,
    pub delivered: Option<i64>,
    pub standby: bool,
    pub unsealed: Vec<(String, String)>,
}

impl Store for Database {
    fn delivered(&mut self) -> Result<Option<i64>> {
        Ok(self.delivered)
    }

    fn head(&mut self) -> Result<Option<Head>> {
        Ok(self.head.clone().map(|(chain, seq, hash)| Head { chain, seq, hash }))
    }

    fn identity(&mut self) -> Result<(String, bool)> {
        Ok(("shop".into(), self.standby))
    }

    fn lines(&mut self, from: i64, to: i64) -> Result<Vec<(i64, Vec<u8>)>> {
        let within = self.lines.iter().filter(|(seq, _)| (from..=to).contains(seq));
        Ok(within.take(7).map(|(seq, line)| (*seq, line.clone().into())).collect())
    }

    fn unsealed(&mut self) -> Result<Vec<(String, String)>> {
        Ok(self.unsealed.clone())
    }
}

/// Verifies files named `f1`, `f2` and so on.
pub fn check_with(files: &[impl AsRef<[u8]>], database: Option<&mut Database>, options: &Options) -> Report {
    let names: Vec<_> = (1..=files.len()).map(|number| format!("f{number}")).collect();
    let inputs: Vec<_> = names.iter().zip(files).map(|(name, file)| Input::Bytes(name, file.as_ref())).collect();
    verify(&inputs, database.map(|database| database as &mut dyn Store), options)
}

pub fn check(files: &[impl AsRef<[u8]>]) -> Report {
    check_with(files, None, &Options::default())
}

pub fn trusting(keys: &[&SigningKey]) -> Options {
    Options { keys: keys.iter().map(|key| key.verifying_key()).collect(), ..Options::default() }
}

#[track_caller]
pub fn assert_whole(report: &Report, entries: u64) {
    assert_eq!((report.status, report.entries), (Status::Whole, entries), "{report}");
}

/// Asserts the kind and `seq` of every problem.
#[track_caller]
pub fn assert_problems(report: &Report, expected: &[(Kind, i64)]) {
    let found: Vec<_> = report.problems.iter().map(|problem| (problem.kind, problem.seq.unwrap_or(0))).collect();
    assert_eq!(found, expected, "{report}");
}
