//! The `audit` extension. An entry passes through [`capture`], [`seal`] and [`worker`], in that order.

mod action;
mod calls;
mod capture;
mod fault;
mod guard;
mod hooks;
mod manage;
mod permit;
mod pg;
mod rows;
mod seal;
mod settings;
mod trail;
mod verify;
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
        hooks::init();
        calls::init();
        if pg::process::is_preloading() {
            worker::init();
        }
    });
}
