//! S3: each entry at least once, in objects of gzipped lines that are written once and never changed.
//!
//! An object's name ends in a digest of its lines. So one that is there already has these very lines, and a verifier
//! can tell from the name whether its content has been replaced.

mod bucket;
mod config;
mod credentials;

use std::time::Duration;

use audit_entry::hex;
use audit_settings::{Definition, Kind, Settings, define};
use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{SecondsFormat, TimeDelta, Utc};
use sha2::{Digest, Sha256};

pub use self::bucket::{Bucket, Location, Version};
use self::bucket::{GET, Request};
use self::config::{CREDENTIALS_FILE, RECEIVER};
pub use self::config::{S3Config, check_bucket, check_endpoint, check_region};
pub use self::credentials::Credentials;
pub use crate::web::secrets::read as read_secret;
use crate::web::{self, Client};
use crate::{Assurance, Failure, Lines, Receipt, Start, Stop, Transport};

pub const SUFFIX: &str = ".jsonl.gz";
const DIGEST_BYTES: usize = 16;

pub struct S3Backend {
    config: S3Config,
    bucket: Bucket,
    is_lock_checked: bool,
    /// Whether the service takes `If-None-Match`. Without it, a repeat is a second version with the same bytes.
    can_refuse_repeats: bool,
}

/// How the name of an object ends whose lines have this SHA-256.
pub fn name_ending(digest: &[u8]) -> String {
    format!("-{}{SUFFIX}", hex(&digest[..DIGEST_BYTES]))
}

/// `2026/01/15/CHAIN-FIRST-LAST-DIGEST.jsonl.gz`, where the day is that of the first entry's transaction.
fn name(lines: Lines<'_>) -> String {
    let first = lines.parse(lines.first());
    let plain = |text: &[u8]| {
        text.iter().filter(|it| it.is_ascii_hexdigit() || **it == b'-').take(36).map(|&it| char::from(it)).collect()
    };
    let day: String = first.as_ref().and_then(|line| line.tx_ts.get(..10)).map_or("undated".into(), plain);
    let chain: String = first.map_or("unknown".into(), |line| plain(line.chain));
    let (first, last, ending) = (lines.first().seq, lines.last().seq, name_ending(&Sha256::digest(lines.text())));
    format!("{}/{chain}-{first:012}-{last:012}{ending}", day.replace('-', "/"))
}

impl S3Backend {
    /// A bucket with Object Lock and no default retention would take objects and leave them unlocked. A key that may
    /// not read the bucket's configuration cannot tell, and goes on.
    fn check_lock(&mut self, credentials: &Credentials) -> Result<(), Failure> {
        let answer = self.bucket.ask(credentials, &Request { query: &[("object-lock", "")], ..GET }, Vec::new())?;
        let lacks_default = |root: roxmltree::Node<'_, '_>| {
            let has = |name| root.descendants().any(|node| node.tag_name().name() == name && node.has_children());
            Some(has("ObjectLockEnabled") && !has("DefaultRetention"))
        };
        if bucket::xml(&answer, "ObjectLockConfiguration", lacks_default) == Some(true) && self.config.lock.is_none() {
            return Err("the bucket has Object Lock and no default retention; give it one, or set s3_lock_days"
                .to_owned()
                .into());
        }
        if matches!(answer.status.as_u16(), 429 | 500 | 502..=599) || bucket::error_name(&answer) == "NoSuchBucket" {
            Err(bucket::failure(&answer))
        } else {
            Ok(())
        }
    }
}

impl Transport for S3Backend {
    const SWITCH: Definition = define("backend_s3", "off", Kind::Flag, "Delivers entries to an S3 bucket.");
    const SETTINGS: &[Definition] = config::SETTINGS;
    const ASSURANCE: Assurance = Assurance::Acknowledged;
    type Config = S3Config;

    fn configure(settings: &Settings) -> Result<S3Config, String> {
        S3Config::of(settings)
    }

    fn forbids(settings: &Settings, name: &str) -> Option<String> {
        let source = Some(settings.source(CREDENTIALS_FILE)).filter(|it| it.is_higher() && RECEIVER.contains(&name))?;
        Some(format!("The {} sets {CREDENTIALS_FILE}, which serves no destination that SQL chose.", source.as_str()))
    }

    fn interval(config: &S3Config) -> Duration {
        config.interval
    }

    fn new(config: S3Config, start: Start, stop: Stop) -> Self {
        let bucket = Bucket::with_client(config.location.clone(), Client::new("s3", config.route.clone(), start, stop));
        Self { is_lock_checked: false, config, bucket, can_refuse_repeats: true }
    }

    fn limits(&self) -> (usize, usize) {
        (16_384, usize::MAX)
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        let credentials =
            self.bucket.client.secrets.get(CREDENTIALS_FILE, &self.config.credentials_file, Credentials::parse)?;
        // Until an object is taken, the answer may be that of a wrong key or a bucket that is still to be made.
        if !self.is_lock_checked {
            self.check_lock(&credentials).map_err(|failure| Failure::from(failure.error))?;
        }
        let (key, body) = (self.config.prefix.clone() + &name(lines), web::gzip(lines.text()));
        // AWS locks no object that comes without a checksum. It also puts the body under the signature.
        let checksum = BASE64_STANDARD.encode(Sha256::digest(&body));
        let until = |days| (Utc::now() + TimeDelta::days(days)).to_rfc3339_opts(SecondsFormat::Secs, true);
        let lock = self.config.lock.as_ref().map(|(mode, days)| (mode.as_str(), until(*days)));
        let headers = [
            ("content-type", Some("application/gzip")),
            ("if-none-match", self.can_refuse_repeats.then_some("*")),
            ("x-amz-checksum-sha256", Some(&checksum)),
            ("x-amz-object-lock-mode", lock.as_ref().map(|lock| lock.0)),
            ("x-amz-object-lock-retain-until-date", lock.as_ref().map(|lock| &*lock.1)),
        ];
        let headers: Vec<_> = headers.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        let answer =
            self.bucket.ask(&credentials, &Request { is_put: true, key: &key, query: &[], headers: &headers }, body)?;
        let is_repeat = answer.status == 412 && bucket::error_name(&answer) == "PreconditionFailed";
        let is_stored = answer.status.is_success() && answer.headers.contains_key("etag");
        if !is_stored && !is_repeat {
            self.can_refuse_repeats &= answer.status != 501;
            return Err(bucket::failure(&answer));
        }
        self.is_lock_checked = true;
        Ok(Receipt {
            count: lines.items.len(),
            bookmark: self.bucket.client.secrets.note_taken(),
            ..Receipt::default()
        })
    }
}
