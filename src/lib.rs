//! The `audit` extension. An entry passes through [`capture`], [`seal`] and [`delivery`], in that order.
//! `docs/architecture.md` shows the layers.

mod api;
mod capture;
mod delivery;
mod fault;
mod guard;
mod hooks;
mod lifecycle;
mod permit;
mod pg;
mod rules;
mod seal;
mod settings;
mod shmem;
mod store;
mod worker;

pgrx::pg_module_magic!();

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    pg::quiet_panics();
    pg::boundary(|| {
        pg::isolation::init();
        settings::init();
        capture::init();
        guard::init();
        lifecycle::dump::init();
        hooks::init();
        capture::calls::init();
        if pg::process::is_preloading() {
            worker::init();
        }
    });
}
