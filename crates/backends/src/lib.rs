//! Carries sealed entries out of the database. Each backend is one module that implements `Transport`.
//!
//! The caller hands each [`Batch`] to one [`Courier`] for each destination. A courier does all its I/O on a thread of
//! its own, so a destination that hangs holds up nothing else.

mod batch;
mod courier;
mod file;
mod http;
mod registry;
mod retry;
pub mod s3;
mod syslog;
mod text;
mod tls;
mod transport;
mod web;

pub use self::syslog::SyslogBackend;
pub use self::syslog::config::{Facility, SyslogConfig, SyslogProtocol};
pub use batch::Batch;
pub use courier::{Courier, Report};
pub use file::{FileBackend, FileConfig};
pub use http::HttpBackend;
pub use http::config::{Auth, HttpConfig, HttpFormat};
pub use registry::{Backend, Config, DEFINITIONS, forbids};
pub use retry::{MAX_WAIT, Pace};
pub use tls::TlsFiles;
pub use transport::{Assurance, Health, Start};
pub use web::check::{check_header_name, check_header_value, check_url, redact_url};
pub use web::{Route, check_proxy};

use batch::{Item, Lines};
use transport::{Cause, Failure, Receipt, Stop, Transport};
