//! Server functions that every audited write calls, declared without pgrx's wrapper.
//!
//! The wrapper sets up a `sigsetjmp` for each call, which takes longer than most of these do.

use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{
    BulkInsertStateData, CommandId, FullTransactionId, HeapTuple, HeapTupleHeader, Oid, Relation, SubTransactionId,
    TableAmRoutine, TransactionId, TupleTableSlot, XLogRecPtr,
};

// These never raise.
unsafe extern "C-unwind" {
    pub fn GetCurrentSubTransactionId() -> SubTransactionId;
    pub fn GetDatabaseEncoding() -> c_int;
    pub fn GetHeapamTableAmRoutine() -> *const TableAmRoutine;
    pub fn GetSystemIdentifier() -> u64;
    pub fn GetTopFullTransactionIdIfAny() -> FullTransactionId;
    pub fn GetUserId() -> Oid;
    pub fn GetXLogInsertRecPtr() -> XLogRecPtr;
    pub fn HeapTupleHeaderGetCmin(tuple: HeapTupleHeader) -> CommandId;
    pub fn pg_encoding_verifymbstr(encoding: c_int, text: *const c_char, length: c_int) -> c_int;
    /// For a slot of a heap, and no more columns than it has.
    pub fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, columns: c_int);
    pub fn TransactionIdIsCurrentTransactionId(transaction: TransactionId) -> bool;
}

// These may raise, so they are called inside `error::intact`.
unsafe extern "C-unwind" {
    pub fn GetCurrentCommandId(used: bool) -> CommandId;
    pub fn heap_freetuple(tuple: HeapTuple);
    pub fn heap_insert(
        table: Relation,
        tuple: HeapTuple,
        by: CommandId,
        options: c_int,
        bulk: *mut BulkInsertStateData,
    );
}
