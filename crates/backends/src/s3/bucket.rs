//! Signed requests to one bucket, and what their errors mean.

use std::io::Read;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use reqwest::header::HeaderMap;
use reqwest::{Method, Url};

use super::credentials::Credentials;
use crate::web::answer::code;
use crate::web::{Answer, Client, check};
use crate::{Cause, Failure, Route, Start, Stop};

/// What a signature needs escaped in a path.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const SIGNATURE_SECONDS: u64 = 900;

#[derive(Clone, PartialEq)]
pub struct Location {
    /// `None` is AWS.
    pub endpoint: Option<String>,
    pub region: String,
    pub name: String,
}

pub struct Bucket {
    location: Location,
    pub(super) client: Client,
}

/// One version of an object, or a delete marker.
pub struct Version {
    pub key: String,
    pub id: String,
    pub modified: String,
    /// `None` for a delete marker.
    pub size: Option<u64>,
    pub is_latest: bool,
}

/// A request. Its query and its headers are each sorted by name.
pub(super) struct Request<'a> {
    pub is_put: bool,
    pub key: &'a str,
    pub query: &'a [(&'a str, &'a str)],
    pub headers: &'a [(&'static str, &'a str)],
}

pub(super) const GET: Request<'_> = Request { is_put: false, key: "", query: &[], headers: &[] };

fn child<'a>(parent: roxmltree::Node<'a, '_>, name: &str) -> Option<&'a str> {
    parent.children().find(|node| node.tag_name().name() == name)?.text()
}

/// Reads an answer's XML, if its outermost element has this name.
pub(super) fn xml<T>(
    answer: &Answer,
    root: &str,
    read: impl FnOnce(roxmltree::Node<'_, '_>) -> Option<T>,
) -> Option<T> {
    let document = roxmltree::Document::parse(str::from_utf8(&answer.body).ok()?).ok()?;
    Some(document.root_element()).filter(|element| element.tag_name().name() == root).and_then(read)
}

/// S3's name for an answer's error, or nothing.
pub(super) fn error_name(answer: &Answer) -> String {
    xml(answer, "Error", |error| Some(code(child(error, "Code")?).to_owned())).unwrap_or_default()
}

/// The failure that an answer stands for, if it is not the one that was wanted.
pub(super) fn failure(answer: &Answer) -> Failure {
    let name = error_name(answer);
    let is_about_lock = String::from_utf8_lossy(&answer.body).to_lowercase().replace(' ', "").contains("objectlock");
    let remedy = match (answer.status.as_u16(), &*name) {
        (_, "NoSuchBucket") => "check s3_bucket, or create the bucket",
        (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken") => "check the key in s3_credentials_file",
        (_, "ExpiredToken") => "renew the key in s3_credentials_file",
        (_, "RequestTimeTooSkewed") => "set this host's clock right",
        (300..=399, _)
        | (
            _,
            "AuthorizationQueryParametersError" | "AuthorizationHeaderMalformed" | "InvalidRegion" | "MissingFields",
        ) => "check s3_region and s3_endpoint",
        // MinIO says this of a bucket that is not there, too.
        (400, _) if is_about_lock => "check that s3_bucket exists and has Object Lock, or set s3_lock_days to 0",
        (403, _) => "check the key's policy, and this host's clock",
        (407, _) => "check proxy_auth_file",
        (413, _) => "raise its limit on a request's size",
        (409 | 429 | 500..=599, _) => "it is busy, full or down, and is tried again",
        _ => "check that s3_endpoint is the address of an S3 service",
    };
    let is_large = answer.status == 413 || name == "EntityTooLarge";
    let rest = format!("{}{name}; {remedy}", if name.is_empty() { "" } else { ", " });
    answer.failure(if is_large { Cause::TooLarge } else { Cause::Destination }, &rest)
}

impl Bucket {
    pub fn new(location: Location, route: Route) -> Self {
        Self::with_client(location, Client::new("s3", route, Start::New, Stop::default()))
    }

    pub(super) const fn with_client(location: Location, client: Client) -> Self {
        Self { location, client }
    }

    fn signed(&self, credentials: &Credentials, request: &Request<'_>) -> Result<(Method, Url, HeaderMap), String> {
        let Location { endpoint, region, name } = &self.location;
        let aws = format!("s3.{region}.amazonaws.com{}", if region.starts_with("cn-") { ".cn" } else { "" });
        let base = match endpoint {
            Some(endpoint) => format!("{}/{name}", endpoint.trim_end_matches('/')),
            // AWS's certificate does not cover a name with a dot.
            None if name.contains('.') => format!("https://{aws}/{name}"),
            None => format!("https://{name}.{aws}"),
        };
        let url = check::url(&format!("{base}/{}", utf8_percent_encode(request.key, ESCAPED)))?;
        let (method, own) =
            if request.is_put { (Method::PUT, rusty_s3::Method::Put) } else { (Method::GET, rusty_s3::Method::Get) };
        let Credentials { key_id, secret, token } = credentials;
        let (query, headers) = (request.query.iter().copied(), request.headers.iter().copied());
        let now = jiff::Timestamp::now();
        let url = rusty_s3::signing::sign(
            &now,
            own,
            url,
            key_id,
            secret,
            token.as_deref(),
            region,
            SIGNATURE_SECONDS,
            query,
            headers,
        );
        let mut headers = HeaderMap::new();
        for &(name, value) in request.headers {
            headers.insert(name, check::header_value(value)?);
        }
        Ok((method, url, headers))
    }

    pub(super) fn ask(
        &mut self,
        credentials: &Credentials,
        request: &Request<'_>,
        body: Vec<u8>,
    ) -> Result<Answer, Failure> {
        let (method, url, headers) = self.signed(credentials, request)?;
        self.client.ask(method, &url, headers, body)
    }

    /// One version's bytes, as they arrive.
    pub fn get(&mut self, credentials: &Credentials, version: &Version) -> Result<impl Read + use<>, String> {
        let request = Request { key: &version.key, query: &[("versionId", &version.id)], ..GET };
        let (method, url, headers) = self.signed(credentials, &request)?;
        match self.client.send(method, &url, headers, None).map_err(|failure| failure.error)? {
            response if response.status().is_success() => Ok(response),
            response => Err(Client::read(response).map_or_else(|failure| failure, |answer| failure(&answer)).error),
        }
    }

    /// Visits every version and delete marker under a prefix. A key's versions come together, the newest first.
    pub fn versions(
        &mut self,
        credentials: &Credentials,
        prefix: &str,
        mut visit: impl FnMut(Version) -> Result<(), String>,
    ) -> Result<(), String> {
        let mut after = Some((String::new(), String::new()));
        while let Some((key, id)) = after.take() {
            let query = [
                ("encoding-type", "url"),
                ("key-marker", &key),
                ("prefix", prefix),
                ("version-id-marker", &id),
                ("versions", ""),
            ];
            let query: Vec<_> =
                query.into_iter().filter(|&(name, value)| !value.is_empty() || name == "versions").collect();
            let answer = self.ask(credentials, &Request { query: &query, ..GET }, Vec::new()).map_err(|it| it.error)?;
            let (versions, next) = xml(&answer, "ListVersionsResult", page).ok_or_else(|| failure(&answer).error)?;
            if next == Some((key, id)) {
                return Err(format!("{} lists the same page again and again", answer.place));
            }
            versions.into_iter().try_for_each(&mut visit)?;
            after = next;
        }
        Ok(())
    }
}

/// A page's versions, and where the next page begins.
type Page = (Vec<Version>, Option<(String, String)>);

fn page(root: roxmltree::Node<'_, '_>) -> Option<Page> {
    let is_encoded = child(root, "EncodingType") == Some("url");
    let key = |parent: roxmltree::Node<'_, '_>, name| match child(parent, name)? {
        key if is_encoded => Some(percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned()),
        key => Some(key.to_owned()),
    };
    let version = |node: roxmltree::Node<'_, '_>| {
        Some(Version {
            key: key(node, "Key")?,
            id: child(node, "VersionId").unwrap_or("null").into(),
            modified: child(node, "LastModified").unwrap_or_default().into(),
            size: match node.tag_name().name() {
                "Version" => Some(child(node, "Size")?.parse().ok()?),
                _ => None,
            },
            is_latest: child(node, "IsLatest") == Some("true"),
        })
    };
    let listed = root.children().filter(|node| matches!(node.tag_name().name(), "Version" | "DeleteMarker"));
    let next = match child(root, "IsTruncated") {
        Some("true") => {
            Some((key(root, "NextKeyMarker")?, child(root, "NextVersionIdMarker").unwrap_or_default().into()))
        }
        _ => None,
    };
    Some((listed.map(version).collect::<Option<_>>()?, next))
}
