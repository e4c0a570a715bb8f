"""The check of imports that `make lint` runs."""

import pytest

from layers import rust_problems, sql_problems

SOUND = {
    "lib.rs": "mod high; mod low;",
    "high/mod.rs": "use crate::low::{self, Thing as Item}; fn run() { low::parts::make(Item) }",
    "low/mod.rs": "pub mod parts; mod thing; pub use self::thing::Thing; pub use std::fs::File;",
    "low/parts.rs": 'use super::{File, Thing}; fn make(_: Thing, _: File) { "crate::high::run"; } // crate::high::run',
    "low/thing.rs": "pub struct Thing; #[cfg(test)] mod tests { fn test() { crate::high::run() } }",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize(
    ("change", "layers", "problem"),
    [
        ({}, "high; low", None),
        ({}, "low; high", "not in a lower layer"),
        ({}, "high low", "not in a lower layer"),
        ({}, "high", "not in a lower layer"),
        ({"low/thing.rs": "fn new() { super::parts::make() }"}, "", "circle"),
        ({"low/thing.rs": "use crate::{\n    high::{run},\n};\nfn new() { run() }"}, "", "circle"),
    ],
)
def test_rust_files_import_one_way(tmp_path, change, layers, problem):
    problems = list(rust_problems(write(tmp_path, SOUND | change), layers))
    assert all(problem in text for text in problems) and bool(problems) == bool(problem)


def test_a_sql_file_uses_only_earlier_ones(tmp_path):
    first = (
        "-- See audit.second().\nCREATE VIEW audit.first AS SELECT 1;\nCOMMENT ON VIEW audit.first IS 'audit.second';"
    )
    files = {"1.sql": first, "2.sql": "CREATE FUNCTION audit.second() RETURN (TABLE audit.first);"}
    assert list(sql_problems(write(tmp_path, files))) == []
    [problem] = sql_problems(write(tmp_path, {"1.sql": first + "\nSELECT audit.second();"}))
    assert "uses audit.second" in problem
