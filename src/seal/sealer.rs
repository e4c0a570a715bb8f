//! One round of sealing. After an error a [`Sealer`] is out of step with the tables, and must be dropped.

use std::collections::BTreeSet;

use audit_backends::Backend;
use audit_entry::json;
use audit_settings::Settings;
use audit_store::{Change, Head, Origin};
use audit_worker::dirty_pages::{Handover, Revisits};

use super::events::{self, Chain};
use super::gather::{SETTING_MODEL, gather};
use crate::fault;
use crate::pg::{Snapshot, Table, Tid, error, process, transaction};
use crate::rules::Rule;
use crate::store::pending::Block;
use crate::store::sealed::Appender;
use crate::store::{Tables, head};

const RULE_MODEL: &[u8] = b"audit.rule";
pub const REPLAY: &str = "replay";

/// A backlog is sealed in pieces of about this many entries, so that delivery can begin. A piece never splits a
/// transaction.
const PIECE: i64 = 100_000;

/// `NOTIFY` names at most this many of a piece's chatter entries, and then its last one.
const MAX_ANNOUNCED: usize = 1000;

/// The `extra_data` of a `replay` entry. Sealing it is what moves the cursor, so no cursor moves unrecorded.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Replay {
    pub backend: String,
    pub from_seq: i64,
}

#[derive(Default)]
pub struct Sealed {
    pub head: Head,
    /// Whether committed entries were left for another round.
    pub has_more: bool,
    /// Whether one of the entries that were left records a change of a setting.
    pub has_more_settings: bool,
    /// Whether `backend_db` was switched along the way.
    pub changed_keeping: bool,
    /// The last entry of the last transaction that changed a setting.
    pub settings_changed_at: Option<i64>,
    pub replays: Vec<(&'static Backend, i64)>,
    pub chatter: Vec<i64>,
}

#[derive(Default)]
pub struct Sealer {
    revisits: Revisits,
    head_tid: Option<Tid>,
    /// The tables whose rules post to the chatter.
    chatter_ids: Option<BTreeSet<i64>>,
}

/// The transaction whose entries are being sealed.
#[derive(Clone, Copy, Default)]
struct Current {
    identity: (i64, i64),
    tx_ts: i64,
    command: i64,
    statement: i64,
    /// The value that the transaction gives `backend_db`, if it sets that.
    keeping: Option<bool>,
    changes_settings: bool,
}

fn chatter_tables(tables: &Tables, snapshot: &Snapshot) -> BTreeSet<i64> {
    let mut found = BTreeSet::new();
    Table::read(tables.rule).scan(Some(snapshot), |row| {
        found.extend(Rule::of(row).filter(|rule| rule.options.is_on("post_to_chatter")).map(|rule| rule.table_id));
    });
    found
}

impl Sealer {
    pub fn take_over((revisits, (block, offset)): Handover) -> Self {
        Self { revisits, head_tid: Some(Tid { block, offset }), chatter_ids: None }
    }

    pub fn hand_over(self) -> Option<Handover> {
        self.head_tid.map(|tid| (self.revisits, (tid.block, tid.offset)))
    }

    /// Gives `append` the end of the chain, and stores what it adds.
    pub fn with_chain<T>(&mut self, tables: &Tables, append: impl FnOnce(&mut Chain) -> T) -> (T, Head) {
        let Some((head, tid)) = head::locate(tables, &Snapshot::latest(), self.head_tid) else {
            error!(ERRCODE_DATA_CORRUPTED, "table \"audit.head\" is empty, so nothing can be sealed")
                .hint("If a restore was cut short, restore again into an empty database.")
                .raise();
        };
        let mut chain = Chain::new(head, Appender::new(tables));
        let (result, (head, appender)) = (append(&mut chain), chain.close());
        self.head_tid = Some(if appender.finish() { head::store(tables, Some(tid), &head) } else { tid });
        transaction::next_command();
        (result, head)
    }

    /// Seals what `snapshot` sees. `marks`, the dirty pages, must have been taken after the snapshot was.
    pub fn seal(&mut self, tables: &Tables, settings: &Settings, snapshot: &Snapshot, marks: Option<&[u32]>) -> Sealed {
        let pending = Table::write(tables.pending);
        let (blocks, total) = gather(&mut self.revisits, &pending, snapshot, marks);
        let mut chatter_ids = self.chatter_ids.take().unwrap_or_else(|| chatter_tables(tables, snapshot));
        let (mut sealed, mut left) = (Sealed::default(), Vec::new());
        let ((), head) = self.with_chain(tables, |chain| {
            // Each round reads the whole backlog again, so a long one must not take many rounds.
            let piece = fault::size("AUDIT_FAULT_PIECE", PIECE).max(total / 8);
            let (last_seq, mut current) = (chain.head().seq + piece, None::<Current>);
            blocks.drain(|place| {
                process::check_for_interrupts();
                if current.is_none_or(|it| it.identity != place.transaction) {
                    end(chain, current.take(), settings, &mut sealed);
                    sealed.has_more |= chain.head().seq >= last_seq;
                }
                if sealed.has_more {
                    sealed.has_more_settings |= place.is_setting;
                    return left.push(place.tid.block);
                }
                let (identity, tx_ts) = (place.transaction, place.tx_ts.max(chain.head().tx_ts));
                let current = current.get_or_insert(Current { identity, tx_ts, command: -1, ..Current::default() });
                pending.fetch(place.tid, snapshot, |row| {
                    let block = Block::of(row);
                    if block.common.model == RULE_MODEL {
                        chatter_ids = chatter_tables(tables, snapshot);
                    }
                    let first = chain.head().seq + 1;
                    append(chain, &block, current, settings, &mut sealed);
                    if block.common.table_id.is_some_and(|id| chatter_ids.contains(&id)) && is_chatter(&block) {
                        announce(&mut sealed.chatter, first..=chain.head().seq);
                    }
                });
                pending.delete(place.tid);
            });
            end(chain, current, settings, &mut sealed);
        });
        self.revisits.left = left;
        self.chatter_ids = Some(chatter_ids);
        Sealed { head, ..sealed }
    }
}

/// Acts on what a transaction has done to the settings, once all its entries are appended.
fn end(chain: &mut Chain, current: Option<Current>, settings: &Settings, sealed: &mut Sealed) {
    let Some(Current { identity, tx_ts, statement, keeping, changes_settings: true, .. }) = current else { return };
    if let Some(kept) = keeping {
        events::mark_backend_db(chain, settings, kept, Some((identity.1, tx_ts, statement + 1)));
    }
    sealed.settings_changed_at = Some(chain.head().seq);
}

fn is_chatter(block: &Block) -> bool {
    let is_change = |method: &[u8]| matches!(method, b"create" | b"write" | b"unlink");
    let has_record = Change::parse_all(block.entries)
        .next()
        .is_some_and(|it| it.res_id.is_some() && it.method.is_none_or(is_change));
    has_record && block.common.model != RULE_MODEL && block.common.model != audit_entry::event::MODEL.as_bytes()
}

fn announce(chatter: &mut Vec<i64>, seqs: std::ops::RangeInclusive<i64>) {
    let last = *seqs.end();
    chatter.truncate(MAX_ANNOUNCED);
    chatter.extend(seqs.take(MAX_ANNOUNCED - chatter.len()));
    chatter.extend(Some(last).filter(|last| chatter.last() != Some(last)));
}

/// Appends a block's entries, and notes those that the sealer itself must act on.
fn append(chain: &mut Chain, block: &Block, current: &mut Current, settings: &Settings, sealed: &mut Sealed) {
    if block.count == 0 {
        return;
    }
    if block.command != current.command {
        (current.command, current.statement) = (block.command, current.statement + 1);
    }
    let origin = Origin { txid: block.order.txid, tx_ts: current.tx_ts, statement: current.statement, ..block.common };
    chain.append(origin, block.ts, Change::parse_all(block.entries));
    current.changes_settings |= block.common.model == SETTING_MODEL;
    if origin.is_event(REPLAY) {
        let replays = Change::parse_all(block.entries)
            .filter_map(|change| serde_json::from_slice::<Replay>(change.extra_data?).ok());
        sealed.replays.extend(replays.filter_map(|replay| Some((Backend::find(&replay.backend)?, replay.from_seq))));
    } else if block.common.model == SETTING_MODEL && !settings.source("backend_db").is_higher() {
        for change in Change::parse_all(block.entries).filter(|change| change.res_id == Some(b"\"backend_db\"")) {
            sealed.changed_keeping = true;
            current.keeping =
                Some(json::members(change.new_values.unwrap_or_default()).all(|(_, value)| value != b"\"off\""));
        }
    }
}
