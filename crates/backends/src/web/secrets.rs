//! The files that hold secrets. They are read for each request, so that a secret can be rotated.
//!
//! A destination that is switched off or replaced must not get the secret that was put there for its successor. So it
//! gets only what it has taken before: from memory, or after a restart if the file still has that fingerprint.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use audit_settings::fingerprint;

use crate::{Start, Stop, text};

const MAX_BYTES: usize = 64 * 1024;

pub struct Secrets {
    stop: Stop,
    /// What the last request had, and the last one that was taken.
    sent: BTreeMap<PathBuf, String>,
    taken: BTreeMap<PathBuf, String>,
    /// The fingerprints of `taken`, as an earlier courier left them.
    bookmark: String,
}

fn print_of((path, text): (&PathBuf, &String)) -> String {
    fingerprint(&path.to_string_lossy(), text)
}

/// A file's text, without the spaces and quotes round it. An error never quotes it.
pub fn read(path: &Path) -> Result<String, String> {
    let text = text::read(path, MAX_BYTES).map_err(|cause| cause.to_string())?;
    let text = text.trim();
    match ['"', '\''].iter().find_map(|&it| text.strip_prefix(it)?.strip_suffix(it)).unwrap_or(text).trim() {
        "" => Err("it is empty".into()),
        text if text.contains(char::REPLACEMENT_CHARACTER) => Err("it is not text in UTF-8 or UTF-16".into()),
        text => Ok(text.into()),
    }
}

impl Secrets {
    pub fn new(start: Start, stop: Stop) -> Self {
        let bookmark = if let Start::Bookmark(text) = start { text } else { String::new() };
        Self { stop, sent: BTreeMap::new(), taken: BTreeMap::new(), bookmark }
    }

    /// Reads the file that `setting` names, and has `parse` make sense of it.
    pub fn get<T>(&mut self, setting: &str, path: &Path, parse: fn(&str) -> Result<T, String>) -> Result<T, String> {
        let path = path.to_owned();
        // The file is read first, so that a destination which is replaced meanwhile is seen to be.
        let text = match (read(&path), self.stop.is_former(), self.taken.get(&path)) {
            (_, true, Some(known)) => Ok(known.clone()),
            (Ok(text), true, None) if !self.bookmark.contains(&print_of((&path, &text))) => {
                Err("it has a secret that this destination has never taken".into())
            }
            (text, ..) => text,
        };
        let value = text.and_then(|text| parse(self.sent.entry(path.clone()).insert_entry(text).get()));
        value.map_err(|cause| format!("could not use {setting} \"{}\": {cause}", path.display()))
    }

    /// Notes that the last request was taken. Returns what the next courier needs to know.
    pub fn note_taken(&mut self) -> Option<String> {
        self.taken.clone_from(&self.sent);
        Some(self.taken.iter().map(print_of).collect::<Vec<_>>().join(",")).filter(|text| !text.is_empty())
    }
}
