//! Packs a statement's entries into blocks, so that one heap insert serves many rows.
//!
//! A scope is the part of one statement in which its AFTER triggers fire. Its block is stored before it ends, and only
//! ever in the subtransaction that it began in, so the block is rolled back exactly when the rows are. An entry that
//! comes outside any scope is stored at once.

use std::rc::Rc;

use audit_capture::order::{self, Position};
use audit_entry::json;
use audit_store::{Origin, now};
use pgrx::pg_sys::{CommandId, SubTransactionId};

use super::author::Writer;
use crate::lifecycle::restore;
use crate::pg::{LocalCell, LocalRefCell, Oid, Table, process, transaction, wal};
use crate::store::Tables;
use crate::store::pending::{Block, Order};
use crate::{permit, settings, shmem};

/// With its other columns, a block of this size still fits in a page.
const BLOCK_BYTES: usize = 7600;
/// The same for most blocks that the server compresses, which it does to any that is too large for a page.
const COMPRESSED_BLOCK_BYTES: usize = 3 * BLOCK_BYTES;
/// A shorter line saves too little WAL for the time that compressing it takes.
const LEAST_COMPRESSED_LINE: usize = 128;

/// Added to the `command` of a block that [`restore::is_provisional`].
const PROVISIONAL: i64 = 1 << 32;

/// What the entries of a block are about.
pub struct Subject {
    pub table_id: Option<i64>,
    pub model: Vec<u8>,
    pub action: Option<Vec<u8>>,
}

struct OpenBlock {
    subject: Rc<Subject>,
    writer: Rc<Writer>,
    position: Position,
    ts: i64,
    count: i64,
    entries: Vec<u8>,
    is_provisional: bool,
}

struct Scope {
    subtransaction: SubTransactionId,
    /// The role that runs the statement. From 18 on, a trigger runs as the one that queued it, which for a foreign
    /// key's cascade is the table's owner.
    role: Oid,
    /// The command id of a `COPY`.
    copy: Option<CommandId>,
    block: Option<OpenBlock>,
}

/// What this transaction has stored so far.
#[derive(Clone, Copy, Default)]
struct Progress {
    tx_ts: i64,
    statement: i64,
    command: u32,
    /// Whether it must end with an empty block: see [`order_by_commit`].
    is_ordered_by_commit: bool,
}

static SCOPES: LocalRefCell<Vec<Scope>> = LocalRefCell::new(Vec::new());
static PROGRESS: LocalCell<Progress> =
    LocalCell::new(Progress { tx_ts: 0, statement: 0, command: 0, is_ordered_by_commit: false });
pub static ORDER: LocalRefCell<order::Order> = LocalRefCell::new(order::Order::NEW);
/// Whether `audit.pending` compresses, as the last insert found it.
static COMPRESSES: LocalCell<bool> = LocalCell::new(false);
static SPARE: LocalCell<Vec<u8>> = LocalCell::new(Vec::new());

/// `copy` is the command id of a `COPY`, and `None` for any other statement.
#[inline]
pub fn open_scope(copy: Option<CommandId>) {
    let (subtransaction, role) = (transaction::subtransaction(), permit::caller());
    SCOPES.with_borrow_mut(|scopes| scopes.push(Scope { subtransaction, role, copy, block: None }));
}

/// The command id of the `COPY` whose triggers are firing.
pub fn copy_command() -> Option<CommandId> {
    SCOPES.with_borrow(|scopes| scopes.last()?.copy)
}

/// Whether an entry of this table has been made, and is not in `audit.pending` yet.
pub fn has_unstored(table_id: i64) -> bool {
    let is_its = |block: &OpenBlock| block.subject.table_id == Some(table_id);
    SCOPES.with_borrow(|scopes| scopes.iter().any(|scope| scope.block.as_ref().is_some_and(is_its)))
}

pub fn close_scope() {
    if let Some(block) = SCOPES.with_borrow_mut(Vec::pop).and_then(|scope| scope.block) {
        block.store();
    }
}

pub fn rolled_back_to(subtransaction: SubTransactionId) {
    SCOPES.with_borrow_mut(|scopes| scopes.retain(|scope| scope.subtransaction < subtransaction));
}

pub fn transaction_ended() {
    SCOPES.with_borrow_mut(Vec::clear);
    PROGRESS.take();
    ORDER.set(order::Order::NEW);
}

/// Orders this transaction by its commit, and not by its last entry, by storing an empty block just before it commits.
/// With a deferrable primary key, it may insert a key that another transaction deletes only later, yet commits first.
#[cold]
pub fn order_by_commit() {
    static IS_LISTENING: LocalCell<bool> = LocalCell::new(false);
    PROGRESS.set(Progress { is_ordered_by_commit: true, ..PROGRESS.get() });
    if !IS_LISTENING.get() {
        transaction::before_commit(|| {
            if let Some(tables) = PROGRESS.get().is_ordered_by_commit.then(Tables::find).flatten() {
                let Progress { tx_ts, command, .. } = PROGRESS.get();
                let block = Block { order: order(i64::MAX), ts: tx_ts, command: command.into(), ..Block::default() };
                shmem::mark_page(transaction::with_snapshot(|| block.insert(&Table::write(tables.pending))).block);
            }
        });
        IS_LISTENING.set(true);
    }
}

/// The order of a block that is stored now.
#[inline]
fn order(rank: i64) -> Order {
    let (origin, txid) = (process::system_identifier() as i64, transaction::id());
    Order { origin, txid, lsn: wal::position() as i64, rank, tx_ts: PROGRESS.get().tx_ts }
}

/// Adds an entry. `line` is as [`super::encode::Line`] builds it.
#[inline]
pub fn add(subject: &Rc<Subject>, position: Position, line: &[u8]) {
    let role = SCOPES.with_borrow(|scopes| scopes.last().map(|scope| scope.role)).unwrap_or_else(permit::caller);
    let (writer, subtransaction, now) = (Writer::of(role), transaction::subtransaction(), now());
    PROGRESS.set(Progress { tx_ts: PROGRESS.get().tx_ts.max(now), ..PROGRESS.get() });
    let is_provisional = restore::is_provisional();
    let fits = |block: &OpenBlock| {
        let is_same =
            Rc::ptr_eq(&block.subject, subject) && Rc::ptr_eq(&block.writer, &writer) && block.position == position;
        let compresses = line.len() >= LEAST_COMPRESSED_LINE && COMPRESSES.get();
        is_same && block.entries.len() + line.len() < if compresses { COMPRESSED_BLOCK_BYTES } else { BLOCK_BYTES }
    };
    let start = || {
        let (subject, writer) = (subject.clone(), writer.clone());
        let mut block =
            OpenBlock { subject, writer, position, ts: now, count: 0, entries: SPARE.take(), is_provisional };
        block.append(now, line);
        block
    };
    // The server is called only after the borrow has ended, since it may call back.
    let finished = SCOPES.with_borrow_mut(|scopes| match scopes.last_mut() {
        Some(scope) if scope.subtransaction == subtransaction => match &mut scope.block {
            Some(block) if fits(block) => {
                block.append(now, line);
                None
            }
            other => other.replace(start()),
        },
        _ => Some(start()),
    });
    if let Some(block) = finished {
        block.store();
    }
}

/// Runs `body` in a scope of its own.
pub fn in_scope<T>(body: impl FnOnce() -> T) -> T {
    open_scope(None);
    let result = body();
    close_scope();
    result
}

impl OpenBlock {
    #[inline]
    fn append(&mut self, now: i64, line: &[u8]) {
        if self.count > 0 {
            self.entries.push(b'\n');
        }
        json::integer(&mut self.entries, now - self.ts);
        self.entries.push(b'\t');
        self.entries.extend_from_slice(line);
        self.count += 1;
    }

    fn store(mut self) {
        if self.is_provisional && !restore::keeps_provisional() {
            return;
        }
        let mut progress = PROGRESS.get();
        if progress.statement == 0 || progress.command != self.position.command {
            progress = Progress { statement: progress.statement + 1, command: self.position.command, ..progress };
            PROGRESS.set(progress);
        }
        let settings = settings::common();
        let common = Origin {
            statement: progress.statement,
            table_id: self.subject.table_id,
            node: &settings.node,
            database: &self.writer.database,
            model: &self.subject.model,
            action: self.subject.action.as_deref(),
            author: self.writer.author.map(Vec::as_slice),
            context: self.writer.context.as_deref(),
            ..Origin::default()
        };
        let (order, command) = (order(self.position.rank), i64::from(self.position.command));
        let command = if self.is_provisional { command + PROVISIONAL } else { command };
        let block = Block { order, ts: self.ts, command, count: self.count, common, entries: &self.entries };
        let pending = Table::write(Tables::get().pending);
        let tid = block.insert(&pending);
        COMPRESSES.set(Block::is_compressed_in(&pending));
        // The first worker of a new trail reads every page.
        if !self.is_provisional {
            shmem::mark_page(tid.block);
        }
        if self.entries.capacity() <= 4 * COMPRESSED_BLOCK_BYTES {
            self.entries.clear();
            SPARE.set(self.entries);
        }
    }
}
