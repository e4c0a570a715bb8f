//! Tests of the line format. The expected hashes and the signature come from `sha256sum` and OpenSSL.

mod example;
mod keys;
mod lines;
mod parts;
