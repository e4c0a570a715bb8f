//! The S3 backend's settings.

use std::path::PathBuf;
use std::time::Duration;

use audit_settings::Weight::{Address, Pinned, Vital};
use audit_settings::value::full_path;
use audit_settings::{Definition, Kind, Settings, Source, define};

use super::bucket::Location;
use super::credentials::Credentials;
use crate::web::{self, check::check_origin, secrets};
use crate::{Route, tls};

pub const CREDENTIALS_FILE: &str = "s3_credentials_file";
/// The settings that decide who gets requests that are signed with the key.
pub const RECEIVER: [&str; 5] = ["s3_endpoint", "s3_bucket", "s3_prefix", "s3_proxy", "tls_ca_file"];

pub const SETTINGS: &[Definition] = &[
    define("s3_endpoint", "", Kind::Text(check_endpoint), "The URL of the S3 service, unless it is AWS.").is(Address),
    define("s3_region", "us-east-1", Kind::Text(check_region), "The bucket's region.").is(Vital),
    define("s3_bucket", "", Kind::Text(check_bucket), "The bucket that entries go to.").is(Address),
    define("s3_prefix", "", Kind::Text(check_prefix), "The folder in that bucket.").is(Address),
    define(CREDENTIALS_FILE, "", Kind::Text(full_path), "A file that holds the access key.")
        .is(Vital)
        .tried_by(|path| Credentials::parse(&secrets::read(path.as_ref())?).map(drop)),
    define("s3_lock_days", "0", Kind::Number(0, 36_500), "Days that each object is locked; 0 is the bucket's default.")
        .is(Vital),
    define("s3_lock_mode", "compliance", Kind::Text(check_lock_mode), "compliance or governance.").is(Vital),
    define("s3_interval", "10s", Kind::Duration(0, 3_600_000), "How long a few entries wait for more.").is(Pinned),
    define("s3_timeout", "1min", Kind::Duration(10, 3_600_000), "How long a request may take.").is(Pinned),
    web::proxy_setting("s3_proxy"),
    web::PROXY_AUTH_FILE,
    tls::CA_FILE,
    tls::CERT_FILE,
    tls::KEY_FILE,
];

#[derive(Clone, PartialEq)]
pub struct S3Config {
    pub location: Location,
    /// It is empty, or ends in `/`.
    pub prefix: String,
    pub credentials_file: PathBuf,
    /// The mode as S3 spells it, and the days.
    pub lock: Option<(String, i64)>,
    pub interval: Duration,
    pub route: Route,
}

fn is_made_of(text: &str, signs: &str) -> bool {
    text.chars().all(|letter| letter.is_ascii_alphanumeric() || signs.contains(letter))
}

fn require(holds: bool, what: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("it must be {what}")) }
}

pub fn check_endpoint(text: &str) -> Result<(), String> {
    check_origin(text, CREDENTIALS_FILE)
}

pub fn check_region(text: &str) -> Result<(), String> {
    require((1..=63).contains(&text.len()) && is_made_of(text, "-_"), "a region's name, such as eu-west-1")
}

pub fn check_bucket(text: &str) -> Result<(), String> {
    let is_name = (3..=63).contains(&text.len()) && is_made_of(text, ".-") && !text.contains(char::is_uppercase);
    require(is_name, "a bucket's name alone: 3 to 63 small letters, digits, dots and hyphens")
}

fn check_prefix(text: &str) -> Result<(), String> {
    let is_folder =
        |name: &str| !matches!(name, "" | "." | "..") && !name.contains(|it: char| it.is_control() || it == '\\');
    let is_path = text == "/" || text.trim_matches('/').split('/').all(is_folder);
    require(is_path && text.len() <= 800, "a folder in the bucket, such as audit/north, of at most 800 bytes")
}

fn check_lock_mode(text: &str) -> Result<(), String> {
    require(["compliance", "governance"].iter().any(|mode| mode.eq_ignore_ascii_case(text)), "compliance or governance")
}

impl S3Config {
    pub fn of(settings: &Settings) -> Result<Self, String> {
        let given = |name| Some(settings.get(name).to_owned()).filter(|text| !text.is_empty());
        let required = |name| given(name).ok_or_else(|| format!("{name} is not set"));
        let (source, from_sql) =
            (settings.source(CREDENTIALS_FILE), |name: &&str| settings.source(name) == Source::Database);
        if let Some(name) = RECEIVER.into_iter().find(from_sql).filter(|_| source.is_higher()) {
            let source = source.as_str();
            return Err(format!("{CREDENTIALS_FILE} comes from the {source}, so {name} must not come from audit_set"));
        }
        let (region, days) = (required("s3_region")?, settings.number("s3_lock_days"));
        Ok(Self {
            location: Location { endpoint: given("s3_endpoint"), region, name: required("s3_bucket")? },
            prefix: settings.get("s3_prefix").split('/').filter(|it| !it.is_empty()).flat_map(|it| [it, "/"]).collect(),
            credentials_file: required(CREDENTIALS_FILE)?.into(),
            lock: (days > 0).then(|| (settings.get("s3_lock_mode").to_ascii_uppercase(), days)),
            interval: settings.duration("s3_interval"),
            route: Route::of(settings, "s3"),
        })
    }
}
