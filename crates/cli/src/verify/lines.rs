//! Splits text into lines in bounded memory, and strips byte-order marks, spaces and syslog headers from each.

use std::io::{self, Read};

const BOM: &[u8] = "\u{feff}".as_bytes();
const CHUNK: usize = 64 << 10;

pub struct Lines<R> {
    reader: R,
    limit: usize,
    buffer: Vec<u8>,
    /// `buffer[start..end]` is read and not yet handed out.
    start: usize,
    end: usize,
    after_cr: bool,
    /// The number of the line that was last handed out, or that could not be read.
    pub number: u64,
}

pub struct Text<'a> {
    pub number: u64,
    pub bytes: &'a [u8],
    /// False for a last line with no line end.
    pub ended: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(reader: R, limit: usize) -> Self {
        Self { reader, limit, buffer: Vec::new(), start: 0, end: 0, after_cr: false, number: 0 }
    }

    /// The next line, which LF, CRLF or CR ends. An entry holds neither byte.
    pub fn next(&mut self) -> io::Result<Option<Text<'_>>> {
        self.number += 1;
        let mut length = 0;
        let ended = loop {
            if self.start + length == self.end && !self.fill()? {
                break false;
            }
            if std::mem::take(&mut self.after_cr) && self.buffer[self.start] == b'\n' {
                self.start += 1;
            }
            let unseen = &self.buffer[self.start + length..self.end];
            let found = memchr::memchr2(b'\n', b'\r', unseen);
            length += found.unwrap_or(unseen.len());
            if length > self.limit {
                return Err(io::Error::other(format!("the line is longer than the limit of {} bytes", self.limit)));
            }
            if found.is_some() {
                self.after_cr = self.buffer[self.start + length] == b'\r';
                break true;
            }
        };
        let line = &self.buffer[self.start..][..length];
        self.start += length + usize::from(ended);
        Ok((ended || length > 0).then(|| Text { number: self.number, bytes: bare_entry(line, ended), ended }))
    }

    /// Reads more. False at the end of the input.
    fn fill(&mut self) -> io::Result<bool> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.buffer.len() < self.end + CHUNK {
            self.buffer.resize(self.end + CHUNK, 0);
        }
        loop {
            match self.reader.read(&mut self.buffer[self.end..][..CHUNK]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => return read.inspect(|count| self.end += count).map(|count| count > 0),
            }
        }
    }
}

fn bare_entry(mut line: &[u8], ended: bool) -> &[u8] {
    // A crash can leave zeros at a file's end, and DOS tools a Ctrl-Z.
    while let (false, [rest @ .., 0 | 0x1a]) = (ended, line) {
        line = rest;
    }
    // Joining files puts their byte-order marks at the start of any line.
    while let Some(rest) = line.strip_prefix(BOM) {
        line = rest;
    }
    let line = line.trim_ascii();
    match memchr::memchr(b'{', line) {
        Some(at) if at > 0 && is_syslog_header(&line[..at]) => &line[at..],
        _ => line,
    }
}

/// Whether the text starts like a syslog message (`<134>`, or `87 <134>` with its length) or like a line of a syslog
/// daemon's file (`2026-01-15T10:30:45` or `Jan 15 10:30:45`). Any other text before an entry is damage.
fn is_syslog_header(header: &[u8]) -> bool {
    let digits = |text: &[u8]| text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let fits = |shape: &[u8]| {
        let fit = |(&byte, &wanted): (&u8, &u8)| wanted == b'?' || byte == wanted;
        header.len() > shape.len() && header.iter().zip(shape).all(fit)
    };
    let priority = header[digits(header)..].trim_ascii_start().strip_prefix(b"<");
    priority.is_some_and(|rest| digits(rest) > 0 && rest.get(digits(rest)) == Some(&b'>'))
        || fits(b"????-??-??T??:??:??")
        || fits(b"??? ?? ??:??:?? ")
}
