//! The program itself: its arguments, key files, output and exit status.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use audit_entry::checkpoint::{SigningKey, read_signing_key};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// The exit status, and all output.
    fn pipe(&self, args: &str, input: &[u8]) -> (i32, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_audit-trail"));
        command.args(args.split(' ')).current_dir(&self.0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    #[track_caller]
    fn expect(&self, args: &str, status: i32, text: &str) -> String {
        let (found, output) = self.pipe(args, b"");
        assert!(found == status && output.contains(text), "exit status {found}\n{output}");
        output
    }

    fn keygen(&self, name: &str) -> SigningKey {
        self.expect(&format!("keygen {name}"), 0, &format!("{name}.pub"));
        read_signing_key(self.read(name).as_bytes()).unwrap()
    }
}

#[test]
fn keygen_makes_a_fresh_private_key_that_only_its_owner_reads() {
    let folder = Folder::new();
    assert_ne!(folder.keygen("a"), folder.keygen("b"));
    assert_eq!(fs::metadata(folder.0.path().join("a")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn keygen_overwrites_nothing_and_leaves_no_half_pair() {
    let folder = Folder::new();
    folder.write("taken", "mine");
    folder.expect("keygen taken", 2, "never overwritten");
    folder.expect("keygen new taken", 2, "never overwritten");
    folder.expect("keygen nowhere/new", 2, "cannot create");
    assert_eq!((folder.read("taken"), fs::read_dir(&folder.0).unwrap().count()), ("mine".into(), 1));
}

#[test]
fn verify_trusts_only_the_keys_that_it_is_given() {
    let folder = Folder::new();
    folder.write("t", Writer::with_rows(3).checkpoint(&folder.keygen("a")).rows(2).text());
    folder.keygen("b");
    folder.write("both", format!("\u{feff}{}{}", folder.read("b.pub"), folder.read("a.pub")).replace('\n', "\r\n"));
    folder.expect("verify t --key a.pub", 0, "unsigned tail: 2 entries");
    folder.expect("verify t --key b.pub --key a.pub", 0, "whole");
    folder.expect("verify t --key both", 0, "whole");
    folder.expect("verify t --key b.pub", 1, "t:4: bad_signature");
    folder.expect("verify t", 0, "proves nothing until --key names it");
    folder.expect("verify t --key t", 2, "not an Ed25519 public key");
    let output = folder.expect("verify t --key a", 2, "holds a private key");
    assert!(!output.contains(folder.read("a").lines().nth(1).unwrap()));
}

#[test]
fn the_exit_status_tells_whole_from_damaged_from_unreadable() {
    let (folder, lines) = (Folder::new(), Writer::with_rows(9).lines);
    folder.write("1.gz", gzip(text(&lines[..3])));
    folder.write("2", text(&lines[3..6]));
    folder.write("3", text(&lines[6..]));
    let output = folder.expect("verify 3 1.gz 2", 0, "whole: 9 entries of 1 chain in 3 files");
    assert!(!output.contains('\r'), "progress is for a terminal");
    folder.expect("verify 3 1.gz", 1, "3:1: gap: seq 4");
    folder.expect("verify 3 1.gz absent", 2, "absent: unreadable: No such file");
    folder.expect("verify .", 2, "Is a directory");
    folder.expect("verify", 2, "Usage");
}

#[test]
fn json_is_one_object_whatever_happens() {
    let folder = Folder::new();
    folder.write("t", Writer::with_rows(3).text().replacen("clerk", "admin", 1));
    let json = |args, status| serde_json::from_str::<Value>(&folder.expect(args, status, "")).unwrap();
    let report = json("verify t --json", 1);
    let problem = &report["problems"][0];
    assert_eq!(report["status"], "damaged");
    assert_eq!((&problem["kind"], &problem["file"], &problem["line"]), (&"edited".into(), &"t".into(), &1.into()));
    assert_eq!(json("verify t --json --key absent", 2)["status"], "unreadable");
}

#[test]
fn a_pipe_is_compared_with_files_that_overlap_it() {
    let (folder, writer) = (Folder::new(), Writer::with_rows(30));
    folder.write("same", text(&writer.lines[5..20]));
    folder.write("other", writer.copy(12).rows(8).text());
    assert_eq!(folder.pipe("verify - same", &gzip(writer.text())).0, 0);
    let (status, output) = folder.pipe("verify - other", writer.text().as_bytes());
    assert!(status == 1 && output.contains("conflict: seq 13"), "{output}");
}

#[test]
fn an_endless_line_is_refused() {
    Folder::new().expect("verify /dev/zero", 2, "/dev/zero:1: unreadable: the line is longer than the limit");
}

#[test]
fn a_failed_connection_does_not_show_the_password() {
    let folder = Folder::new();
    folder.write("t", Writer::with_rows(1).text());
    let no_server = format!("postgresql://ann:hunter2@/shop?host={}", folder.0.path().display());
    for (dsn, cause) in [(&*no_server, "cannot connect"), ("password='hunter2", "invalid connection string")] {
        assert!(!folder.expect(&format!("verify t --dsn {dsn}"), 2, cause).contains("hunter2"));
    }
}
