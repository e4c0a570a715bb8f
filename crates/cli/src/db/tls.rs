//! `sslmode` and its files, with libpq's meanings: only `verify-full` checks the server's name, and the weaker modes
//! check its certificate only where there is a root certificate to check it against.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::syntax::Options;

/// Takes the TLS options out of `options`.
pub fn configure(options: &mut Options, home: Option<&Path>) -> Result<(SslMode, MakeRustlsConnect)> {
    let mut file = |option, default| {
        let default = home.map(|home| home.join(".postgresql").join(default)).filter(|path| path.exists());
        options.remove(option).map(PathBuf::from).or(default)
    };
    let root = file("sslrootcert", "root.crt");
    let identity = (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
    let system = root.as_deref() == Some(Path::new("system"));
    let name = options.remove("sslmode").unwrap_or_else(|| if system { "verify-full" } else { "prefer" }.into());
    let mode = match name.as_str() {
        "disable" => SslMode::Disable,
        "allow" | "prefer" => SslMode::Prefer,
        "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
    };
    let check_name = name == "verify-full";
    let roots = match root {
        _ if mode == SslMode::Disable => None,
        Some(path) if !system => Some(certificates(&path)?),
        None if !name.starts_with("verify") => None,
        _ => {
            // Anyone can get a certificate from a public authority, so it proves nothing without the name.
            ensure!(check_name, "sslmode={name} needs a file in sslrootcert; the system's roots need verify-full");
            Some(rustls_native_certs::load_native_certs().certs)
        }
    };
    let roots = roots.map(|certificates| {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates);
        store
    });

    #[allow(deprecated, reason = "the other provider adds post-quantum key exchange, at the price of a long C build")]
    let provider = ring::default_provider();
    let verifier = Verifier { roots, check_name, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let config = match identity {
        (Some(certificate), key) if mode != SslMode::Disable => {
            let key = key.context("sslcert needs sslkey")?;
            let der = PrivateKeyDer::from_pem_file(&key).ok();
            let der = der.with_context(|| format!("cannot read an unencrypted private key from {key:?}"))?;
            builder.with_client_auth_cert(certificates(&certificate)?, der).context("cannot use sslcert and sslkey")?
        }
        _ => builder.with_no_client_auth(),
    };
    Ok((mode, MakeRustlsConnect::new(config)))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("cannot read certificates from {path:?}"))?;
    ensure!(!all.is_empty(), "{path:?} holds no certificate in PEM form");
    Ok(all)
}

#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all)?;
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
