//! Keeps other web sites out, by checking each request's `Host` and `Origin` headers.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};

/// The addresses under which people reach the console.
pub struct Site {
    public_url: Option<Uri>,
    cookie_name: String,
}

pub fn parse_public_url(text: &str) -> Result<Uri, &'static str> {
    let whole_site = |url: &Uri| {
        matches!(url.scheme_str(), Some("http" | "https")) && url.path_and_query().is_none_or(|rest| rest == "/")
    };
    text.trim()
        .parse()
        .ok()
        .filter(whole_site)
        .ok_or("give a scheme and a host with no path: https://audit.example.org")
}

impl Site {
    pub fn new(port: u16, public_url: Option<Uri>) -> Self {
        // A browser shares cookies between a host's ports, so two consoles need two names.
        Self { public_url, cookie_name: format!("audit_session_{port}") }
    }

    pub fn is_https(&self) -> bool {
        self.public_url.as_ref().is_some_and(|url| url.scheme_str() == Some("https"))
    }

    /// The `Set-Cookie` value that gives the browser a session's id, or takes it back.
    pub fn cookie(&self, id: Option<&str>) -> String {
        let secure = if self.is_https() { "; Secure" } else { "" };
        let expiry = if id.is_none() { "; Max-Age=0" } else { "" };
        format!("{}={}; Path=/; HttpOnly; SameSite=Lax{secure}{expiry}", self.cookie_name, id.unwrap_or_default())
    }

    pub fn session_id<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let cookies =
            headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        cookies
            .filter_map(|cookie| str::from_utf8(cookie).ok())
            .find_map(|cookie| cookie.trim().strip_prefix(&self.cookie_name)?.strip_prefix('='))
    }

    /// Stops DNS rebinding: another site can point its own name at this machine, but not an IP address or `localhost`.
    fn answers_to(&self, host: &Authority) -> bool {
        let name = host.host();
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || name.eq_ignore_ascii_case("localhost")
            || self.public_url.as_ref().and_then(Uri::host).is_some_and(|public| name.eq_ignore_ascii_case(public))
    }

    fn is_own_origin(&self, origin: &HeaderValue, host: &Authority) -> bool {
        let Ok(origin) = Uri::try_from(origin.as_bytes()) else { return false };
        let is_public = |url: &Uri| url.scheme() == origin.scheme() && url.authority() == origin.authority();
        self.public_url.as_ref().is_some_and(is_public)
            || (origin.scheme_str() == Some("http") && origin.authority() == Some(host) && !self.is_https())
    }

    pub fn refusal(&self, request: &Request) -> Option<(StatusCode, &'static str)> {
        let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let Some(host) = host.filter(|host| self.answers_to(host)) else {
            let advice = "The console does not answer to this name. Start it with --public-url and this address.\n";
            return Some((StatusCode::MISDIRECTED_REQUEST, advice));
        };
        // The origin check also protects the sign-in form, which has no session and so no token.
        let foreign = request.headers().get(header::ORIGIN).is_some_and(|origin| !self.is_own_origin(origin, &host));
        let advice = "This form came from another site. Behind a proxy, start the console with --public-url.\n";
        (foreign && !request.method().is_safe()).then_some((StatusCode::FORBIDDEN, advice))
    }
}
