//! Makes untrusted text safe for a terminal, where an escape sequence from a file or a server could redraw the report.

use std::io::Write;

/// Prints an error on standard error. With that closed, there is nobody left to tell.
pub fn complain(error: &anyhow::Error) {
    let _ = writeln!(std::io::stderr(), "audit-trail: {}", printable(&format!("{error:#}")));
}

/// `text` with each control or invisible character, such as an escape or a change of direction, spelled as `\u{1b}`.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        let invisible = matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
        if c.is_control() || invisible {
            out.extend(c.escape_unicode());
        } else {
            out.push(c);
        }
    }
    out
}

/// The printable start of a field, which may be of any length and need not be UTF-8.
pub fn excerpt(field: &[u8]) -> String {
    const LIMIT: usize = 100;
    let shown = printable(&String::from_utf8_lossy(&field[..field.len().min(LIMIT)]));
    if field.len() > LIMIT { shown + "..." } else { shown }
}
