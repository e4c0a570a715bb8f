"""The file backend: every entry exactly once, whatever happens to the file."""

import os
import re
import stat
from datetime import UTC, datetime, timedelta

import pytest

from harness import assert_replays, check_chain, give_to_server, parse, read_lines, small_disk, wait_until
from sandbox.process import run, spawn


def add(db, count=1):
    last = db.one("SELECT coalesce(max(id), 0) FROM person")
    db.sql("INSERT INTO person SELECT generate_series(%s, %s), 'x'", last + 1, last + count)


def assert_whole(db, *files):
    db.flush()
    lines = read_lines(*files)
    assert lines == db.lines()
    assert_replays(check_chain(lines), db, "person")
    assert (db.status("file")["backlog"], db.status("file")["last_error"]) == (0, None)


def age(file, days):
    """Makes the file look as if it was last written some days ago, and returns the name that it should be given."""
    then = datetime.now(UTC) - timedelta(days=days)
    os.utime(file, (then.timestamp(), then.timestamp()))
    return file.with_name(f"{file.name}.{then:%Y-%m-%d}")


def test_a_commit_reaches_a_private_file_in_a_new_folder_unprompted(db, folder):
    db.audit()
    add(db)
    file = db.write_to(folder / "new" / "deeper" / "audit.jsonl")
    db.sql("UPDATE person SET name = %s", "two\nlines")
    wait_until(lambda: any(b"two\\nlines" in line for line in read_lines(file)), "the entry to be written")
    assert_whole(db, file)
    assert stat.S_IMODE(file.stat().st_mode) & ~0o640 == 0
    status = db.status("file")
    assert status["enabled"] and status["last_success"] and status["delivered_seq"] == db.head()


def test_a_backend_that_is_switched_back_on_continues_from_its_cursor(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    db.set(backend_file="off")
    db.flush()
    add(db, 3)
    db.flush()
    assert b'public.person","method' not in file.read_bytes()
    db.set(backend_file="on")
    assert_whole(db, file)


def test_a_denied_path_shows_its_cause_and_heals(db, folder):
    folder.chmod(0o500)
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    add(db, 3)
    assert str(folder) in db.failure("file", "permission denied")
    assert db.one("SELECT audit_flush('200 ms')") is False
    assert db.status("file")["backlog"] >= 3
    folder.chmod(0o700)
    assert_whole(db, file)


def test_a_path_that_is_a_folder_shows_its_cause_and_can_be_corrected(db, folder):
    db.set(file_path=folder / "later")
    (folder / "later").mkdir()
    db.set(backend_file="on")
    db.audit()
    assert str(folder) in db.failure("file", "not a regular file")
    db.set(file_path=folder / "audit.jsonl")
    assert_whole(db, folder / "audit.jsonl")


def test_a_full_disk_shows_its_cause_and_heals_and_tail_repeats_nothing(db, folder):
    with small_disk(folder, 512 * 1024) as disk:
        ballast = disk / "ballast"
        run(["fallocate", "--length", "448K", ballast], folder)
        file = db.write_to(disk / "audit.jsonl")
        db.audit()
        db.flush()
        tail = spawn(["tail", "-F", "--lines=+1", "--sleep-interval=0.001", file], folder / "followed")
        try:
            add(db, 200)
            db.failure("file", "no space left")
            for _ in range(30):
                assert db.one("SELECT audit_flush('20 ms')") is False
            run(["rm", ballast], folder)
            assert_whole(db, file)
            wait_until(lambda: db.lines()[-1] in read_lines(folder / "followed"), "tail to catch up")
            assert read_lines(folder / "followed") == db.lines()
        finally:
            tail.kill()
            tail.wait()


def test_an_unreadable_file_beside_it_is_passed_over_with_a_warning(db, folder):
    (folder / "audit.jsonl.bak").touch(0o000)
    db.audit()
    assert_whole(db, db.write_to(folder / "audit.jsonl"))
    assert re.search(r'WARNING.*could not read ".*audit.jsonl.bak": Permission denied', db.cluster.log())


def test_a_file_that_cannot_be_rotated_is_appended_to_and_says_so(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    # The rename then fails, as it does for a file that is append-only or mounted.
    folder.chmod(0o500)
    age(file, 1)
    for _ in range(2):
        add(db)
        db.flush()
        assert read_lines(file) == db.lines()
        assert "could not rotate" in db.status("file")["last_error"]
        assert db.one("SELECT pg_terminate_backend(%s, 30000)", *db.cluster.workers(db.name))
    folder.chmod(0o700)
    add(db)
    db.flush()
    assert_whole(db, *folder.glob("audit.jsonl.*"), file)
    assert len(read_lines(file)) == 1


def test_rotation_keeps_the_mode_and_can_be_turned_off(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    file.chmod(0o660)
    rotated = age(file, 1)
    add(db)
    db.flush()
    db.set(file_rotate="off")
    assert_whole(db, rotated, file)
    assert (file.stat().st_mode, file.stat().st_gid) == (rotated.stat().st_mode, rotated.stat().st_gid)
    age(file, 2)
    add(db)
    assert_whole(db, rotated, file)


@pytest.mark.parametrize("kept", [1, 100, -1])
def test_a_torn_last_line_is_repaired(new_cluster, folder, kept):
    cluster = new_cluster()
    db = cluster.create_db()
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    db.set(backend_file="off")
    db.flush()
    add(db, 3)
    db.flush()
    # What a crash in the middle of a write leaves: lines that the cursor does not know of, the last of them cut.
    whole, torn = db.lines()[len(read_lines(file)) :][:2]
    cluster.crash()
    with file.open("ab") as output:
        output.write(whole + b"\n" + (torn + b"\n")[:kept])
    cluster.start()
    db.reconnect()
    db.set(backend_file="on")
    assert_whole(db, file)


def test_the_file_is_rotated_after_the_days_end_and_nothing_is_overwritten(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    first, rotated = read_lines(file), age(file, 1)
    add(db)
    assert_whole(db, rotated, file)
    assert read_lines(rotated) == first
    age(file, 1)
    add(db)
    db.flush()
    [second] = set(folder.glob(f"{rotated.name}?*"))
    assert_whole(db, rotated, second, file)


def test_only_rotated_files_past_file_keep_days_are_removed(db, folder):
    today = datetime.now(UTC)
    names = {days: f"audit.jsonl.{today - timedelta(days=days):%Y-%m-%d}" for days in (3, 30)}
    for name in [*names.values(), "audit.jsonl.notes", "other.jsonl.2001-01-01"]:
        (folder / name).touch()
        age(give_to_server(folder / name), 3 if name == names[3] else 30)
    db.set(file_keep_days=7)
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    age(file, 1)
    add(db)
    wait_until(lambda: not (folder / names[30]).exists(), "the old file to go")
    assert {names[3], "audit.jsonl.notes", "other.jsonl.2001-01-01"} <= {path.name for path in folder.iterdir()}


def test_a_file_that_is_moved_away_is_started_again(db, folder):
    file = db.write_to(folder / "audit.jsonl")
    db.audit()
    db.flush()
    moved = file.rename(folder / "moved")
    add(db)
    assert_whole(db, moved, file)
    assert read_lines(file)


def test_several_databases_share_a_path(db, folder):
    file = folder / "audit.jsonl"
    databases = [db, db.cluster.create_db("second"), db.cluster.create_db("third")]
    for each in databases:
        each.write_to(file)
        each.audit()
    for _ in range(10):
        for each in databases:
            add(each, 50)
    for each in databases:
        each.flush()
    for each in databases:
        assert [line for line in read_lines(file) if parse(line)["database"] == each.name] == each.lines()
