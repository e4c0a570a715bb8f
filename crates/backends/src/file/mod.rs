//! The JSONL file: each entry exactly once.
//!
//! Several processes may share the path, so every change happens under a lock on the live file. The cursor is stored
//! after the lines are, so a crash leaves lines past it; [`resume`] finds those, and they are not written again.

mod live;
mod resume;
mod rotate;

use std::borrow::Cow;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use audit_settings::Weight::{Address, Pinned};
use audit_settings::value::{DAYS, not_a_folder, path};
use audit_settings::{Definition, Kind, Settings, define};
use chrono::{NaiveDate, Utc};

use self::live::{LiveFile, failed};
use self::resume::{Bookmark, Search, Written};
use crate::{Assurance, Failure, Health, Lines, Receipt, Start, Stop, Transport};

#[derive(Clone, Debug, PartialEq)]
pub struct FileConfig {
    pub path: PathBuf,
    /// How many finished days to keep, or 0 for all.
    pub keep_days: u32,
    pub rotates: bool,
}

pub struct FileBackend {
    config: FileConfig,
    stop: Stop,
    /// Where a search starts: no line that is still to be delivered stands before it.
    bookmark: Bookmark,
    /// The lines past the bookmark, or `None` if the files must be read to know them.
    written: Option<Written>,
    /// The inode of the live file whose directory entry has been synced.
    synced_inode: Option<u64>,
    pruned_on: Option<NaiveDate>,
    /// Why the live file could not be rotated. Once it is written to, only this tells that it is overdue.
    unrotated: Option<String>,
    warnings: Vec<String>,
}

/// It follows the bookmark of a file that could not be rotated.
const OVERDUE: &str = ":overdue";

impl FileBackend {
    /// Today's file, locked, and ending in a whole line.
    fn open(&mut self) -> Result<LiveFile, String> {
        loop {
            let mut live = LiveFile::lock(&self.config.path, &self.stop)?;
            live.repair().map_err(failed("repair the last line of", &live.path))?;
            let is_overdue = self.unrotated.take().is_some() && live.len > 0;
            let day = rotate::finished_day(&live.found).or(is_overdue.then(|| Utc::now().date_naive()));
            let Some(day) = day.filter(|_| self.config.rotates) else { return Ok(live) };
            if let Err(error) = rotate::rename(&live, day) {
                self.unrotated =
                    Some(format!("{error}; it is appended to meanwhile, and file_rotate turns rotation off"));
                return Ok(live);
            }
            (self.synced_inode, self.pruned_on) = (None, None);
        }
    }

    fn prune(&mut self) {
        let today = Utc::now().date_naive();
        if self.config.keep_days > 0 && self.pruned_on.replace(today) != Some(today) {
            let path = self.config.path.canonicalize().unwrap_or_else(|_| self.config.path.clone());
            rotate::prune(&path, today, self.config.keep_days);
        }
    }

    fn append(&mut self, lines: Lines<'_>) -> Result<(), String> {
        let mut live = self.open()?;
        if self.written.is_none() {
            let (path, bookmark, stop) = (live.path.clone(), self.bookmark.clone(), self.stop.clone());
            drop(live);
            let search = Search::begin(&path, &bookmark, lines, &stop)?;
            live = self.open()?;
            let (written, warnings) = search.finish(&live.path)?;
            (self.written, self.warnings) = (Some(written), warnings);
        }
        if live.len == 0 || self.synced_inode != Some(live.found.ino()) {
            live::sync_folder_of(&live.path)?;
            self.synced_inode = Some(live.found.ino());
        }
        // `self.written` is put back only while it is accurate. If a failure leaves lines behind, the retry searches.
        let mut written = self.written.take().unwrap_or_default();
        let present = written.hashes_of(&live.path, lines, &self.stop)?;
        let text: Cow<'_, [u8]> = if present.is_empty() {
            lines.text().into()
        } else {
            let missing = lines.items.iter().filter(|item| !present.contains(&item.hash));
            missing.flat_map(|item| [lines.line(item), b"\n"]).collect::<Vec<_>>().concat().into()
        };
        if let Err(cause) = self.stop.check().and_then(|()| live.append(&text)) {
            self.written = live.undo().is_ok().then_some(written);
            return Err(failed("write", &live.path)(cause));
        }
        written.forget_through(lines.last().seq);
        if written.is_empty() {
            self.bookmark = Bookmark::at_end(&live.file, live.len).map_err(failed("read", &live.path))?;
        }
        self.written = Some(written);
        Ok(())
    }
}

impl Transport for FileBackend {
    const SWITCH: Definition = define("backend_file", "off", Kind::Flag, "Delivers entries to a file.");
    const SETTINGS: &[Definition] = &[
        define("file_path", "/var/log/openspp/audit.jsonl", Kind::Text(path), "The file that entries go to.")
            .is(Address)
            .tried_by(not_a_folder),
        define("file_rotate", "on", Kind::Flag, "Gives each day its own file.").is(Pinned),
        define("file_keep_days", "0", DAYS, "Days to keep rotated files; 0 keeps all.").is(Pinned),
    ];
    const ASSURANCE: Assurance = Assurance::Whole;
    /// The search after a crash may have gigabytes to read.
    const PATIENCE: Duration = Duration::from_secs(60);
    type Config = FileConfig;

    fn configure(settings: &Settings) -> Result<FileConfig, String> {
        Ok(FileConfig {
            path: settings.get("file_path").into(),
            keep_days: settings.number("file_keep_days") as u32,
            rotates: settings.flag("file_rotate"),
        })
    }

    fn new(config: FileConfig, start: Start, stop: Stop) -> Self {
        let unrotated = matches!(&start, Start::Bookmark(text) if text.ends_with(OVERDUE)).then(String::new);
        let (bookmark, written) = match start {
            Start::New => (Bookmark::default(), None),
            Start::Bookmark(text) => (Bookmark::parse(&text).unwrap_or_default(), None),
            Start::Again => (Bookmark::default(), Some(Written::default())),
        };
        Self { config, stop, bookmark, written, synced_inode: None, pruned_on: None, unrotated, warnings: Vec::new() }
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        let outcome = self.append(lines);
        // Also after a failure, since old files may be what fills the disk.
        self.prune();
        outcome?;
        let bookmark = Some(format!("{}{}", self.bookmark, self.unrotated.as_ref().map_or("", |_| OVERDUE)));
        Ok(Receipt {
            count: lines.items.len(),
            withheld: Vec::new(),
            bookmark,
            warnings: std::mem::take(&mut self.warnings),
        })
    }

    fn tend(&mut self) -> Result<(), Failure> {
        let is_due = |found| rotate::finished_day(&found).is_some() || self.unrotated.is_some();
        if self.config.rotates && self.config.path.metadata().is_ok_and(is_due) {
            self.open()?;
        }
        self.prune();
        Ok(())
    }

    fn health(&self) -> Health {
        Health { trouble: self.unrotated.clone().filter(|error| !error.is_empty()), doubtful_from: None }
    }
}
