//! The file that is being written, for as long as one process holds its lock.

use std::fs::{self, DirBuilder, File, Metadata, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use audit_entry::Line;
use chrono::{DateTime, Utc};
use rustix::fs::{FallocateFlags, fallocate, fstatvfs};
use rustix::io::Errno;

use crate::transport::Stop;

const FILE_MODE: u32 = 0o640;
const FOLDER_MODE: u32 = 0o750;
/// After this long, a lock that another process holds is reported.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const LINE_START: &[u8] = b"{\"v\":";

pub(super) struct LiveFile {
    pub file: File,
    /// With links resolved, so that rotation moves the file and not a link to it.
    pub path: PathBuf,
    /// The file's metadata when the lock was taken.
    pub found: Metadata,
    /// The end of the last whole line.
    pub len: u64,
    locked_at: DateTime<Utc>,
}

impl LiveFile {
    /// Opens the path anew each time, so that a file which was moved or removed is left alone.
    pub fn lock(path: &Path, stop: &Stop) -> Result<Self, String> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            stop.check().map_err(failed("open", path))?;
            let file = open(path)?;
            lock(&file, deadline, stop).map_err(failed("lock", path))?;
            let found = file.metadata().map_err(failed("examine", path))?;
            // The last holder of the lock may have rotated the file.
            let real = if path.is_symlink() { path.canonicalize() } else { Ok(path.into()) };
            match real.and_then(|real| Ok((real.metadata()?, real))) {
                Ok((named, path)) if (named.dev(), named.ino()) == (found.dev(), found.ino()) => {
                    return Ok(Self { file, path, len: found.len(), found, locked_at: Utc::now() });
                }
                Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(failed("examine", path)(cause)),
                _ if Instant::now() < deadline => {}
                _ => return Err(failed("lock", path)(io::Error::other("it keeps being replaced"))),
            }
        }
    }

    /// Truncates an entry that a crash left half written. Any other last line with no line end is kept, and given one.
    pub fn repair(&mut self) -> io::Result<()> {
        let start = self.last_line_start()?;
        if start == self.len {
            return Ok(());
        }
        // An append-only file cannot be truncated, so it keeps a torn line too.
        if self.is_torn(start)? && self.file.set_len(start).is_ok() {
            self.len = start;
            self.file.sync_data()?;
        } else {
            self.append(b"\n")?;
        }
        self.restore_time();
        Ok(())
    }

    fn last_line_start(&self) -> io::Result<u64> {
        let mut buffer = [0; 8192];
        let mut end = self.len;
        while end > 0 {
            let start = end.saturating_sub(buffer.len() as u64);
            let block = &mut buffer[..(end - start) as usize];
            self.file.read_exact_at(block, start)?;
            if let Some(at) = memchr::memrchr(b'\n', block) {
                return Ok(start + at as u64 + 1);
            }
            end = start;
        }
        Ok(0)
    }

    fn is_torn(&self, start: u64) -> io::Result<bool> {
        let mut tail = vec![0; (self.len - start) as usize];
        self.file.read_exact_at(&mut tail, start)?;
        // After a power cut, blocks that never reached the disk read as zeros.
        let text = &tail[..tail.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)];
        let ours = text.starts_with(LINE_START) || LINE_START.starts_with(text);
        Ok(ours && !Line::parse(tail.trim_ascii_end()).is_ok_and(|line| line.check().is_ok()))
    }

    /// Fails if the disk has no room. Otherwise each attempt would write a part and take it back, and `tail -F` reads a
    /// file that has shrunk from its start again.
    fn reserve(&self, bytes: u64) -> io::Result<()> {
        // A file system that tells no size, or cannot reserve, may still have room.
        let is_short =
            fstatvfs(&self.file).is_ok_and(|it| it.f_blocks > 0 && it.f_bavail.saturating_mul(it.f_frsize) < bytes);
        match fallocate(&self.file, FallocateFlags::KEEP_SIZE, self.len, bytes.max(1)) {
            Err(cause @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(cause.into()),
            Err(_) if is_short => Err(Errno::NOSPC.into()),
            _ => Ok(()),
        }
    }

    /// Returns when `text` is on disk.
    pub fn append(&mut self, text: &[u8]) -> io::Result<()> {
        self.reserve(text.len() as u64)?;
        self.file.write_all(text)?;
        // Rotation goes by mtime, so a write that crosses midnight must leave the old day's date on the file.
        if self.locked_at.date_naive() < Utc::now().date_naive() {
            let _ = self.file.set_modified(self.locked_at.into());
        }
        self.file.sync_data()?;
        self.len += text.len() as u64;
        Ok(())
    }

    /// Takes back what a failed append wrote. After a failed sync, even lines that read back well may not be on disk.
    pub fn undo(&self) -> io::Result<()> {
        if self.file.metadata()?.len() > self.len {
            self.file.set_len(self.len)?;
        }
        self.restore_time();
        Ok(())
    }

    /// Restores the mtime, which rotation goes by. Only the file's owner can; for another user, rotation comes late.
    fn restore_time(&self) {
        let _ = self.found.modified().and_then(|time| self.file.set_modified(time));
    }
}

fn open(path: &Path) -> Result<File, String> {
    let found = path.metadata();
    if found.as_ref().is_ok_and(|found| !found.is_file()) {
        return Err(failed("open", path)(io::Error::other("it is not a regular file")));
    }
    let mode = found.as_ref().ok().map(Metadata::mode);
    let new = found.is_err_and(|cause| cause.kind() == ErrorKind::NotFound);
    if new {
        make_folder(folder_of(path))?;
    }
    let file = File::options().read(true).append(true).create(true).mode(FILE_MODE).open(path);
    let file = file.map_err(failed("open", path))?;
    // The server's umask would shut out the group that ships the log, so a new file's mode is set here. An existing
    // file keeps its group's rights, and loses the world's. Errors are ignored: some file systems have no modes.
    let wanted = if new { Some(FILE_MODE) } else { mode.filter(|mode| mode & 0o007 != 0).map(|mode| mode & 0o770) };
    if let Some(mode) = wanted {
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
    Ok(file)
}

fn lock(file: &File, deadline: Instant, stop: &Stop) -> io::Result<()> {
    loop {
        match file.try_lock() {
            Ok(()) => return stop.check(),
            Err(TryLockError::Error(cause)) => return Err(cause),
            Err(TryLockError::WouldBlock) if Instant::now() >= deadline => {
                return Err(io::Error::other("another process holds its lock"));
            }
            Err(TryLockError::WouldBlock) => stop.check()?,
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn make_folder(folder: &Path) -> Result<(), String> {
    if folder.exists() || folder == folder_of(folder) {
        return Ok(());
    }
    make_folder(folder_of(folder))?;
    match DirBuilder::new().mode(FOLDER_MODE).create(folder) {
        Ok(()) => {
            // The folder may have inherited the set-group-id bit, which gives its files their group.
            let _ = folder.metadata().and_then(|made| {
                fs::set_permissions(folder, Permissions::from_mode(made.mode() & 0o2000 | FOLDER_MODE))
            });
            sync_folder_of(folder)
        }
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(()),
        Err(cause) => Err(failed("make the folder", folder)(cause)),
    }
}

/// Makes the directory entry of `path` durable. Like PostgreSQL, it accepts a file system that cannot sync a folder.
pub(super) fn sync_folder_of(path: &Path) -> Result<(), String> {
    let folder = folder_of(path);
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(cause) if cause.kind() != ErrorKind::InvalidInput => Err(failed("sync the folder", folder)(cause)),
        _ => Ok(()),
    }
}

/// Formats an I/O error as `could not VERB "PATH": CAUSE`, with a remedy where one is known.
pub(super) fn failed(verb: &str, path: &Path) -> impl Fn(io::Error) -> String {
    move |cause| {
        let remedy = match cause.kind() {
            _ if matches!(verb, "read" | "rotate") => "",
            ErrorKind::PermissionDenied => "; let the server's user write to the file and its folder",
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "; free some space, or set file_keep_days",
            ErrorKind::ReadOnlyFilesystem => "; under systemd, add the folder to the service's ReadWritePaths",
            _ => "",
        };
        format!("could not {verb} \"{}\": {cause}{remedy}", path.display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::file::rotate::finished_day;

    #[test]
    fn a_write_that_crosses_midnight_belongs_to_the_day_before() {
        let folder = tempfile::tempdir().unwrap();
        let mut live = LiveFile::lock(&folder.path().join("audit.jsonl"), &Stop::default()).unwrap();
        live.locked_at -= chrono::TimeDelta::days(1);
        live.append(b"{}\n").unwrap();
        assert_eq!(finished_day(&live.file.metadata().unwrap()), Some(live.locked_at.date_naive()));
    }
}
