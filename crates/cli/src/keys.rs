//! Key files: `keygen` makes a pair, and `verify` reads the public half. An existing file is never overwritten.

use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use audit_entry::checkpoint::{SigningKey, VerifyingKey};
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the private key, for the server's signing_key_file
    #[arg(default_value = "audit.key")]
    private: PathBuf,
    /// Where to write the public key, for verify --key [default: PRIVATE.pub]
    public: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let public_path = args.public.clone().unwrap_or_else(|| args.private.with_added_extension("pub"));
    ensure!(public_path != args.private, "the private and the public key need a file each");
    let mut secret_key = [0; 32];
    getrandom::getrandom(&mut secret_key).map_err(|error| anyhow!("the system gave no random bytes: {error}"))?;
    let public = SigningKey::from_bytes(&secret_key).verifying_key();
    // OpenSSL 3.0 cannot read the form of PKCS#8 that also holds the public key.
    let private_pem = KeypairBytes { secret_key, public_key: None }.to_pkcs8_pem(LineEnding::LF)?;
    let public_pem = public.to_public_key_pem(LineEnding::LF)?;

    create(&args.private, 0o600, &private_pem)?;
    create(&public_path, 0o644, &public_pem).inspect_err(|_| drop(fs::remove_file(&args.private)))?;
    writeln!(
        std::io::stdout(),
        "private key: {:?}, for the server's signing_key_file\npublic key:  {public_path:?}, for verify --key ({})",
        args.private,
        audit_entry::hex(public.as_bytes())
    )?;
    Ok(ExitCode::SUCCESS)
}

/// Writes a new file, whole or not at all.
fn create(path: &Path, mode: u32, text: &str) -> Result<()> {
    let mut file = match OpenOptions::new().write(true).create_new(true).mode(mode).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{path:?} exists, and a key is never overwritten; name another file")
        }
        opened => opened.with_context(|| format!("cannot create {path:?}"))?,
    };
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(path)))
        .with_context(|| format!("cannot write {path:?}"))
}

/// Reads every public key in a PEM file, however an editor or a mail program has re-saved it.
pub fn read_public(path: &Path) -> Result<Vec<VerifyingKey>> {
    const LIMIT: u64 = 1 << 20;
    const BEGIN: &str = "-----BEGIN PUBLIC KEY-----";
    const END: &str = "-----END PUBLIC KEY-----";
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(LIMIT).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the key {path:?}"))?;
    // PEM is ASCII, so this undoes a byte-order mark, UTF-16 and any kind of line end at once.
    let text: String = bytes.into_iter().filter(|byte| (b' '..=b'~').contains(byte)).map(char::from).collect();
    ensure!(!text.contains("PRIVATE KEY"), "{path:?} holds a private key; --key takes the public one");
    let blocks = text.split(BEGIN).skip(1).map(|block| {
        let body = block.split_once(END)?.0.replace(' ', "");
        VerifyingKey::from_public_key_pem(&format!("{BEGIN}\n{body}\n{END}\n")).ok()
    });
    blocks
        .collect::<Option<Vec<_>>>()
        .filter(|keys| !keys.is_empty())
        .with_context(|| format!("{path:?} is not an Ed25519 public key in PEM form, as keygen writes it"))
}
