//! The TLS client settings that syslog, HTTP and S3 share. The server's certificate and name are always checked.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use audit_settings::Weight::Vital;
use audit_settings::{Definition, Kind, Settings, define, value};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::text;

pub const CA_FILE: Definition =
    define("tls_ca_file", "", Kind::Text(value::path), "The certificates to trust in place of the system's.").is(Vital);
pub const CERT_FILE: Definition = define(
    "tls_cert_file",
    "",
    Kind::Text(value::full_path),
    "The certificate to show to a receiver that asks for one.",
)
.is(Vital)
.tried_by(|path| certificates(path.as_ref()).map(drop));
pub const KEY_FILE: Definition =
    define("tls_key_file", "", Kind::Text(value::full_path), "That certificate's key, unless its own file has it.")
        .is(Vital)
        .tried_by(|path| private_key(path.as_ref()).map(drop));

/// Many times the size of a bundle of all public roots.
const MAX_FILE_BYTES: usize = 8 << 20;

/// What errors of the TLS library mean for the settings.
const REMEDIES: [(&str, &str); 7] = [
    ("UnknownIssuer", "put its authority's certificate in tls_ca_file"),
    ("not valid for name", "use a host name that its certificate has"),
    ("CertificateRequired", "set tls_cert_file and tls_key_file"),
    ("UnknownCA", "it does not trust the authority of tls_cert_file"),
    ("BadCertificate", "it does not take the certificate in tls_cert_file"),
    ("CertificateExpired", "renew the certificate in tls_cert_file"),
    ("InvalidContentType", "that port does not speak TLS"),
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsFiles {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

fn read_pem(path: &Path) -> Result<String, String> {
    let text = text::read(path, MAX_FILE_BYTES).map_err(|cause| cause.to_string())?;
    // A certificate that was pasted from a YAML file or a mail is often indented.
    Ok(text.lines().map(str::trim).collect::<Vec<_>>().join("\n"))
}

fn damaged(index: usize) -> String {
    format!("certificate {} in it is damaged", index + 1)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = read_pem(path)?;
    let each = CertificateDer::pem_slice_iter(text.as_bytes()).enumerate();
    let all: Vec<_> = each.map(|(index, it)| it.map_err(|_| damaged(index))).collect::<Result<_, _>>()?;
    if all.is_empty() { Err("it holds no certificate in PEM form".into()) } else { Ok(all) }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = read_pem(path)?;
    if text.contains("ENCRYPTED") {
        return Err("its key has a passphrase; remove that with openssl pkey".into());
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| "it holds no private key in PEM form".into())
}

fn unusable(setting: &str, path: &Path, cause: impl Display) -> String {
    format!("could not use {setting} \"{}\": {cause}", path.display())
}

/// An error's text, with its remedy if it is one of TLS.
pub(crate) fn with_remedy(cause: String) -> String {
    match REMEDIES.iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, remedy)) => format!("{cause}; {remedy}"),
        None => cause,
    }
}

impl TlsFiles {
    pub(crate) fn of(settings: &Settings) -> Self {
        let [ca, cert, key] = [CA_FILE, CERT_FILE, KEY_FILE].map(|it| settings.path(it.name));
        Self { ca, cert, key }
    }

    /// The certificates in `tls_ca_file`, or else the system's.
    fn roots(&self) -> Result<RootCertStore, String> {
        let mut store = RootCertStore::empty();
        let Some(path) = &self.ca else {
            store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            let none = "the system has no root certificates; install them or set tls_ca_file";
            return if store.is_empty() { Err(none.into()) } else { Ok(store) };
        };
        let add = |(index, certificate)| store.add(certificate).map_err(|_| damaged(index));
        let added = certificates(path).and_then(|all| all.into_iter().enumerate().try_for_each(add));
        added.map_or_else(|cause| Err(unusable(CA_FILE.name, path, cause)), |()| Ok(store))
    }

    /// Reads the files, unless the connection will not use TLS.
    pub(crate) fn client(&self, is_used: bool) -> Result<ClientConfig, String> {
        #[allow(
            deprecated,
            reason = "the other provider adds post-quantum key exchange, at the price of a long C build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
        let builder = builder.map_err(|cause| format!("could not set up TLS: {cause}"))?;
        let builder = builder.with_root_certificates(if is_used { self.roots()? } else { RootCertStore::empty() });
        let cert = match (&self.cert, &self.key) {
            (Some(cert), _) if is_used => cert,
            (None, Some(_)) if is_used => return Err("tls_key_file is set, and tls_cert_file is not".into()),
            _ => return Ok(builder.with_no_client_auth()),
        };
        let (setting, path) = self.key.as_ref().map_or((CERT_FILE.name, cert), |key| (KEY_FILE.name, key));
        let chain = certificates(cert).map_err(|cause| unusable(CERT_FILE.name, cert, cause))?;
        let key = private_key(path).map_err(|cause| unusable(setting, path, cause))?;
        builder.with_client_auth_cert(chain, key).map_err(|cause| match cause {
            rustls::Error::InconsistentKeys(_) => unusable(setting, path, "its key is not that of the certificate"),
            cause => unusable(CERT_FILE.name, cert, cause),
        })
    }
}
