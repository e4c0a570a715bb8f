//! Finds the lines that an earlier run wrote after its last stored cursor.
//!
//! A line counts as written only if its hash is in a file, so a line with the same `seq` from another database or
//! branch is never taken for it. A bookmark only shortens the search: if it is in doubt, more is read.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use audit_entry::{Hash, Line, hex, unhex};
use sha2::{Digest, Sha256};

use super::live::failed;
use super::rotate;
use crate::{Lines, Stop};

/// The search remembers one [`Extent`] for about this many bytes, not each line, so its memory stays small.
const EXTENT_BYTES: u64 = 1 << 20;

/// How far a file's mtime may lag behind the clock that stamped the entries.
const CLOCK_SLACK_SECONDS: i64 = 24 * 3600;

/// A place in a file. The default means that every file is searched from its start.
#[derive(Clone, Debug, Default)]
pub(super) struct Bookmark {
    inode: u64,
    offset: u64,
    /// The file's mtime when the bookmark was made. A file with an older one holds nothing past the bookmark.
    mtime: i64,
    /// A digest of the bytes before the place, since inodes are reused and files are truncated.
    checksum: [u8; 8],
}

impl Bookmark {
    pub fn at_end(file: &File, offset: u64) -> io::Result<Self> {
        let found = file.metadata()?;
        // logrotate's copytruncate takes no lock, so the file may just have been emptied.
        let (offset, checksum) = checksum(file, offset).map_or((0, [0; 8]), |checksum| (offset, checksum));
        Ok(Self { inode: found.ino(), offset, mtime: found.mtime(), checksum })
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(':');
        Some(Self {
            inode: parts.next()?.parse().ok()?,
            offset: parts.next()?.parse().ok()?,
            mtime: parts.next()?.parse().ok()?,
            checksum: unhex(parts.next()?.as_bytes())?,
        })
    }

    /// Where to start reading this file.
    fn offset_in(&self, file: &File, found: &Metadata) -> u64 {
        let same = found.ino() == self.inode && checksum(file, self.offset).is_ok_and(|now| now == self.checksum);
        if same { self.offset } else { 0 }
    }
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}:{}", self.inode, self.offset, self.mtime, hex(&self.checksum))
    }
}

fn checksum(file: &File, offset: u64) -> io::Result<[u8; 8]> {
    let start = offset.saturating_sub(4096);
    let mut before = vec![0; (offset - start) as usize];
    file.read_exact_at(&mut before, start)?;
    let digest = Sha256::digest(before);
    Ok(std::array::from_fn(|at| digest[at]))
}

/// A part of a file that holds lines of our chain. It names the file by inode, which rotation does not change.
struct Extent {
    inode: u64,
    bytes: Range<u64>,
    min_seq: i64,
    max_seq: i64,
}

/// The parts of the files that hold lines which the worker may still send.
#[derive(Default)]
pub(super) struct Written(Vec<Extent>);

/// Reads everything past a bookmark, to find lines of our chain from the next `seq` to be delivered onwards.
///
/// That can be many gigabytes, so it is done with no lock. Under the lock, only what has been added since is read.
pub(super) struct Search<'a> {
    bookmark: &'a Bookmark,
    stop: &'a Stop,
    chain: Option<&'a [u8]>,
    first_seq: i64,
    /// Files with an mtime before this are skipped.
    since: i64,
    /// How far each file has been read, by inode.
    reached: HashMap<u64, Bookmark>,
    written: Written,
    warnings: BTreeSet<String>,
}

impl<'a> Search<'a> {
    pub fn begin(live: &Path, bookmark: &'a Bookmark, next: Lines<'a>, stop: &'a Stop) -> Result<Self, String> {
        let first = next.parse(next.first());
        // With no bookmark, skip files older than the first entry: no line is written before its entry exists.
        let made = first.as_ref().and_then(Line::micros);
        let since =
            made.filter(|_| bookmark.mtime == 0).map_or(bookmark.mtime, |made| made / 1_000_000 - CLOCK_SLACK_SECONDS);
        let (chain, first_seq) = (first.map(|line| line.chain), next.first().seq);
        let mut search = Self {
            bookmark,
            stop,
            chain,
            first_seq,
            since,
            reached: HashMap::new(),
            written: Written::default(),
            warnings: [].into(),
        };
        search.read_files(live, false)?;
        Ok(search)
    }

    /// The caller holds the live file's lock. With the lines come warnings of the files that were passed over.
    pub fn finish(mut self, live: &Path) -> Result<(Written, Vec<String>), String> {
        self.read_files(live, true)?;
        Ok((self.written, self.warnings.into_iter().collect()))
    }

    fn read_files(&mut self, live: &Path, is_locked: bool) -> Result<(), String> {
        for (path, found) in rotate::live_and_rotated(live).map_err(failed("list the folder of", live))? {
            if path == live || found.ino() == self.bookmark.inode || found.mtime() >= self.since {
                match File::open(&path) {
                    // Another process has rotated or removed it.
                    Err(cause) if cause.kind() == ErrorKind::NotFound && !is_locked => {}
                    Err(cause) if cause.kind() == ErrorKind::PermissionDenied && path != live => {
                        let error = failed("read", &path)(cause);
                        self.warnings.insert(format!("{error}, so any entries that only it has are written again"));
                    }
                    file => file.and_then(|file| self.read_file(&file)).map_err(failed("read", &path))?,
                }
            }
        }
        Ok(())
    }

    fn read_file(&mut self, file: &File) -> io::Result<()> {
        let found = file.metadata()?;
        let (inode, extents) = (found.ino(), &mut self.written.0);
        let start = self.reached.get(&inode).unwrap_or(self.bookmark).offset_in(file, &found);
        let before = extents.len();
        let end = each_line(file, start..found.len(), self.stop, |line, bytes| {
            if line.seq < self.first_seq || self.chain.is_some_and(|chain| chain != line.chain) {
                return;
            }
            match extents[before..].last_mut().filter(|last| bytes.end - last.bytes.start <= EXTENT_BYTES) {
                Some(last) => {
                    last.bytes.end = bytes.end;
                    last.min_seq = last.min_seq.min(line.seq);
                    last.max_seq = last.max_seq.max(line.seq);
                }
                None => extents.push(Extent { inode, bytes, min_seq: line.seq, max_seq: line.seq }),
            }
        })?;
        self.reached.insert(inode, Bookmark::at_end(file, end)?);
        // The run that wrote these lines may have died before it synced them.
        if extents.len() > before { file.sync_data() } else { Ok(()) }
    }
}

impl Written {
    /// A set that has the hash of each of `lines` that the files hold undamaged.
    pub fn hashes_of(&self, live: &Path, lines: Lines<'_>, stop: &Stop) -> Result<HashSet<Hash>, String> {
        let seqs = lines.first().seq..=lines.last().seq;
        let overlaps = |extent: &&Extent| extent.min_seq <= *seqs.end() && extent.max_seq >= *seqs.start();
        let extents: Vec<_> = self.0.iter().filter(overlaps).collect();
        let mut hashes = HashSet::new();
        if extents.is_empty() {
            return Ok(hashes);
        }
        for (path, found) in rotate::live_and_rotated(live).map_err(failed("list the folder of", live))? {
            for extent in extents.iter().filter(|extent| extent.inode == found.ino()) {
                let note = |line: &Line<'_>, _| {
                    if seqs.contains(&line.seq) && (line.check().is_ok() || is_damaged_in_database(line, lines)) {
                        hashes.insert(line.hash);
                    }
                };
                let read = File::open(&path).and_then(|file| each_line(&file, extent.bytes.clone(), stop, note));
                read.map_err(failed("read", &path))?;
            }
        }
        Ok(hashes)
    }

    pub fn forget_through(&mut self, seq: i64) {
        self.0.retain(|extent| extent.max_seq > seq);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Whether the database's copy of a damaged line fails its check too, so that writing it again would mend nothing.
fn is_damaged_in_database(line: &Line<'_>, lines: Lines<'_>) -> bool {
    let item = lines.items.binary_search_by_key(&line.seq, |item| item.seq).ok().map(|at| &lines.items[at]);
    item.and_then(|item| lines.parse(item)).is_some_and(|offered| offered.check().is_err())
}

/// Visits each whole entry in a part of a file, with its place. Returns the place after the last line end.
fn each_line(
    mut file: &File,
    part: Range<u64>,
    stop: &Stop,
    mut visit: impl FnMut(&Line<'_>, Range<u64>),
) -> io::Result<u64> {
    file.seek(SeekFrom::Start(part.start))?;
    let mut reader = BufReader::with_capacity(1 << 18, file.take(part.end.saturating_sub(part.start)));
    let (mut text, mut at) = (Vec::new(), part.start);
    loop {
        stop.check()?;
        text.clear();
        let end = at + reader.read_until(b'\n', &mut text)? as u64;
        let bare = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii_end();
        if let Ok(line) = Line::parse(bare) {
            visit(&line, at..end);
        }
        if !text.ends_with(b"\n") {
            return Ok(at);
        }
        at = end;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn reading_ends_before_an_unfinished_line_or_when_stopped() {
        let (mut file, stop) = (tempfile::tempfile().unwrap(), Stop::default());
        file.write_all(b"one\ntw").unwrap();
        assert_eq!(each_line(&file, 0..6, &stop, |_, _| {}).unwrap(), 4);
        stop.set();
        assert!(each_line(&file, 0..6, &stop, |_, _| {}).is_err());
    }
}
