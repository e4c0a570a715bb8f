//! What goes in a request, and what each answer leads to.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use audit_backends::HttpFormat::{Array, Json, Ndjson, Otlp};
use audit_entry::{Withheld, hex};
use chrono::{TimeDelta, Utc};

use crate::endpoint::{CUT, Endpoint, HANG, OK};
use crate::support::{Trail, body, checked, filler};

#[test]
fn each_format_has_its_body_and_one_connection_serves_all() {
    let trail = Trail::new("a", 3);
    let [one, two, three] = [1, 2, 3].map(|seq| trail.line(seq).to_owned());
    for (format, content_type, bodies) in [
        (Array, "application/json", vec![format!("[{one},{two}]"), format!("[{three}]")]),
        (Ndjson, "application/x-ndjson", vec![trail.text(1..=2), trail.text(3..=3)]),
        (Json, "application/json", vec![one, two, three]),
    ] {
        let mut endpoint = Endpoint::scripted(format, &[]);
        endpoint.config.batch_size = 2;
        endpoint.run().deliver(trail.batch(1..=3));
        assert_eq!(endpoint.accepted(), bodies);
        for request in endpoint.requests() {
            assert_eq!((request.connection, request.headers["content-type"].as_str()), (0, content_type));
        }
    }
}

#[test]
fn a_batch_is_bounded_in_bytes() {
    let (endpoint, values) = (Endpoint::scripted(Ndjson, &[]), filler(400_000));
    let trail = Trail::with("a", 3, |_, entry| entry.body = body("1", &values));
    endpoint.run().deliver(trail.batch(1..=3));
    assert!(endpoint.accepted() == [trail.text(1..=2), trail.text(3..=3)]);
}

#[test]
fn the_idempotency_key_follows_the_hashes_and_not_the_seq() {
    let (endpoint, trail) = (Endpoint::scripted(Ndjson, &["500 Oops"]), Trail::new("a", 3));
    let branch = Trail::with("a", 2, |_, entry| entry.txid += 1);
    endpoint.run().deliver(trail.batch(1..=2)).deliver(branch.batch(1..=2)).deliver(trail.batch(3..=3));
    let keys: Vec<_> = endpoint.requests().iter().map(|request| request.headers["idempotency-key"].clone()).collect();
    assert_eq!(keys[0], keys[1]);
    assert_ne!(keys[1], keys[2]);
    assert_eq!(keys[3], hex(&checked(trail.line(3)).hash));
}

#[test]
fn a_failure_that_is_not_about_the_body_sends_the_same_body_again() {
    let answers = ["401 No", "407 No", "415 No", "429 No", "503 No", "500 No"];
    let (endpoint, trail) = (Endpoint::scripted(Ndjson, &answers), Trail::new("a", 4));
    assert_eq!(endpoint.run().deliver(trail.batch(1..=4)).errors.len(), answers.len());
    assert!(endpoint.requests().iter().all(|request| request.body == trail.text(1..=4)));
    assert_eq!(endpoint.accepted().len(), 1);
}

#[test]
fn a_request_that_hangs_times_out() {
    let mut endpoint = Endpoint::new(Json, |_, _| HANG.into());
    endpoint.config.route.timeout = Duration::from_millis(200);
    let (error, _) = endpoint.run().fails(Trail::new("a", 1).batch(1..=1));
    assert!(error.ends_with("timed out after 200ms (http_timeout)"), "{error}");
}

#[test]
fn a_batch_that_is_too_large_is_split_and_nothing_is_withheld() {
    let endpoint = Endpoint::new(Ndjson, |_, body| if body.lines().count() > 5 { "413 Large" } else { OK }.into());
    let trail = Trail::new("a", 100);
    assert_eq!(endpoint.run().deliver(trail.batch(1..=100)).withheld, [0; 0]);
    assert_eq!(endpoint.accepted().concat(), trail.text(1..=100));
}

const SIGN_IN: &str = "200 OK\r\n\r\n\n<!DOCTYPE html><html><form>Sign in</form></html>";

/// Nine entries, of which one has this key and these values.
fn trail_with<'a>(odd: i64, key: &'a str, values: &'a str) -> Trail {
    Trail::with("a", 9, |seq, entry| entry.body = if seq == odd { body(key, values) } else { body("1", "{}") })
}

/// The lines that were taken, without repeats.
fn arrived(endpoint: &Endpoint) -> Vec<String> {
    let mut seen = HashSet::new();
    let bodies = endpoint.accepted().concat();
    bodies.lines().filter(|line| seen.insert(*line)).map(String::from).collect()
}

#[test]
fn only_the_entry_that_keeps_failing_goes_without_its_values() {
    let large = format!("[\"poison\",{}]", filler(300_000));
    for (answer, why, key, values) in [
        ("400 Bad", Withheld::Refused, "5", "\"poison\""),
        ("422 Bad", Withheld::Refused, "\"poison\"", "{}"),
        ("403 Firewall", Withheld::Refused, "5", "\"poison\""),
        ("409 Firewall", Withheld::Refused, "5", "\"poison\""),
        ("500 Firewall", Withheld::Refused, "5", "\"poison\""),
        ("302 Firewall", Withheld::Refused, "5", "\"poison\""),
        (SIGN_IN, Withheld::Refused, "5", "\"poison\""),
        (CUT, Withheld::Refused, "5", "\"poison\""),
        ("413 Large", Withheld::Size, "5", "\"poison\""),
        (CUT, Withheld::Size, "5", large.as_str()),
    ] {
        for odd in [1, 5, 9] {
            let endpoint =
                Endpoint::new(Ndjson, move |_, body| if body.contains("poison") { answer } else { OK }.into());
            let trail = trail_with(odd, key, values);
            assert_eq!(endpoint.run().deliver(trail.batch(1..=9)).withheld, [odd], "{answer}");

            let mut lines = arrived(&endpoint);
            let short = lines.remove(odd as usize - 1);
            assert!(lines.iter().eq((1..=9).filter(|&seq| seq != odd).map(|seq| trail.line(seq))), "{answer}");
            assert_eq!((checked(&short).withheld, checked(&short).hash), (Some(why), checked(trail.line(odd)).hash));
            assert_eq!(short.contains("\"res_id\""), key == "5");
        }
    }
}

#[test]
fn an_entry_that_always_times_out_goes_without_its_values() {
    let mut endpoint = Endpoint::new(Ndjson, |_, body| if body.contains("poison") { HANG } else { OK }.into());
    endpoint.config.route.timeout = Duration::from_millis(500);
    assert_eq!(endpoint.run().deliver(trail_with(2, "2", "\"poison\"").batch(1..=2)).withheld, [2]);
    assert_eq!(checked(&arrived(&endpoint)[1]).withheld, Some(Withheld::Size));
}

#[test]
fn a_user_name_that_a_firewall_dislikes_stops_nothing() {
    let endpoint = Endpoint::new(Json, |_, body| if body.contains("' OR 1=1") { "403 No" } else { OK }.into());
    let trail = Trail::with("a", 3, |seq, entry| entry.application = (seq == 2).then_some("' OR 1=1"));
    assert_eq!(endpoint.run().deliver(trail.batch(1..=3)).withheld, [2]);
    let stub = format!(r#"{{"seq":2,"hash":"{}","withheld":"refused"}}"#, hex(&checked(trail.line(2)).hash));
    assert!(endpoint.accepted().ends_with(&[stub, trail.line(3).into()]));
}

#[test]
fn an_outage_of_any_short_length_withholds_nothing() {
    for answer in ["400 Bad", "403 No", "413 Large\r\nRetry-After: 1", "500 Oops", SIGN_IN, CUT] {
        for length in 1..=12 {
            let endpoint =
                Endpoint::new(Ndjson, move |number, _| if (1..=length).contains(&number) { answer } else { OK }.into());
            let (trail, mut run) = (Trail::new("a", 3), endpoint.run());
            run.deliver(trail.batch(1..=1)).deliver(trail.batch(2..=3));
            assert!(run.withheld.is_empty() && run.errors.iter().all(|error| error.starts_with("entry 2: ")));
            assert!(endpoint.requests().iter().all(|it| !it.body.contains("withheld")), "{answer} {length}");
            assert!(endpoint.requests().last().unwrap().body.ends_with(&trail.text(3..=3)));
        }
    }
}

#[test]
fn an_endpoint_that_fails_half_of_all_requests_gets_every_entry_whole() {
    for answer in ["400 Bad", "500 Oops", "504 Slow"] {
        let mut random = fastrand::Rng::with_seed(1);
        let draws: Vec<_> = (0..20_000).map(|_| random.bool()).collect();
        let endpoint = Endpoint::new(Json, move |number, _| if draws[number] { answer } else { OK }.into());
        assert_eq!(endpoint.run().deliver(Trail::new("a", 500).batch(1..=500)).withheld, [0; 0], "{answer}");
    }
}

#[test]
fn an_endpoint_that_takes_no_line_at_all_gets_no_stub() {
    let endpoint = Endpoint::new(Json, |_, body| if body.contains("\"v\":1") { "400 Bad" } else { OK }.into());
    let run = endpoint.run();
    run.fails(Trail::new("a", 2).batch(1..=2));
    for _ in 0..12 {
        run.courier.retry_now();
        assert!(run.fails(Default::default()).0.starts_with("even without its values"));
    }
    assert!(endpoint.accepted().is_empty());
}

#[test]
fn an_endpoint_that_refuses_every_form_gets_the_whole_entry_when_it_recovers() {
    let trail = Trail::new("a", 1);
    for length in [4, 3] {
        let endpoint = Endpoint::scripted(Json, &vec!["400 Bad"; length]);
        let mut run = endpoint.run();
        run.deliver(trail.batch(1..=1));
        assert!(length == 3 || run.errors[1].starts_with("entry 1: even without its values, http"), "{:?}", run.errors);
        assert_eq!((endpoint.accepted().pop().as_deref(), run.withheld), (Some(trail.line(1)), vec![]));
        let keys: HashSet<_> = endpoint.requests().iter().map(|it| it.headers["idempotency-key"].clone()).collect();
        assert_eq!(keys.len(), 3, "each form of the entry has its own key");
    }
}

#[test]
fn a_batch_of_any_size_that_times_out_is_halved() {
    let mut endpoint = Endpoint::new(Ndjson, |_, body| if body.lines().count() > 2 { HANG } else { OK }.into());
    endpoint.config.route.timeout = Duration::from_millis(500);
    let trail = Trail::new("a", 8);
    assert_eq!(endpoint.run().deliver(trail.batch(1..=8)).withheld, [0; 0]);
    assert_eq!(arrived(&endpoint).join("\n") + "\n", trail.text(1..=8));
}

#[test]
fn a_web_page_is_a_failure_and_a_short_text_is_not() {
    let endpoint = Endpoint::scripted(Json, &[SIGN_IN, "200 OK\r\nContent-Type: text/html\r\n\r\nok"]);
    let errors = endpoint.run().deliver(Trail::new("a", 1).batch(1..=1)).errors.clone();
    assert!(matches!(&errors[..], [error] if error.contains("200 OK with a web page")), "{errors:?}");
}

#[test]
fn an_answer_with_no_end_is_read_only_in_part() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut endpoint = Endpoint::scripted(Otlp, &[]);
    endpoint.config.url = format!("http://{}", listener.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n[").unwrap();
        (0..1024).take_while(|_| stream.write_all(&[b'['; 1 << 20]).is_ok()).count()
    });
    let (error, _) = endpoint.run().fails(Trail::new("a", 1).batch(1..=1));
    assert!(error.contains("not as an OpenTelemetry collector does"), "{error}");
    assert!(server.join().unwrap() < 64);
}

#[test]
fn no_redirect_is_followed() {
    let elsewhere = Endpoint::scripted(Json, &[]);
    for status in [301, 302, 303, 307, 308] {
        let endpoint = Endpoint::scripted(Json, &[&format!("{status} Moved\r\nLocation: {}", elsewhere.config.url)]);
        let (error, _) = endpoint.run().fails(Trail::new("a", 1).batch(1..=1));
        assert!(error.contains(&format!("answered {status}")) && error.contains("not followed"), "{error}");
    }
    assert!(elsewhere.requests().is_empty());
}

#[test]
fn retry_after_is_honoured_up_to_a_minute() {
    let written = |seconds, form| (Utc::now() + TimeDelta::seconds(seconds)).format(form).to_string();
    let date = |seconds| written(seconds, "%a, %d %b %Y %T GMT");
    for (value, seconds) in [
        (date(55), 20..=55),
        (written(55, "%A, %d-%b-%y %T GMT"), 20..=55),
        (written(55, "%a %b %e %T %Y"), 20..=55),
        (date(86_400), 60..=60),
        (date(-5), 0..=0),
        ("7".into(), 7..=7),
        ("9".repeat(30), 60..=60),
        ("-1".into(), 0..=0),
        ("soon".into(), 0..=0),
    ] {
        let endpoint = Endpoint::scripted(Json, &[&format!("429 Slow\r\nRetry-After: {value}")]);
        let (_, wait) = endpoint.run().fails(Trail::new("a", 1).batch(1..=1));
        assert!(seconds.contains(&wait.as_secs()), "{value} gave {wait:?}");
    }
}
