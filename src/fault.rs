//! Named points at which a test can end or hold a worker, and sizes that it can reduce. They are in no release build.

/// Ends this process if the data directory has a file for this point, in the way that the file says. `hold` makes it
/// empty the file instead, and wait until that is removed.
#[cfg(feature = "faults")]
pub fn point(name: &str) {
    let path = format!("audit-fault-{name}");
    let Some(how) = std::fs::read_to_string(&path).ok().filter(|how| !how.is_empty()) else { return };
    if how == "hold" && std::fs::write(&path, "").is_ok() {
        while std::fs::exists(&path).is_ok_and(|exists| exists) {
            std::thread::sleep(std::time::Duration::from_millis(5));
            pgrx::pg_sys::check_for_interrupts!();
        }
    } else if std::fs::remove_file(path).is_ok() {
        // SAFETY: the signal is for this process, and the server handles either.
        unsafe { libc::raise(if how == "crash" { libc::SIGKILL } else { libc::SIGTERM }) };
        pgrx::pg_sys::check_for_interrupts!();
    }
}

#[cfg(not(feature = "faults"))]
pub const fn point(_name: &str) {}

/// The number in this environment variable, or else `usual`.
#[inline]
pub fn size<T: std::str::FromStr>(variable: &str, usual: T) -> T {
    cfg!(feature = "faults").then(|| std::env::var(variable).ok()?.parse().ok()).flatten().unwrap_or(usual)
}
