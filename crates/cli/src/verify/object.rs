//! One version of an object in a bucket, as an input.

use std::cell::{Cell, RefCell};
use std::io::{self, Read};
use std::rc::Rc;

use audit_backends::s3::{self, Bucket, Credentials, Version};
use sha2::{Digest, Sha256};

/// A request that fails this often in a row makes its object unreadable.
const ATTEMPTS: usize = 3;

/// The kind of an error that says nothing of the object's content.
pub const NOT_FETCHED: io::ErrorKind = io::ErrorKind::ConnectionAborted;

pub struct Connection {
    pub bucket: RefCell<Bucket>,
    pub credentials: Credentials,
    /// `s3://BUCKET/`.
    pub root: String,
}

pub struct Object {
    pub(super) connection: Rc<Connection>,
    pub(super) version: Version,
    /// Once it has been read to its end: whether its lines are those that its name stands for.
    pub(super) matches_name: Cell<Option<bool>>,
}

impl Object {
    pub(super) fn name(&self) -> String {
        format!("{}{}", self.connection.root, self.version.key)
    }

    pub(super) fn open(&self) -> io::Result<impl Read + use<>> {
        let get = || self.connection.bucket.borrow_mut().get(&self.connection.credentials, &self.version);
        (1..ATTEMPTS)
            .fold(get(), |outcome, _| outcome.or_else(|_| get()))
            .map(Body)
            .map_err(|cause| io::Error::new(NOT_FETCHED, cause))
    }

    /// Passes the object's unpacked lines on, and holds them against its name.
    pub(super) fn watch<'a>(&'a self, lines: impl Read + 'a) -> impl Read + 'a {
        Watched(lines, Sha256::new(), self)
    }
}

/// The client's own error could quote the signed URL.
struct Body<R>(R);

impl<R: Read> Read for Body<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|_| io::Error::new(NOT_FETCHED, "its download broke off"))
    }
}

struct Watched<'a, R>(R, Sha256, &'a Object);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(lines, digest, object) = self;
        let count = lines.read(buffer)?;
        digest.update(&buffer[..count]);
        if count == 0 && !buffer.is_empty() {
            object.matches_name.set(Some(object.version.key.ends_with(&s3::name_ending(&digest.clone().finalize()))));
        }
        Ok(count)
    }
}
