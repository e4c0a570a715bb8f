//! Syslog's messages, their framing, and what is sent again.

use std::io::{BufRead, BufReader, Read};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixListener};

use audit_backends::{Config, Start, SyslogConfig, SyslogProtocol};
use audit_entry::Withheld;

use crate::support::{PATIENCE, Run, Trail, body, checked, filler};

fn run(protocol: SyslogProtocol, host: &str, port: u16, max_bytes: usize) -> Run {
    let facility = "local3".parse().unwrap();
    let config = SyslogConfig {
        host: host.into(),
        port,
        protocol,
        facility,
        max_bytes,
        ends_lines: false,
        tls: Default::default(),
    };
    Run::new(Config::of::<audit_backends::SyslogBackend>(config), Start::New)
}

fn message(trail: &Trail, seq: i64) -> String {
    format!("<158>1 2023-11-14T22:13:20.{seq:06}+00:00 north audit - - - {}", trail.line(seq))
}

/// The datagrams that a trail's first `count` entries give, and the entries that were reported as withheld.
fn over_udp(trail: &Trail, count: i64, max_bytes: usize) -> (Vec<String>, Vec<i64>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut run = run(SyslogProtocol::Udp, "127.0.0.1", socket.local_addr().unwrap().port(), max_bytes);
    run.deliver(trail.batch(1..=count));
    let mut buffer = vec![0; 1 << 16];
    let receive = |_| socket.recv(&mut buffer).map(|len| String::from_utf8(buffer[..len].into()).unwrap()).unwrap();
    ((0..count).map(receive).collect(), run.withheld)
}

fn frames(stream: &TcpStream, count: usize) -> Vec<String> {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut reader = BufReader::new(stream);
    let frame = |_| {
        let (mut len, mut text) = (Vec::new(), String::new());
        reader.read_until(b' ', &mut len).unwrap();
        let len = str::from_utf8(&len).unwrap().trim_end().parse().unwrap();
        reader.by_ref().take(len).read_to_string(&mut text).unwrap();
        text
    };
    (0..count).map(frame).collect()
}

#[test]
fn a_datagram_is_one_message_with_the_entrys_own_time() {
    let trail = Trail::new("a", 2);
    assert_eq!(over_udp(&trail, 2, 8000), (vec![message(&trail, 1), message(&trail, 2)], vec![]));
}

#[test]
fn an_alarm_is_a_warning_and_a_node_name_cannot_break_the_header() {
    let trail = Trail::with("a", 1, |_, entry| {
        (entry.node, entry.model, entry.method, entry.action) = ("db 1é", "audit", None, Some("tamper"));
    });
    let text = &over_udp(&trail, 1, 8000).0[0];
    assert!(text.starts_with("<156>1 2023-11-14T22:13:20.000001+00:00 db_1__ audit - - - {"), "{text}");
}

#[test]
fn a_long_entry_sheds_its_values_then_its_key_then_its_head() {
    let long = filler(2000);
    let trail = Trail::with("a", 3, |seq, entry| match seq {
        1 => entry.body = body("1", &long),
        2 => entry.body = body(&long, "{}"),
        _ => entry.user_login = Some(&long),
    });
    let (messages, withheld) = over_udp(&trail, 3, 1000);
    assert_eq!(withheld, [1, 2, 3]);
    for (seq, text) in (1..).zip(messages) {
        let line = &text[text.find('{').unwrap()..];
        let json: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(text.len() <= 1000 && json["seq"] == seq && json["withheld"] == "size", "{text}");
        assert_eq!(json.get("res_id").is_some(), seq == 1);
        assert!(seq == 3 || checked(line).withheld == Some(Withheld::Size));
    }
}

#[test]
fn the_limit_counts_the_header_and_never_passes_a_datagrams_size() {
    let trail = Trail::new("a", 1);
    let len = message(&trail, 1).len();
    assert_eq!((over_udp(&trail, 1, len).1, over_udp(&trail, 1, len - 1).1), (vec![], vec![1]));
    let long = filler(70_000);
    assert_eq!(over_udp(&Trail::with("a", 1, |_, entry| entry.body = body("1", &long)), 1, 1 << 20).1, [1]);
}

#[test]
fn a_stream_counts_octets_and_what_a_broken_one_may_have_lost_is_sent_again() {
    let (listener, trail) = (TcpListener::bind("127.0.0.1:0").unwrap(), Trail::new("a", 3));
    let mut run = run(SyslogProtocol::Tcp, "127.0.0.1", listener.local_addr().unwrap().port(), 8000);
    run.deliver(trail.batch(1..=2));
    drop(listener.accept().unwrap());
    // No new entry is needed for that.
    let (stream, _) = listener.accept().unwrap();
    assert_eq!(frames(&stream, 2), [message(&trail, 1), message(&trail, 2)]);
    run.deliver(trail.batch(3..=3));
    assert_eq!(frames(&stream, 1), [message(&trail, 3)]);
}

#[test]
fn a_local_socket_is_waited_for_and_may_take_datagrams_or_lines() {
    let (folder, trail) = (tempfile::tempdir().unwrap(), Trail::new("a", 1));
    let [datagrams, lines] = ["datagrams", "lines"].map(|name| format!("{}/{name}", folder.path().display()));
    let mut waiting = run(SyslogProtocol::Unix, &datagrams, 0, 8000);
    let (error, _) = waiting.fails(trail.batch(1..=1));
    assert!(error.starts_with(&format!("could not connect to syslog at \"{datagrams}\": No such file")), "{error}");
    let (socket, mut buffer) = (UnixDatagram::bind(datagrams).unwrap(), [0; 8000]);
    waiting.finish(1);
    let len = socket.recv(&mut buffer).unwrap();
    let time = chrono::DateTime::from_timestamp(1_700_000_000, 0).unwrap().with_timezone(&chrono::Local);
    let local = format!("<158>{} audit: {}", time.format("Nov %d %T"), trail.line(1));
    assert_eq!(&buffer[..len], local.as_bytes());

    let (listener, mut text) = (UnixListener::bind(&lines).unwrap(), String::new());
    run(SyslogProtocol::Unix, &lines, 0, 8000).deliver(trail.batch(1..=1));
    listener.accept().unwrap().0.read_to_string(&mut text).unwrap();
    assert_eq!(text, local + "\n");
}
