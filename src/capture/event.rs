//! Entries that no row trigger makes.

use std::rc::Rc;

use audit_capture::order::Position;

use super::batch::{self, Subject, in_scope};
use super::encode::Line;
use crate::pg::transaction;
use crate::settings;

/// Text is in the database's encoding, and JSON is compact.
#[derive(Clone, Copy, Default)]
pub struct Event<'a> {
    pub model: &'a [u8],
    pub method: Option<&'a [u8]>,
    pub action: Option<&'a [u8]>,
    pub table_id: Option<i64>,
    pub res_id: Option<&'a [u8]>,
    pub old_values: Option<&'a [u8]>,
    pub new_values: Option<&'a [u8]>,
    pub extra_data: Option<&'a [u8]>,
}

impl Event<'_> {
    pub(super) fn line(&self) -> Line {
        // The extension's own entries are read by the code that verifies and rebuilds, so they are always whole.
        let is_own = self.model == b"audit"
            || self.model.starts_with(b"audit.")
            || matches!(self.method, Some(b"ddl" | b"truncate"));
        let limit = if is_own { usize::MAX } else { settings::common().max_entry_bytes };
        let mut line = Line::new(self.method.unwrap_or_default(), limit);
        line.next_field().extend_from_slice(self.res_id.unwrap_or_default());
        line.next_field();
        for object in [self.old_values, self.new_values] {
            line.next_field();
            object.into_iter().for_each(|object| line.object(object));
        }
        line.next_field();
        line.value(|out| out.json(self.extra_data.unwrap_or_default()));
        line
    }

    /// Writes it with the subject's model, action and `table_id`. Within a scope, those of one subject share blocks.
    pub fn emit_about(&self, subject: &Rc<Subject>) {
        batch::add(subject, Position::at(transaction::command()), &self.line().text);
    }
}

/// Writes an entry in the current writer's name.
pub fn emit(event: Event) {
    let subject = Subject { table_id: event.table_id, model: event.model.into(), action: event.action.map(Into::into) };
    in_scope(|| event.emit_about(&Rc::new(subject)));
}
