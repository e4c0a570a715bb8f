//! A connection to a syslog receiver, with the framing that its transport needs.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use crate::{SyslogConfig, SyslogProtocol};

const TIMEOUT: Duration = Duration::from_secs(10);
/// UDP has no flow control, and a receiver's default buffer holds about a hundred entries. This allows 5,000
/// datagrams and 5 MB a second.
const UDP_TIME_PER_DATAGRAM: Duration = Duration::from_micros(200);
const UDP_TIME_PER_BYTE: Duration = Duration::from_nanos(200);
const UDP_BURST: Duration = Duration::from_millis(1);

pub(super) enum Link {
    /// With the time at which the next datagram is due.
    Udp(UdpSocket, Instant),
    Tcp(TcpStream),
    Tls(Box<StreamOwned<ClientConnection, TcpStream>>),
    UnixDatagram(Socket),
    UnixStream(Socket),
}

/// The receiver, as an error names it.
pub(super) fn place(config: &SyslogConfig) -> String {
    let scheme = match config.protocol {
        SyslogProtocol::Udp => "udp",
        SyslogProtocol::Tcp => "tcp",
        SyslogProtocol::Tls => "tls",
        SyslogProtocol::Unix => return format!("\"{}\"", socket_path(config)),
    };
    format!("{scheme}://{}:{}", config.host, config.port)
}

fn host(config: &SyslogConfig) -> &str {
    config.host.trim_start_matches('[').trim_end_matches(']')
}

fn socket_path(config: &SyslogConfig) -> &str {
    if config.host.starts_with('/') { &config.host } else { "/dev/log" }
}

impl Link {
    /// UDP cannot tell at once which of a host's addresses listens, so each `attempt` takes the next.
    pub fn open(config: &SyslogConfig, attempt: usize) -> io::Result<Self> {
        let host = host(config);
        match config.protocol {
            SyslogProtocol::Udp => {
                let addresses = resolve(host, config.port)?;
                let address = addresses[attempt % addresses.len()];
                let socket = match address {
                    SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
                    SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
                };
                // Only a connected UDP socket gets the error that says nothing listens on the port.
                socket.connect(address)?;
                socket.set_write_timeout(Some(TIMEOUT))?;
                Ok(Self::Udp(socket, Instant::now()))
            }
            SyslogProtocol::Tcp => tcp(host, config.port).map(Self::Tcp),
            SyslogProtocol::Tls => {
                let settings = config.tls.client(true);
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                let session = ClientConnection::new(Arc::new(settings.map_err(io::Error::other)?), name);
                let mut stream = StreamOwned::new(session.map_err(io::Error::other)?, tcp(host, config.port)?);
                while stream.conn.is_handshaking() {
                    stream.conn.complete_io(&mut stream.sock)?;
                }
                Ok(Self::Tls(Box::new(stream)))
            }
            SyslogProtocol::Unix => match unix(socket_path(config), Type::DGRAM) {
                Err(cause) if cause.raw_os_error() == Some(libc::EPROTOTYPE) => {
                    unix(socket_path(config), Type::STREAM).map(Self::UnixStream)
                }
                other => other.map(Self::UnixDatagram),
            },
        }
    }

    /// Whether the host's name no longer has the address that datagrams go to. Nothing else would tell.
    pub fn has_moved(&self, config: &SyslogConfig) -> bool {
        let Self::Udp(socket, _) = self else { return false };
        resolve(host(config), config.port).is_ok_and(|now| socket.peer_addr().is_ok_and(|peer| !now.contains(&peer)))
    }

    pub fn send(&mut self, messages: &[Vec<u8>], ends_lines: bool) -> io::Result<()> {
        let framed = if ends_lines { as_lines } else { octet_counted };
        match self {
            Self::Udp(socket, due) => messages.iter().try_for_each(|message| {
                pace(due, message.len());
                socket.send(message).map(drop)
            }),
            Self::Tcp(stream) => stream.write_all(&framed(messages)),
            Self::Tls(stream) => stream.write_all(&framed(messages)).and_then(|()| stream.flush()),
            Self::UnixDatagram(socket) => messages.iter().try_for_each(|message| socket.send(message).map(drop)),
            // Local daemons read a stream by lines.
            Self::UnixStream(socket) => socket.write_all(&as_lines(messages)),
        }
    }

    /// Fails if the receiver is known to be gone. A write to a stream that it has closed would still succeed, once.
    pub fn probe(&mut self) -> io::Result<()> {
        let mut buffer = [0; 512];
        self.socket().set_nonblocking(true)?;
        let read = match self {
            Self::Udp(socket, _) => socket.take_error()?.map_or(Ok(1), Err),
            Self::UnixDatagram(_) => Ok(1),
            Self::Tcp(stream) => stream.read(&mut buffer),
            Self::Tls(stream) => stream.read(&mut buffer),
            Self::UnixStream(socket) => socket.read(&mut buffer),
        };
        self.socket().set_nonblocking(false)?;
        match read.map_err(|cause| (cause.kind(), cause)) {
            Ok(0) | Err((ErrorKind::UnexpectedEof, _)) => Err(io::Error::other("the receiver closed the connection")),
            // A TLS server sends an alert, and a web server an error page. Neither need hang up soon.
            Ok(_) if matches!(self, Self::Tcp(_) | Self::Tls(_)) => {
                Err(io::Error::other("it answers, which no syslog receiver does"))
            }
            Ok(_) | Err((ErrorKind::WouldBlock, _)) => Ok(()),
            Err((_, cause)) => Err(cause),
        }
    }

    fn socket(&self) -> SockRef<'_> {
        match self {
            Self::Udp(socket, _) => socket.into(),
            Self::Tcp(stream) => stream.into(),
            Self::Tls(stream) => (&stream.sock).into(),
            Self::UnixDatagram(socket) | Self::UnixStream(socket) => socket.into(),
        }
    }
}

impl Drop for Link {
    /// Sends TLS's close_notify, without which a receiver logs an error.
    fn drop(&mut self) {
        if let Self::Tls(stream) = self {
            stream.conn.send_close_notify();
            let _ = stream.sock.set_nonblocking(true).and_then(|()| stream.conn.write_tls(&mut stream.sock));
        }
    }
}

/// At least one address, IPv4 first.
fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let mut addresses: Vec<_> = (host, port).to_socket_addrs()?.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    if addresses.is_empty() { Err(io::Error::other("the host has no address")) } else { Ok(addresses) }
}

fn tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let addresses = resolve(host, port)?;
    let connect = |address| TcpStream::connect_timeout(address, TIMEOUT);
    let stream = connect(&addresses[0])
        .or_else(|cause| addresses[1..].iter().find_map(|address| connect(address).ok()).ok_or(cause))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    // A silent connection must fail while the unacknowledged messages are still in the window, to be sent again.
    #[cfg(target_os = "linux")]
    SockRef::from(&stream).set_tcp_user_timeout(Some(2 * TIMEOUT))?;
    Ok(stream)
}

fn unix(path: &str, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, kind, None)?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket)
}

fn as_lines(messages: &[Vec<u8>]) -> Vec<u8> {
    messages.iter().flat_map(|message| [message, &b"\n"[..]]).collect::<Vec<_>>().concat()
}

/// RFC 6587's framing: each message after its length and a space.
fn octet_counted(messages: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Vec::with_capacity(messages.iter().map(|message| message.len() + 8).sum());
    for message in messages {
        audit_entry::json::integer(&mut out, message.len() as i64);
        out.push(b' ');
        out.extend_from_slice(message);
    }
    out
}

/// Waits until a datagram is due. Time that went unused is not saved up for a burst.
fn pace(due: &mut Instant, bytes: usize) {
    let now = Instant::now();
    let ahead = due.saturating_duration_since(now);
    if ahead > UDP_BURST {
        std::thread::sleep(ahead);
    }
    *due = now + ahead + UDP_TIME_PER_DATAGRAM.max(UDP_TIME_PER_BYTE * bytes as u32);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_follow_a_name_to_its_new_address() {
        let at = |host: &str| SyslogConfig {
            host: host.into(),
            port: 9,
            protocol: SyslogProtocol::Udp,
            facility: crate::Facility(0),
            max_bytes: 0,
            ends_lines: false,
            tls: Default::default(),
        };
        let link = Link::open(&at("127.0.0.1"), 0).unwrap();
        assert_eq!(["127.0.0.1", "localhost", "127.0.0.2"].map(|now| link.has_moved(&at(now))), [false, false, true]);
    }
}
