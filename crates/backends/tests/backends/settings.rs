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
