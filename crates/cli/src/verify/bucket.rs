//! The trail in an S3 bucket. Object Lock keeps a version from being removed, and lets anyone who may write put another
//! or a delete marker on top of it. So each object's oldest version is checked, and what lies on top is reported.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};
use audit_backends::s3::{self, Bucket, Credentials, Location, Version};
use audit_backends::{Route, TlsFiles};

use super::object::{Connection, NOT_FETCHED, Object};
use super::{Finding, Input, Kind, Progress};
use crate::text::printable;

pub const SCHEME: &str = "s3://";
/// As many as `verify` takes pieces.
const MAX_VERSIONS: usize = 1_000_000;
/// More than any object of ours unpacks to.
const MAX_OBJECT_BYTES: u64 = 1 << 30;

#[derive(clap::Args)]
#[command(next_help_heading = "For s3://")]
pub struct Access {
    /// The S3 service, unless it is AWS [default: $AWS_ENDPOINT_URL]
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<String>,
    /// The bucket's region [default: $AWS_REGION, or us-east-1]
    #[arg(long, value_name = "NAME")]
    s3_region: Option<String>,
    /// The access key [default: $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY, or ~/.aws/credentials]
    #[arg(long, value_name = "FILE")]
    s3_credentials_file: Option<PathBuf>,
    /// The proxy to go through
    #[arg(long, value_name = "URL")]
    s3_proxy: Option<String>,
    /// That proxy's user:password
    #[arg(long, value_name = "FILE")]
    proxy_auth_file: Option<PathBuf>,
    /// The certificates to trust in place of the system's [default: $AWS_CA_BUNDLE]
    #[arg(long, value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "FILE")]
    tls_cert_file: Option<PathBuf>,
    /// Its key, unless the certificate's file has it
    #[arg(long, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
}

/// The first of these variables that is set.
fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

impl Access {
    fn credentials(&self) -> Result<Credentials> {
        if let (None, Some(key_id), Some(secret)) =
            (&self.s3_credentials_file, variable(&["AWS_ACCESS_KEY_ID"]), variable(&["AWS_SECRET_ACCESS_KEY"]))
        {
            return Ok(Credentials { key_id, secret, token: variable(&["AWS_SESSION_TOKEN"]) });
        }
        let usual =
            || variable(&["AWS_SHARED_CREDENTIALS_FILE"]).or_else(|| Some(variable(&["HOME"])? + "/.aws/credentials"));
        let path = self.s3_credentials_file.clone().or_else(|| usual().map(PathBuf::from)).unwrap_or_default();
        let read = s3::read_secret(&path).and_then(|text| Credentials::parse(&text)).map_err(Error::msg);
        read.with_context(|| format!("cannot take an access key from {} (see --s3-credentials-file)", path.display()))
    }

    fn connect(&self, name: &str) -> Result<Connection> {
        let endpoint = self.s3_endpoint.clone().or_else(|| variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]));
        let region = self.s3_region.clone().or_else(|| variable(&["AWS_REGION", "AWS_DEFAULT_REGION"]));
        let region = region.unwrap_or("us-east-1".into());
        s3::check_bucket(name).map_err(|cause| anyhow!("invalid bucket: {cause}"))?;
        s3::check_region(&region).map_err(|cause| anyhow!("invalid region: {cause}"))?;
        endpoint
            .as_deref()
            .map(s3::check_endpoint)
            .transpose()
            .map_err(|cause| anyhow!("invalid endpoint: {cause}"))?;
        self.s3_proxy
            .as_deref()
            .map(audit_backends::check_proxy)
            .transpose()
            .map_err(|cause| anyhow!("invalid proxy: {cause}"))?;
        let ca = self.tls_ca_file.clone().or_else(|| variable(&["AWS_CA_BUNDLE"]).map(PathBuf::from));
        let route = Route {
            tls: TlsFiles { ca, cert: self.tls_cert_file.clone(), key: self.tls_key_file.clone() },
            proxy: self.s3_proxy.clone(),
            proxy_auth_file: self.proxy_auth_file.clone(),
            timeout: Duration::from_secs(60),
        };
        let bucket = Bucket::new(Location { endpoint, region, name: name.into() }, route).into();
        Ok(Connection { bucket, credentials: self.credentials()?, root: format!("{SCHEME}{name}/") })
    }

    /// The oldest version of each object under `BUCKET/PREFIX`. What hides or replaces one goes to `findings`.
    pub fn list(&self, place: &str, findings: &mut Vec<Finding>) -> Result<Vec<Input<'static>>> {
        let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
        let connection = Rc::new(self.connect(name)?);
        // A folder `north` is not to include `northeast`.
        let is_folder = !prefix.is_empty() && !prefix.ends_with('/') && !prefix.ends_with(s3::SUFFIX);
        let prefix = format!("{prefix}{}", if is_folder { "/" } else { "" });
        let (mut keys, mut count) = (BTreeMap::<String, Vec<Version>>::new(), 0);
        let listed = connection.bucket.borrow_mut().versions(&connection.credentials, &prefix, |version| {
            count += 1;
            if version.key.ends_with(s3::SUFFIX) {
                keys.entry(version.key.clone()).or_default().push(version);
            }
            if count <= MAX_VERSIONS {
                Ok(())
            } else {
                Err("it has more than a million objects; check a month at a time".into())
            }
        });
        listed.map_err(|cause| anyhow!("cannot list {SCHEME}{place}: {}", with_options(&cause)))?;
        ensure!(!keys.is_empty(), "{SCHEME}{place} has no object whose name ends in {}", s3::SUFFIX);

        let input =
            |version| Input::Object(Object { connection: connection.clone(), version, matches_name: None.into() });
        let mut inputs = Vec::new();
        for (key, versions) in keys {
            let (markers, mut versions): (Vec<_>, Vec<_>) = versions.into_iter().partition(|it| it.size.is_none());
            let mut add = |kind, cause| findings.push(finding(kind, &format!("{}{key}", connection.root), cause));
            for Version { modified, is_latest, .. } in markers {
                add(
                    Kind::Hidden,
                    match (versions.is_empty(), is_latest) {
                        (true, _) => format!("it was deleted at {modified}, and no version of it is left"),
                        (_, true) => format!("a delete marker of {modified} hides it; the version beneath was checked"),
                        (_, false) => format!("a delete marker of {modified} hid it for a time"),
                    },
                );
            }
            inputs.extend(versions.pop().map(input));
            for later in versions {
                let cause =
                    format!("version {} of {} has other content; the oldest was checked", later.id, later.modified);
                if !is_same_lines(&input(later))? {
                    add(Kind::Replaced, cause);
                }
            }
        }
        Ok(inputs)
    }
}

/// A remedy names the server's settings. Here, each is an option.
fn with_options(error: &str) -> String {
    let names = [
        "s3_endpoint",
        "s3_region",
        "s3_credentials_file",
        "proxy_auth_file",
        "tls_ca_file",
        "tls_cert_file",
        "tls_key_file",
    ];
    let error = error.replace("s3_bucket, or create the bucket", "the bucket's name");
    names.iter().fold(error, |text, name| text.replace(name, &format!("--{}", name.replace('_', "-"))))
}

fn finding(kind: Kind, name: &str, cause: String) -> Finding {
    Finding { file: Some(printable(name)), ..Finding::new(kind, cause) }
}

/// A service that ignores `If-None-Match` keeps an honest repeat as a second version.
fn is_same_lines(input: &Input<'_>) -> Result<bool> {
    let Input::Object(object) = input else { return Ok(true) };
    let skim = |lines: Box<dyn Read + '_>| io::copy(&mut lines.take(MAX_OBJECT_BYTES), &mut io::sink());
    match input.open(&Progress::new(false)).and_then(skim) {
        Err(cause) if cause.kind() == NOT_FETCHED => {
            Err(cause).with_context(|| format!("cannot read {}", input.name()))
        }
        _ => Ok(object.matches_name.get() == Some(true)),
    }
}

/// A finding for each object that has been read, and is not what was written under its name.
pub fn overwritten(inputs: &[Input<'_>]) -> Vec<Finding> {
    let is_other = |input: &&Input<'_>| matches!(input, Input::Object(it) if it.matches_name.get() == Some(false));
    let cause = "its lines are not those that its name stands for, and no earlier version is left";
    inputs.iter().filter(is_other).map(|input| finding(Kind::Replaced, &input.name(), cause.into())).collect()
}
