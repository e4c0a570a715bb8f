//! Connects the crate `audit-capture` to this process.

use crate::pg::{LocalCell, process, text};

pub type Out<'a> = audit_capture::Out<'a, Server>;
pub type Line = audit_capture::Line<Server>;

pub struct Server;

impl audit_capture::Server for Server {
    fn check_for_interrupts() {
        process::check_for_interrupts();
    }

    #[inline]
    fn escape_invalid(text: &[u8], write: impl FnMut(&[u8])) {
        text::escape_invalid(text, write);
    }

    #[inline]
    fn swap_spare(buffer: Vec<u8>) -> Vec<u8> {
        static SPARE: LocalCell<Vec<u8>> = LocalCell::new(Vec::new());
        SPARE.replace(buffer)
    }
}
