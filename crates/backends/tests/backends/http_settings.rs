//! The secret, the files that settings name, and what errors may say of them.

use std::fs;

use audit_backends::HttpFormat::Json;
use audit_backends::{Auth, check_header_name, check_header_value, check_url, redact_url};

use crate::endpoint::{CUT, Endpoint};
use crate::support::Trail;

#[test]
fn no_error_holds_a_secret() {
    let mut texts = Vec::new();
    for answer in ["401 s3cret", "302 To\r\nLocation: /s3cret", "400 No\r\n\r\ns3cret", CUT, "s3cret"] {
        let mut endpoint = Endpoint::scripted(Json, &[answer]);
        endpoint.config.url = endpoint.config.url.replace("//", "//user:s3cret@") + "/s3cret?key=s3cret";
        endpoint.config.auth = Some(Auth::Value("Bearer s3cret".into()));
        texts.push(endpoint.run().fails(Trail::new("a", 1).batch(1..=1)).0);
        assert_eq!(endpoint.requests()[0].headers["authorization"], "Bearer s3cret");
    }

    let urls = ["s3cret", "ftp://s3cret", "http://127.0.0.1:s3cret", "http://127.0.0.1/\ns3cret"];
    texts.extend(urls.iter().flat_map(|url| [check_url(url).unwrap_err(), redact_url(url)]));
    texts.push(check_header_value("s3cret\r\nX-More: 1").unwrap_err());
    texts.push(check_header_name("Authorization: s3cret").unwrap_err());
    assert!(!texts.concat().contains("s3cret"), "{texts:#?}");
}

#[test]
fn the_header_file_is_read_for_each_request_however_it_was_saved() {
    let (folder, mut endpoint) = (tempfile::tempdir().unwrap(), Endpoint::scripted(Json, &[]));
    let path = folder.path().join("key");
    (endpoint.config.auth, endpoint.config.auth_name) = (Some(Auth::File(path.clone())), "X-Key".into());
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let files = [
        b"x-key: key 1".to_vec(),
        b"\xef\xbb\xbfkey 2\r\n".to_vec(),
        b"\n  \"key 3\" \n\n".to_vec(),
        utf16("\u{feff}key 4\r\n", u16::to_le_bytes),
        utf16("\u{feff}key 5", u16::to_be_bytes),
    ];
    let (mut run, trail) = (endpoint.run(), Trail::new("a", 5));
    for (seq, bytes) in (1..).zip(files) {
        fs::write(&path, bytes).unwrap();
        run.deliver(trail.batch(seq..=seq));
        assert_eq!(endpoint.requests().last().unwrap().headers["x-key"], format!("key {seq}"));
    }
}

#[test]
fn a_header_file_that_cannot_be_used_is_named_and_nothing_is_sent() {
    let (folder, mut endpoint) = (tempfile::tempdir().unwrap(), Endpoint::scripted(Json, &[]));
    let path = folder.path().join("key");
    endpoint.config.auth = Some(Auth::File(path.clone()));
    for (bytes, cause) in [
        (&b" \n"[..], "it is empty"),
        (b"s3cret\nmore", "it must be one line with no control character"),
        (b"s3cr\xe9t", "it is not text in UTF-8 or UTF-16"),
        (&[b'x'; 70_000], "it is longer than 65536 bytes"),
    ] {
        fs::write(&path, bytes).unwrap();
        let (error, _) = endpoint.run().fails(Trail::new("a", 1).batch(1..=1));
        assert_eq!(error, format!("could not use http_auth_header_file \"{}\": {cause}", path.display()));
    }
    assert!(endpoint.requests().is_empty());
}

#[test]
fn a_ca_file_that_cannot_be_used_is_named() {
    let (folder, mut endpoint) = (tempfile::tempdir().unwrap(), Endpoint::scripted(Json, &[]));
    endpoint.config.url = endpoint.config.url.replace("http", "https");
    fs::write(folder.path().join("text"), "no certificate").unwrap();
    fs::write(folder.path().join("cut"), "-----BEGIN CERTIFICATE-----\nMIIB\n").unwrap();
    for (name, cause) in [
        ("absent", "No such file"),
        ("", "it is not a regular file"),
        ("text", "it holds no certificate in PEM form"),
        ("cut", "certificate 1 in it is damaged"),
    ] {
        endpoint.config.route.tls.ca = Some(folder.path().join(name));
        let (error, _) = endpoint.run().fails(Trail::new("a", 1).batch(1..=1));
        assert!(error.starts_with("could not use tls_ca_file") && error.contains(cause), "{error}");
    }
}
