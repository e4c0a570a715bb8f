//! The `audit-trail` command. All of it is in the library, where tests can reach it.

fn main() -> std::process::ExitCode {
    audit_trail::main()
}
