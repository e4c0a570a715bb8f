//! Each backend through a courier, against real files and sockets on loopback.

mod endpoint;
mod file;
mod http;
mod http_settings;
mod rotation;
mod settings;
mod support;
mod syslog;
