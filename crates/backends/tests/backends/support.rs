//! Chains of real lines, and a courier that a test can wait on.

use std::ops::RangeInclusive;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use audit_backends::{Batch, Config, Courier, Pace, Report, Start};
use audit_entry::{Body, Entry, GENESIS, Line, Values};

pub const PATIENCE: Duration = Duration::from_secs(60);

/// The lines with `seq` 1, 2, 3 …
pub struct Trail(Vec<String>);

impl Trail {
    pub fn new(chain: &str, count: i64) -> Self {
        Self::with(chain, count, |_, _| {})
    }

    /// `edit` may change each entry before it is sealed.
    pub fn with<'a>(chain: &'a str, count: i64, edit: impl Fn(i64, &mut Entry<'a>)) -> Self {
        let mut prev = GENESIS;
        let line = |seq| {
            let mut entry = Entry {
                seq,
                ts: 1_700_000_000_000_000 + seq,
                node: "north",
                database: "registry",
                txid: 900 + seq,
                statement: 1,
                tx_ts: 1_700_000_000_000_000 + seq,
                table_id: Some(1),
                model: "public.person",
                method: Some("create"),
                action: None,
                user_id: None,
                user_login: None,
                db_user: None,
                db_role: None,
                client_addr: None,
                application: None,
                chain,
                prev,
                body: body("1", r#"{"name":"Zoë"}"#),
            };
            edit(seq, &mut entry);
            let mut text = Vec::new();
            prev = entry.seal(&mut text);
            text.clear();
            entry.write_line(&prev, &mut text);
            String::from_utf8(text).unwrap()
        };
        Self((1..=count).map(line).collect())
    }

    pub fn line(&self, seq: i64) -> &str {
        &self.0[seq as usize - 1]
    }

    /// As a file holds them.
    pub fn text(&self, seqs: RangeInclusive<i64>) -> String {
        seqs.flat_map(|seq| [self.line(seq), "\n"]).collect()
    }

    pub fn batch(&self, seqs: RangeInclusive<i64>) -> Batch {
        let mut batch = Batch::default();
        for seq in seqs {
            let line = self.line(seq);
            batch.push(seq, checked(line).hash, |out| out.extend(line.as_bytes()));
        }
        batch
    }
}

pub fn body<'a>(res_id: &'a str, new_values: &'a str) -> Body<'a> {
    Body::Whole([7; 16], Values { res_id: Some(res_id), new_values: Some(new_values), ..Values::default() })
}

/// A JSON string of about this size.
pub fn filler(bytes: usize) -> String {
    format!("\"{}\"", "x".repeat(bytes))
}

/// The line, which must match its own hash and digests.
pub fn checked(text: &str) -> Line<'_> {
    let line = Line::parse(text.as_bytes()).unwrap();
    assert_eq!(line.check(), Ok(()));
    line
}

pub fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// One life of a worker. Dropping it without using its bookmark is a crash before the cursor is stored.
pub struct Run {
    pub courier: Courier,
    woken: Receiver<()>,
    pub withheld: Vec<i64>,
    pub errors: Vec<String>,
    pub bookmark: Option<String>,
}

impl Run {
    pub fn new(config: Config, start: Start) -> Self {
        let (wake, woken) = channel();
        let courier = config.start(start, Pace::default(), move || wake.send(()).unwrap_or_default()).unwrap();
        Self { courier, woken, withheld: Vec::new(), errors: Vec::new(), bookmark: None }
    }

    pub fn report(&self) -> Report {
        self.woken.recv_timeout(PATIENCE).expect("the courier should report");
        self.courier.poll().unwrap()
    }

    /// Sends a batch whose first attempt must fail, and returns the error after its `seq`, and the wait.
    pub fn fails(&self, batch: Batch) -> (String, Duration) {
        self.courier.send(batch);
        loop {
            match self.report() {
                Report::Failed { error, retry_in, .. } => return (error.split_once(": ").unwrap().1.into(), retry_in),
                Report::Health(_) => {}
                delivered => panic!("expected a failure, got {delivered:?}"),
            }
        }
    }

    pub fn deliver(&mut self, batch: Batch) -> &mut Self {
        let last = batch.last_seq().unwrap();
        self.courier.send(batch);
        self.finish(last)
    }

    /// Retries at once until `last` has arrived.
    pub fn finish(&mut self, last: i64) -> &mut Self {
        loop {
            match self.report() {
                Report::Delivered { through_seq, withheld, bookmark, .. } => {
                    self.withheld.extend(withheld);
                    self.bookmark = bookmark;
                    if through_seq == last {
                        return self;
                    }
                }
                Report::Failed { error, .. } => {
                    assert!(self.errors.len() < 5000, "it keeps failing: {error}");
                    self.errors.push(error);
                    self.courier.retry_now();
                }
                Report::Health(_) => {}
            }
        }
    }

    /// How the next run starts if this one's cursor is stored now.
    pub fn stored(&self) -> Start {
        Start::Bookmark(self.bookmark.clone().unwrap())
    }
}
