//! Reads one block of a heap, and tells of the rows in it that a snapshot cannot see yet.

use pgrx::pg_sys::{self, TransactionId};

use crate::pg::{Row, Snapshot, Table, Tid, bare, compat};

pub enum Found<'a, 'b> {
    Committed(&'a Row<'b>),
    /// A row of this top-level transaction, which had not ended when the snapshot was taken.
    InProgress(TransactionId),
}

impl Table {
    /// Visits the rows of a block that exists. Our own transaction's rows are passed over.
    pub fn scan_block(&self, block: u32, snapshot: &Snapshot, mut visit: impl FnMut(Found<'_, '_>)) {
        let (mut committed, mut running) = (Vec::new(), Vec::new());
        // SAFETY: the page is read under its lock. After that the pin keeps visible tuples where they are.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.heap(), block);
            pg_sys::heap_page_prune_opt(self.0, buffer);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let page = pg_sys::BufferGetPage(buffer);
            for offset in 1..=pg_sys::PageGetMaxOffsetNumber(page) {
                let item = &*(*page.cast::<pg_sys::PageHeaderData>()).pd_linp.as_ptr().add(usize::from(offset) - 1);
                if item.lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: item.lp_len(),
                    t_self: Tid { block, offset }.pointer(),
                    t_tableOid: (*self.0).rd_id,
                    t_data: page.add(item.lp_off() as usize).cast(),
                };
                let writer = compat::HeapTupleHeaderGetXmin(tuple.t_data);
                if pg_sys::HeapTupleSatisfiesVisibility(&raw mut tuple, snapshot.as_ptr(), buffer) {
                    if !bare::TransactionIdIsCurrentTransactionId(writer) {
                        committed.push(tuple);
                    }
                } else if !compat::HeapTupleHeaderXminInvalid(tuple.t_data)
                    && running.last() != Some(&writer)
                    && snapshot.is_running(writer)
                {
                    running.push(writer);
                }
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            for tuple in &mut committed {
                visit(Found::Committed(&Row::new(self.0, tuple)));
            }
            pg_sys::ReleaseBuffer(buffer);
            for writer in running {
                visit(Found::InProgress(pg_sys::SubTransGetTopmostTransaction(writer)));
            }
        }
    }
}
