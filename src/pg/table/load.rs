//! Adds many rows to an indexed table, as `COPY` does: a page of them in one WAL record, then their index entries.

use super::form::{Value, form_tuple};
use crate::pg::{Scratch, Table, compat, pg_sys};

const MAX_ROWS: usize = 128;
const MAX_BYTES: usize = 1 << 20;

/// Rows are stored by [`Loader::finish`] at the latest. No constraint is checked but unique indexes.
pub struct Loader {
    table: Table,
    state: *mut pg_sys::EState,
    target: *mut pg_sys::ResultRelInfo,
    slots: Vec<*mut pg_sys::TupleTableSlot>,
    rows: usize,
    bytes: usize,
}

impl Loader {
    pub fn new(table: Table) -> Self {
        // SAFETY: this is the set-up that the executor does for a target table.
        let (state, target) = unsafe {
            let target = pg_sys::palloc0(size_of::<pg_sys::ResultRelInfo>()).cast();
            pg_sys::InitResultRelInfo(target, table.heap(), 0, std::ptr::null_mut(), 0);
            pg_sys::ExecOpenIndices(target, false);
            (pg_sys::CreateExecutorState(), target)
        };
        Self { table, state, target, slots: Vec::new(), rows: 0, bytes: 0 }
    }

    pub fn push(&mut self, values: &[Value]) {
        if self.rows == MAX_ROWS || self.bytes >= MAX_BYTES {
            self.store();
        }
        // SAFETY: the slot and the tuple are made for this table's descriptor, and the slot takes the tuple over.
        unsafe {
            let descriptor = (*self.table.0).rd_att;
            if self.rows == self.slots.len() {
                self.slots.push(pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsHeapTuple));
            }
            let tuple = form_tuple(descriptor, values);
            self.bytes += (*tuple).t_len as usize;
            pg_sys::ExecStoreHeapTuple(tuple, self.slots[self.rows], true);
        }
        self.rows += 1;
    }

    fn store(&mut self) {
        let _scratch = Scratch::enter();
        // SAFETY: the first `rows` slots hold tuples. What the indexes keep between calls is in the executor state's
        // own memory, or in the context where they were opened.
        unsafe {
            let (slots, command) = (self.slots.as_mut_ptr(), pg_sys::GetCurrentCommandId(true));
            pg_sys::heap_multi_insert(self.table.0, slots, self.rows as i32, command, 0, std::ptr::null_mut());
            for &slot in &self.slots[..self.rows] {
                compat::insert_index_tuples(self.target, slot, self.state);
                pg_sys::ExecClearTuple(slot);
            }
            if let Some(expressions) = (*self.state).es_per_tuple_exprcontext.as_ref() {
                pg_sys::MemoryContextReset(expressions.ecxt_per_tuple_memory);
            }
        }
        (self.rows, self.bytes) = (0, 0);
    }

    pub fn finish(mut self) {
        self.store();
        // SAFETY: each was made above, and is used no further.
        unsafe {
            self.slots.iter().for_each(|&slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            pg_sys::ExecCloseIndices(self.target);
            pg_sys::FreeExecutorState(self.state);
        }
    }
}
