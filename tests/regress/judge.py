"""Tells whether a test's difference is only a listing of our objects, or one that the manual names."""

import re
import tomllib
from pathlib import Path

from harness import CHECKOUT, Db

KNOWN = tomllib.loads(Path(__file__).with_name("known.toml").read_text())["difference"]
MESSAGE = re.compile(r"\b(ERROR|FATAL|WARNING|NOTICE):|<waiting \.\.\.>")


class Judge:
    """`db` has the extension and nothing else yet."""

    def __init__(self, db: Db) -> None:
        names = db.column("""
            SELECT relname FROM pg_class WHERE relnamespace = 'audit'::regnamespace
            UNION SELECT proname FROM pg_proc WHERE pronamespace = 'audit'::regnamespace
            UNION SELECT attname FROM pg_attribute WHERE attrelid = 'audit.pending'::regclass AND attstorage = 'e'""")
        self.ours = re.compile(rf"\baudit[_.](?!tbls)\w|(^\+|\|) *({'|'.join(names)}|audit) *(\||$)")
        for known in KNOWN:
            assert known["says"] in (CHECKOUT / known["page"]).read_text(), f"{known['page']} lacks {known['says']!r}"

    def _hunk(self, lines: list[str]) -> str | None:
        added = [line for line in lines if line.startswith("+")]
        messages = [line for line in lines if MESSAGE.search(line) and not self.ours.search(line)]
        for known in KNOWN:
            if any(re.search(known["message"], line) for line in lines):
                return str(known["kind"])
        return "listing" if any(map(self.ours.search, added)) and not messages else None

    def kind(self, test: str, diff: str) -> str | None:
        """The gravest kind of difference that a test has, or None if one is not accounted for."""
        for known in KNOWN:
            if test in known.get("upsets", []) and re.search(known["message"], diff):
                return str(known["kind"])
        # A long listing has its count of rows in a hunk of its own, which is joined to the one before it.
        hunks = re.split(r"^@@.*\n(?!(?: .*\n)*-\(\d+ rows?\)\n\+\(\d+ rows\)\n)", diff, flags=re.MULTILINE)[1:]
        kinds = {self._hunk([line for line in hunk.splitlines() if line.startswith(("+", "-"))]) for hunk in hunks}
        return next(kind for kind in (None, "refusal", "warning", "plan", "listing") if kind in kinds)
