//! The HTTP client of the HTTP and S3 backends: its way to a receiver, and one request.

pub mod answer;
pub mod check;
pub mod secrets;

use std::error::Error;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use audit_settings::{Definition, Kind, Settings, Weight, define, value};
use flate2::{Compression, write::GzEncoder};
use reqwest::blocking::Response;
use reqwest::header::HeaderMap;
use reqwest::{Method, Proxy, Url, redirect};

pub use self::answer::Answer;
use self::secrets::Secrets;
use crate::tls::{self, TlsFiles};
use crate::{Cause, Failure, Start, Stop};

/// No more of an answer is read. The longest that we need is a page of S3's versions.
const MAX_ANSWER_BYTES: u64 = 4 << 20;
/// A connection whose requests fail is made again at this age, with the certificates that the files have by then.
const RECONNECT_AFTER: Duration = Duration::from_secs(30);

pub const PROXY_AUTH_FILE: Definition =
    define("proxy_auth_file", "", Kind::Text(value::full_path), "A file that holds a proxy's user:password.")
        .is(Weight::Vital)
        .tried_by(|path| proxy_login(&secrets::read(path.as_ref())?).map(drop));

pub fn check_proxy(text: &str) -> Result<(), String> {
    check::check_origin(text, PROXY_AUTH_FILE.name)
}

pub const fn proxy_setting(name: &'static str) -> Definition {
    define(name, "", Kind::Text(check_proxy), "The URL of the proxy that requests go through.").is(Weight::Vital)
}

fn proxy_login(text: &str) -> Result<(String, String), String> {
    let login = text.split_once(':').filter(|_| !text.contains(char::is_control));
    login.map(|(user, password)| (user.into(), password.into())).ok_or("it must be one line, user:password".into())
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::with_capacity(bytes.len() / 2), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}

/// How requests reach their receiver.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    pub tls: TlsFiles,
    pub proxy: Option<String>,
    pub proxy_auth_file: Option<PathBuf>,
    pub timeout: Duration,
}

impl Route {
    /// `backend` begins the names of its own settings.
    pub(crate) fn of(settings: &Settings, backend: &str) -> Self {
        Self {
            tls: TlsFiles::of(settings),
            proxy: Some(settings.get(&format!("{backend}_proxy")).to_owned()).filter(|url| !url.is_empty()),
            proxy_auth_file: settings.path(PROXY_AUTH_FILE.name),
            timeout: settings.duration(&format!("{backend}_timeout")),
        }
    }
}

pub struct Client {
    pub route: Route,
    pub secrets: Secrets,
    pub stop: Stop,
    backend: &'static str,
    /// With the time when it was made. It is dropped after a request that got no answer.
    open: Option<(reqwest::blocking::Client, Instant)>,
}

impl Client {
    pub fn new(backend: &'static str, route: Route, start: Start, stop: Stop) -> Self {
        Self { route, secrets: Secrets::new(start, stop.clone()), stop, backend, open: None }
    }

    fn connect(&mut self, url: &Url) -> Result<(reqwest::blocking::Client, Instant), String> {
        let unusable = |error| format!("could not start the HTTP client: {}", root_cause(error));
        let proxy_url = self.route.proxy.as_deref().map(check::url).transpose()?;
        let uses_tls = proxy_url.iter().chain([url]).any(|url| url.scheme() == "https");
        let mut builder = reqwest::blocking::Client::builder()
            .tls_backend_preconfigured(self.route.tls.client(uses_tls)?)
            // A redirect can turn the POST into a GET, whose 200 delivered nothing, or take the secret elsewhere.
            .redirect(redirect::Policy::none())
            .no_proxy()
            .http1_title_case_headers()
            .timeout(self.route.timeout)
            .user_agent(concat!("audit/", env!("CARGO_PKG_VERSION")));
        if let Some(mut proxy) = proxy_url.map(Proxy::all).transpose().map_err(unusable)? {
            if let Some(path) = &self.route.proxy_auth_file {
                let (user, password) = self.secrets.get(PROXY_AUTH_FILE.name, path, proxy_login)?;
                proxy = proxy.basic_auth(&user, &password);
            }
            builder = builder.proxy(proxy);
        }
        Ok((builder.build().map_err(unusable)?, Instant::now()))
    }

    /// With a body, the time limit is for the whole exchange. Without one, it is for each read of the answer.
    pub fn send(
        &mut self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
        body: Option<Vec<u8>>,
    ) -> Result<Response, Failure> {
        let (client, made) = self.open.take().map_or_else(|| self.connect(url), Ok)?;
        self.stop.check().map_err(|cause| cause.to_string())?;
        // S3 refuses a PUT without reading its body, and then drops the connection, not always with a word.
        let is_put = method == Method::PUT;
        let mut request = client.request(method, url.clone()).headers(headers);
        if let Some(body) = body {
            request = request.timeout(self.route.timeout).body(body);
        }
        let response = request.send().map_err(|error| self.network_error(url, error))?;
        let is_fresh = made.elapsed() < RECONNECT_AFTER && response.status() != 407 && !is_put;
        self.open = (response.status().is_success() || is_fresh).then_some((client, made));
        Ok(response)
    }

    /// Sends a request, and reads its answer, all within the time limit.
    pub fn ask(&mut self, method: Method, url: &Url, headers: HeaderMap, body: Vec<u8>) -> Result<Answer, Failure> {
        let response = self.send(method, url, headers, Some(body))?;
        Self::read(response)
    }

    pub fn read(mut response: Response) -> Result<Answer, Failure> {
        let (status, place) = (response.status(), check::redact_url(response.url().as_str()));
        let mut answer = Answer { status, headers: std::mem::take(response.headers_mut()), body: Vec::new(), place };
        match response.take(MAX_ANSWER_BYTES).read_to_end(&mut answer.body) {
            Err(_) if status.is_success() => Err(answer.failure(Cause::Unclear, ", and did not finish its answer")),
            _ => Ok(answer),
        }
    }

    fn network_error(&self, url: &Url, error: reqwest::Error) -> Failure {
        let (mut place, backend) = (check::redact_url(url.as_str()), self.backend);
        place.extend(self.route.proxy.iter().map(|proxy| format!(" through the proxy {proxy}")));
        if error.is_timeout() {
            let error = format!("request to {place} timed out after {:?} ({backend}_timeout)", self.route.timeout);
            return Failure::new(Cause::Timeout, error);
        }
        let (is_connect, cause) = (error.is_connect(), root_cause(error));
        let remedy = match tls::with_remedy(cause.clone()) {
            // Under TLS 1.3, a receiver refuses our certificate only after the connection is made.
            explained if explained != cause => return format!("could not connect to {place}: {explained}").into(),
            _ if cause.contains("proxy auth") => "check proxy_auth_file",
            _ if is_connect => "check its address, and that it is running",
            _ => {
                return Failure::new(
                    Cause::Unclear,
                    format!("request to {place} failed: {cause}; its own log may say why"),
                );
            }
        };
        format!("could not connect to {place}: {cause}; {remedy}").into()
    }
}

/// The innermost error. The outer ones say little, and the outermost quotes the URL.
fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    std::iter::successors(error.source(), |&cause| cause.source()).last().unwrap_or(&error).to_string()
}
