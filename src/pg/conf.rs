//! The server's config files as they are on disk.

use std::ffi::c_char;
use std::ptr::{null, null_mut};

use super::{c_bytes, compat::cells, palloc_c_string, pg_sys};

#[derive(Clone, Copy)]
pub enum File {
    /// `postgresql.conf`, with all that it includes.
    Main,
    /// `postgresql.auto.conf`, which `ALTER SYSTEM` writes and which outranks the other.
    Auto,
}

/// A file's settings in their order, with names in lower case. Lines that cannot be read are left out.
pub fn read(file: File) -> Vec<(String, Vec<u8>)> {
    let (mut head, mut tail) = (null_mut::<pg_sys::ConfigVariable>(), null_mut());
    let mut settings = Vec::new();
    // SAFETY: the server builds a list in the current memory context, whose strings are null or C strings.
    unsafe {
        let path = match file {
            File::Main => pg_sys::ConfigFileName.cast_const(),
            File::Auto => pg_sys::PG_AUTOCONF_FILENAME.as_ptr(),
        };
        pg_sys::ParseConfigFile(path, false, null(), 0, 0, pg_sys::DEBUG2 as i32, &raw mut head, &raw mut tail);
        while let Some(line) = head.as_ref() {
            settings.push((String::from_utf8_lossy(c_bytes(line.name)).to_lowercase(), c_bytes(line.value).to_vec()));
            head = line.next;
        }
    }
    settings
}

/// The names in a list of libraries, as the server splits it. It loads none of a list that it cannot split.
pub fn libraries(list: &[u8]) -> Vec<Vec<u8>> {
    let mut names = null_mut();
    // SAFETY: the server splits our copy into a list of C strings.
    unsafe {
        if !pg_sys::SplitDirectoriesString(palloc_c_string(list), b',' as c_char, &raw mut names) {
            return Vec::new();
        }
        cells(names).iter().map(|cell| c_bytes(cell.ptr_value.cast()).to_vec()).collect()
    }
}
