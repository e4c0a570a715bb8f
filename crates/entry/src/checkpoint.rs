//! Signed checkpoints. A checkpoint signs its own `prev`, and with it every entry before.

use ed25519_dalek::pkcs8::DecodePrivateKey;
use ed25519_dalek::{Signature, Signer};
pub use ed25519_dalek::{SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{Hash, hex, unhex};

/// What a signature covers: these fields of the checkpoint's own entry.
#[derive(Clone, Copy, Debug)]
pub struct Statement<'a> {
    pub chain: &'a [u8],
    pub seq: i64,
    pub prev: &'a Hash,
    pub ts: &'a [u8],
}

/// The `extra_data` of a signed checkpoint, both in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed {
    pub public_key: String,
    pub signature: String,
}

impl Statement<'_> {
    fn message(&self) -> Vec<u8> {
        let (seq, prev) = (self.seq.to_string(), hex(self.prev));
        [b"audit checkpoint 1", self.chain, seq.as_bytes(), prev.as_bytes(), self.ts].join(&b'\n')
    }

    pub fn sign(&self, key: &SigningKey) -> Signed {
        Signed {
            public_key: hex(key.verifying_key().as_bytes()),
            signature: hex(&key.sign(&self.message()).to_bytes()),
        }
    }

    /// The key that made the signature, if the signature is valid. The caller decides whether to trust that key.
    pub fn signer(&self, signed: &Signed) -> Option<VerifyingKey> {
        let key = VerifyingKey::from_bytes(&unhex(signed.public_key.as_bytes())?).ok()?;
        let signature = Signature::from_bytes(&unhex(signed.signature.as_bytes())?);
        key.verify_strict(&self.message(), &signature).is_ok().then_some(key)
    }
}

/// Reads a private key file: PKCS#8 in PEM, as `audit-trail keygen` and `openssl genpkey -algorithm ed25519` write it.
/// The error never quotes the file.
pub fn read_signing_key(file: &[u8]) -> Result<SigningKey, &'static str> {
    let text = String::from_utf8_lossy(file);
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).filter(|line| !line.is_empty());
    SigningKey::from_pkcs8_pem(&lines.collect::<Vec<_>>().join("\n"))
        .map_err(|_| "it is not an Ed25519 private key in PEM form")
}
