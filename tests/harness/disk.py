"""A file system small enough to fill, and one that can lose its power."""

import fcntl
import os
import shutil
import struct
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import pytest

from sandbox import give_to_server, spawn, wait_until


@contextmanager
def small_disk(folder: Path, size: int) -> Iterator[Path]:
    """Yields a folder of `size` bytes, or skips the test where users may not have namespaces.

    The mount belongs to one process of the servers' user, so it needs no root and cannot be left behind.
    """
    script = f"mkdir disk && mount -t tmpfs -o size={size} small disk && touch mounted && exec sleep infinity"
    log = folder / "mount.log"
    holder = spawn(["unshare", "--map-root-user", "--mount", "sh", "-c", script], log)
    try:
        wait_until(lambda: holder.poll() is not None or (folder / "mounted").exists(), "the mount")
        disk = Path(f"/proc/{holder.pid}/cwd/disk")
        if not os.access(disk, os.W_OK):
            pytest.skip(f"a small file system cannot be made here: {log.read_text()}")
        yield disk
    finally:
        holder.kill()
        holder.wait()


class CuttableDisk:
    """An ext4 file system at `path` whose power can be cut, for a `with` block. It needs root and a loop device."""

    # EXT4_IOC_SHUTDOWN, and its flag to flush neither data nor the journal.
    _SHUTDOWN, _NO_FLUSH = 0x8004587D, 2

    def __init__(self, folder: Path) -> None:
        self._image, self.path = folder / "disk.img", folder / "disk"
        self.path.mkdir()
        with self._image.open("wb") as image:
            image.truncate(4 << 30)
        subprocess.run(["mkfs.ext4", "-q", "-J", "size=16", "-E", "lazy_journal_init", self._image], check=True)
        self._mount()
        give_to_server(self.path)

    @staticmethod
    def is_available() -> bool:
        tools = all(map(shutil.which, ["mkfs.ext4", "losetup"]))
        return (
            tools and os.geteuid() == 0 and subprocess.run(["losetup", "--find"], capture_output=True).returncode == 0
        )

    def _mount(self) -> None:
        # Without a periodic commit, only a sync makes anything last.
        subprocess.run(["mount", "-o", "loop,commit=600,noinit_itable", self._image, self.path], check=True)

    def sync(self) -> None:
        subprocess.run(["sync", "--file-system", self.path], check=True)

    def cut_power(self) -> None:
        """Loses all that was not synced. Nothing may have a file open on it."""
        (unsynced := self.path / "unsynced").write_text("lost")
        folder = os.open(self.path, os.O_RDONLY)
        fcntl.ioctl(folder, self._SHUTDOWN, struct.pack("I", self._NO_FLUSH))
        os.close(folder)
        wait_until(lambda: subprocess.run(["umount", self.path], capture_output=True).returncode == 0, "the unmount")
        self._mount()
        assert not (unsynced.exists() and unsynced.read_text()), "the power cut has lost nothing"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        subprocess.run(["umount", "--lazy", self.path], check=True)
        self._image.unlink()
