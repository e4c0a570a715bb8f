//! Daily rotation: how rotated files are named, found and removed.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use chrono::{DateTime, NaiveDate, Utc};

use super::live::{LiveFile, failed, folder_of};

/// The UTC day on which the file was last written, if it has lines and that day is over.
pub(super) fn finished_day(file: &Metadata) -> Option<NaiveDate> {
    let day = DateTime::from_timestamp(file.mtime(), 0)?.date_naive();
    (file.len() > 0 && day < Utc::now().date_naive()).then_some(day)
}

/// Renames the live file to `path.DAY`, or to the first free `path.DAY.N`, and makes a new one with its group and mode.
/// We hold its lock, so no other writer can take the name between the look and the move.
pub(super) fn rename(live: &LiveFile, day: NaiveDate) -> Result<(), String> {
    let path = &live.path;
    let suffixes = std::iter::once(day.to_string()).chain((1..).map(|number| format!("{day}.{number}")));
    let free = suffixes.map(|suffix| path.with_added_extension(suffix)).find(|name| name.symlink_metadata().is_err());
    fs::rename(path, free.expect("the suffixes never end")).map_err(failed("rotate", path))?;
    // If the file cannot be made, opening it says why. Only a member of the group can hand a file to it.
    if let Ok(new) = File::options().append(true).create(true).mode(0o600).open(path) {
        let _ = fchown(&new, None, Some(live.found.gid()));
        let _ = new.set_permissions(live.found.permissions());
    }
    Ok(())
}

/// Removes the files of days more than `keep_days` before today. A failure must not stop delivery, so it is ignored,
/// and the file is tried again tomorrow.
pub(super) fn prune(path: &Path, today: NaiveDate, keep_days: u32) {
    for (file, _) in live_and_rotated(path).unwrap_or_default() {
        let day = suffix(path, &file).and_then(day_of);
        if day.is_some_and(|day| (today - day).num_days() > i64::from(keep_days)) {
            let _ = fs::remove_file(file);
        }
    }
}

/// The day in a suffix that [`rename`] could have made.
fn day_of(suffix: &[u8]) -> Option<NaiveDate> {
    let suffix = std::str::from_utf8(suffix).ok()?.strip_prefix('.')?;
    let (date, number) = suffix.split_once('.').unwrap_or((suffix, "1"));
    number.parse::<u32>().ok()?;
    date.parse().ok().filter(|day: &NaiveDate| day.to_string() == date)
}

fn suffix<'a>(live: &Path, other: &'a Path) -> Option<&'a [u8]> {
    other.file_name()?.as_bytes().strip_prefix(live.file_name()?.as_bytes())
}

/// The live file and its uncompressed rotated files, whether this backend or logrotate renamed them.
pub(super) fn live_and_rotated(path: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder_of(path))? {
        let file = entry?.path();
        let rotated = |suffix: &[u8]| matches!(suffix, [] | [b'.' | b'-' | b'_', ..]);
        let compressed =
            file.extension().is_some_and(|end| ["gz", "bz2", "xz", "zst"].iter().any(|known| end == *known));
        if !suffix(path, &file).is_some_and(rotated) || (compressed && file != path) {
            continue;
        }
        match file.metadata() {
            Ok(found) if found.is_file() => files.push((file, found)),
            Err(cause) if cause.kind() != ErrorKind::NotFound && !file.is_symlink() => return Err(cause),
            _ => {}
        }
    }
    Ok(files)
}
