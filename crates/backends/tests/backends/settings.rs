use audit_settings::{Backend, DEFINITIONS, Definition, Layer, Settings, Source};

fn layer(pairs: &[(&str, &str)]) -> Layer {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

fn resolve(environment: &[(&str, &str)], database: &[(&str, &str)]) -> Settings {
    Settings::resolve(&layer(environment), &Layer::new(), &layer(database), "host")
}

#[test]
fn every_default_can_be_read() {
    let settings = resolve(&[], &[]);
    for definition in &DEFINITIONS {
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
    let error = resolve(&[("syslog_port", "x")], &[]).config(Backend::Syslog).unwrap_err();
    assert!(error.starts_with("syslog_port in the environment"), "{error}");
}

#[test]
fn a_higher_secret_goes_to_no_url_from_sql() {
    let (secret, url) = ([("http_auth_header", "hush")], "http://127.0.0.1/in");
    assert!(resolve(&secret, &[]).forbids(Definition::find("http_url").unwrap(), Some(url)).is_some());
    let settings = resolve(&secret, &[("http_url", url)]);
    assert_eq!(settings.source("http_url"), Source::Database);
    assert!(settings.config(Backend::Http).is_err());
}

#[test]
fn a_record_restores_a_destination_only_while_its_secret_is_the_same() {
    let at = |url, secret| resolve(&[("http_url", url), ("http_auth_header", secret)], &[]);
    let (first, second) = ("http://127.0.0.1:1", "http://127.0.0.1:2");
    let record = at(first, "hush").record_backend("salt", Backend::Http);
    assert!(!format!("{:?}", record.unlike(&Default::default())).contains("hush"));
    assert!(!at(second, "hush").is_same_place("salt", Backend::Http, &record));
    let restored = at(second, "hush").as_recorded("salt", &record).unwrap();
    assert_eq!(restored.config(Backend::Http), at(first, "hush").config(Backend::Http));
    assert!(at(second, "other").as_recorded("salt", &record).is_none());
}
