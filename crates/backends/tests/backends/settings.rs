use audit_backends::{Backend, DEFINITIONS, forbids};
use audit_settings::{Layer, Settings, Source};

fn backend(name: &str) -> &'static Backend {
    Backend::find(name).unwrap()
}

fn layer(pairs: &[(&str, &str)]) -> Layer {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

fn resolve(environment: &[(&str, &str)], database: &[(&str, &str)]) -> Settings {
    Settings::resolve(&DEFINITIONS, [&layer(environment), &Layer::new(), &layer(database)], "host")
}

#[test]
fn every_default_can_be_read() {
    let settings = resolve(&[], &[]);
    for definition in DEFINITIONS.iter() {
        assert_eq!(definition.read(settings.get(definition.name)).as_deref(), Ok(settings.get(definition.name)));
    }
}

#[test]
fn sizes_and_times_take_units() {
    for (name, text, number) in [
        ("max_entry_bytes", "32 MB", 32 << 20),
        ("max_entry_bytes", "'1.5kb'\r", 1536),
        ("http_timeout", "10", 10_000),
        ("http_timeout", "250ms", 250),
        ("checkpoint_interval", "\u{feff}“5 min”", 300_000),
    ] {
        assert_eq!(resolve(&[(name, text)], &[]).number(name), number, "{text}");
    }
}

#[test]
fn a_value_that_cannot_be_read_is_safe() {
    let settings = resolve(&[("backend_file", "o"), ("allow_drop", "sure"), ("retention_days", "1 year")], &[]);
    assert_eq!((settings.flag("backend_file"), settings.flag("allow_drop")), (true, false));
    assert_eq!((settings.number("retention_days"), settings.problems().count()), (0, 3));
    let error = backend("syslog").config(&resolve(&[("syslog_port", "x")], &[])).err().unwrap();
    assert!(error.starts_with("syslog_port in the environment"), "{error}");
}

#[test]
fn a_higher_secret_goes_to_no_url_from_sql() {
    let (secret, url) = ([("http_auth_header", "hush")], "http://127.0.0.1/in");
    assert!(forbids(&resolve(&secret, &[]), &backend("http").settings[0], Some(url)).is_some());
    let settings = resolve(&secret, &[("http_url", url)]);
    assert_eq!(settings.source("http_url"), Source::Database);
    assert!(backend("http").config(&settings).is_err());
}

#[test]
fn a_record_restores_a_destination_only_while_its_secret_is_the_same() {
    let at = |url, secret| resolve(&[("http_url", url), ("http_auth_header", secret)], &[]);
    let (first, second) = ("http://127.0.0.1:1", "http://127.0.0.1:2");
    let record = at(first, "hush").record("salt", |it| backend("http").settings.contains(it));
    assert!(!format!("{:?}", record.unlike(&Default::default())).contains("hush"));
    assert!(!at(second, "hush").is_same_address("salt", backend("http").settings, &record));
    let restored = at(second, "hush").as_recorded("salt", &record).unwrap();
    assert!(backend("http").config(&restored) == backend("http").config(&at(first, "hush")));
    assert!(backend("http").config(&restored) != backend("http").config(&at(second, "hush")));
    assert!(at(second, "other").as_recorded("salt", &record).is_none());
}

#[test]
fn a_value_that_would_mislead_is_refused_without_being_quoted() {
    let read = |name, text| DEFINITIONS.iter().find(|it| it.name == name).unwrap().read(text);
    for (name, text, cause) in [
        ("http_url", "https://user:123/hush@siem.example/in", "%2F"),
        ("http_url", "https://user:/hush@siem.example", "%2F"),
        ("http_url", "https://user:1?hush@siem.example", "%3F"),
        ("http_url", "https://user:a@b#hush@siem.example", "%23"),
        ("syslog_host", "hush.example:514", "syslog_port"),
        ("syslog_host", "[::1]:514", "syslog_port"),
        ("http_proxy", "http://user:hush@proxy.example:3128", "proxy_auth_file"),
        ("s3_endpoint", "https://key:hush@s3.example", "s3_credentials_file"),
        ("s3_endpoint", "https://s3.example/hush", "after its host"),
        ("s3_bucket", "s3://hush", "name alone"),
        ("s3_prefix", "hush/../other", "folder"),
        ("s3_credentials_file", "hush", "full path"),
    ] {
        let error = read(name, text).unwrap_err();
        assert!(error.contains(cause) && !error.contains("hush"), "{text}: {error}");
    }
    for (name, text) in [
        ("http_url", "https://hooks.example/a@b/c"),
        ("http_url", "https://user:a%2Fb@siem.example:8443/in"),
        ("http_url", "http://127.0.0.1:8080/in?by=a@b"),
        ("syslog_host", "fe80::1%eth0"),
        ("syslog_host", "[::1]"),
        ("syslog_host", "/run/a:b"),
    ] {
        assert_eq!(read(name, text).as_deref(), Ok(text));
    }
}

#[test]
fn a_higher_access_key_signs_for_no_bucket_from_sql() {
    let key = [("s3_credentials_file", "/key")];
    let bucket = backend("s3").settings.iter().find(|it| it.name == "s3_bucket").unwrap();
    assert!(forbids(&resolve(&key, &[]), bucket, Some("theirs")).is_some());
    assert!(backend("s3").config(&resolve(&key, &[("s3_bucket", "theirs")])).is_err());
    assert!(backend("s3").config(&resolve(&[key[0], ("s3_bucket", "ours")], &[])).is_ok());
}
