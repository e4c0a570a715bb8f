//! Opens an input as UTF-8, undoing gzip and UTF-16. Its first bytes decide the format, never its name.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::PathBuf;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::object::Object;
use super::progress::{Counted, Progress};
use crate::text::printable;

pub enum Input<'a> {
    File(PathBuf),
    Stdin,
    Object(Object),
    /// A name for the report, and a file's content.
    Bytes(&'a str, &'a [u8]),
}

/// Rotation tools sometimes gzip a file twice. The limit stops an archive that unpacks to itself.
const MAX_LAYERS: usize = 4;

impl Input<'_> {
    pub(super) fn name(&self) -> String {
        match self {
            Self::File(path) => printable(&path.to_string_lossy()),
            Self::Stdin => "standard input".into(),
            Self::Object(object) => printable(&object.name()),
            Self::Bytes(name, _) => printable(name),
        }
    }

    /// The size in bytes of an input that can be read twice. A pipe has none.
    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::File(path) => path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()),
            Self::Stdin => None,
            Self::Object(object) => object.version.size,
            Self::Bytes(_, bytes) => Some(bytes.len() as u64),
        }
    }

    pub(super) fn open<'a>(&'a self, progress: &'a Progress) -> io::Result<Box<dyn Read + 'a>> {
        match self {
            Self::File(path) => Self::decode(Box::new(Counted(File::open(path)?, progress))),
            Self::Stdin => Self::decode(Box::new(Counted(io::stdin(), progress))),
            Self::Object(it) => Ok(Box::new(it.watch(Self::decode(Box::new(Counted(it.open()?, progress)))?))),
            Self::Bytes(_, bytes) => Self::decode(Box::new(*bytes)),
        }
    }

    fn decode<'a>(mut reader: Box<dyn Read + 'a>) -> io::Result<Box<dyn Read + 'a>> {
        for _ in 0..MAX_LAYERS {
            let mut magic = Vec::new();
            reader.by_ref().take(4).read_to_end(&mut magic)?;
            let whole = Cursor::new(magic.clone()).chain(reader);
            let packed = |tool| Err(io::Error::other(format!("it is packed with {tool}; pipe it, unpacked, to -")));
            let encoding = match magic[..] {
                [0x1f, 0x8b, ..] => {
                    reader = Box::new(MultiGzDecoder::new(whole));
                    continue;
                }
                [0x28, 0xb5, 0x2f, 0xfd] => return packed("zstd"),
                [0xfd, b'7', b'z', b'X'] => return packed("xz"),
                [b'B', b'Z', b'h', _] => return packed("bzip2"),
                [b'P', b'K', 3, 4] => return packed("zip"),
                [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                    return Err(io::Error::other("it is UTF-32; save it as UTF-8"));
                }
                [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0] => UTF_16LE,
                [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255] => UTF_16BE,
                _ => return Ok(Box::new(whole)),
            };
            return Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(whole)));
        }
        Err(io::Error::other("it is gzipped too many times over"))
    }
}
