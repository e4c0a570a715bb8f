//! The second read of a file, a pipe or the database, for the hash and line of a few entries inside its runs.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use anyhow::{Result, bail, ensure};
use audit_entry::Line;
use tempfile::SpooledTempFile;

use super::{Lines, Mark, Run, Runs, Store, scan};

/// Entries to look up, as (run, seq).
pub type Wanted = BTreeSet<(usize, i64)>;

/// A temporary file with the run, `seq`, line number and hash of each entry from a pipe, or the error in writing it.
pub type Spool = io::Result<BufWriter<SpooledTempFile>>;

pub fn read_again(mut lines: Lines<impl Read>, first_run: usize, wanted: &Wanted, runs: &mut [Run]) -> Result<()> {
    let last_line = wanted.iter().map(|&(run, _)| runs[run].end.line).max().unwrap_or(0);
    let mut again = Runs::default();
    while lines.number < last_line
        && let Some(text) = lines.next()?
    {
        let Ok(line) = scan::intact(text.bytes) else { continue };
        let (run, new) = again.place(&line, text.number);
        if new && wanted.contains(&(first_run + run, line.seq)) {
            runs[first_run + run].marks.insert(line.seq, Mark { hash: line.hash, line: text.number });
        }
    }
    // If a run ends in the same hash as on the first read, all its entries are the same.
    let same = |run: usize| again.all.get(run - first_run).is_some_and(|again| again.end.hash == runs[run].end.hash);
    ensure!(wanted.iter().all(|&(run, _)| same(run)), "it was rotated or changed meanwhile; run again");
    Ok(())
}

pub fn write_spool(spool: &mut Spool, run: usize, line: &Line<'_>, number: u64) {
    let fields = [&(run as u64).to_le_bytes()[..], &line.seq.to_le_bytes(), &number.to_le_bytes(), &line.hash];
    if let Ok(file) = spool
        && let Err(error) = fields.iter().try_for_each(|field| file.write_all(field))
    {
        *spool = Err(error);
    }
}

pub fn read_spool(spool: &mut Spool, wanted: &Wanted, runs: &mut [Run]) -> Result<()> {
    let file = match spool {
        Ok(file) => file,
        Err(error) => bail!("a pipe needs a temporary file, which failed ({error}); set TMPDIR, or name the files"),
    };
    file.rewind()?;
    let reader = &mut BufReader::new(file.get_mut());
    while !reader.fill_buf()?.is_empty() {
        let (mut numbers, mut hash) = ([[0; 8]; 3], [0; 32]);
        reader.read_exact(numbers.as_flattened_mut()).and_then(|()| reader.read_exact(&mut hash))?;
        let [run, seq, line] = numbers.map(u64::from_le_bytes);
        let (run, seq) = (run as usize, seq as i64);
        if wanted.contains(&(run, seq)) {
            runs[run].marks.insert(seq, Mark { hash, line });
        }
    }
    Ok(())
}

pub fn read_stored(store: &mut dyn Store, wanted: &Wanted, runs: &mut [Run]) -> Result<()> {
    for &(run, seq) in wanted {
        if let Some(line) = store.lines(seq, seq)?.first().and_then(|(_, text)| scan::intact(text).ok()) {
            runs[run].marks.insert(seq, Mark { hash: line.hash, line: 0 });
        }
    }
    Ok(())
}
