//! The TLS client settings that syslog and HTTP share. The server's certificate and name are always checked.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use audit_settings::{Definition, Kind, Weight, define, value};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::text;

pub const CA_FILE: Definition =
    define("tls_ca_file", "", Kind::Text(value::path), "The certificates to trust in place of the system's.")
        .is(Weight::Vital);

/// Many times the size of a bundle of all public roots.
const MAX_CA_FILE_BYTES: usize = 8 << 20;

/// The certificates in `ca_file`, or else the system's.
pub(crate) fn roots(ca_file: Option<&Path>) -> Result<RootCertStore, String> {
    let mut store = RootCertStore::empty();
    let Some(path) = ca_file else {
        store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let none = "the system has no root certificates; install them or set tls_ca_file";
        return if store.is_empty() { Err(none.into()) } else { Ok(store) };
    };
    let unusable = |cause: &dyn Display| format!("could not use tls_ca_file \"{}\": {cause}", path.display());
    let text = text::read(path, MAX_CA_FILE_BYTES).map_err(|cause| unusable(&cause))?;
    // A certificate that was pasted from a YAML file or a mail is often indented.
    let text = text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    for (index, certificate) in CertificateDer::pem_slice_iter(text.as_bytes()).enumerate() {
        let added = certificate.ok().and_then(|certificate| store.add(certificate).ok());
        added.ok_or_else(|| unusable(&format_args!("certificate {} in it is damaged", index + 1)))?;
    }
    if store.is_empty() { Err(unusable(&"it holds no certificate in PEM form")) } else { Ok(store) }
}

pub(crate) fn client(roots: RootCertStore) -> Result<ClientConfig, String> {
    #[allow(deprecated, reason = "the other provider adds post-quantum key exchange, at the price of a long C build")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
    let builder = builder.map_err(|cause| format!("could not set up TLS: {cause}"))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
