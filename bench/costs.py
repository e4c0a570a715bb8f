"""What an auditor adds to a piece of work, and the tables that show it."""

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median

from .report import number, summary, table, verdict
from .rig import FLOOR, NONE, OURS, PLPGSQL, SEALED, TABLE_LOG, Database, Rig


@dataclass(frozen=True)
class Cost:
    """For one row: microseconds until the commit and until the log is complete, and bytes."""

    commit: float
    sealed: float
    wal: float
    disk: float


@dataclass(frozen=True)
class Log:
    """Where an auditor records one table."""

    db: Database
    auditor: str
    table: str

    @property
    def name(self) -> str | None:
        return {PLPGSQL: "change_log", TABLE_LOG: f"{self.table}_log", OURS: "audit.stored"}.get(self.auditor)

    def size(self) -> int:
        if self.auditor == OURS:
            return self.db.size(*SEALED)
        return self.db.size(self.name) if self.name else 0

    def entries(self) -> int:
        return int(self.db.one(f"SELECT count(*) FROM {self.name}")) if self.name else 0

    def expect(self, entries: int) -> None:
        if self.name and (found := self.entries()) < entries:
            raise RuntimeError(f"{self.auditor} has {found} entries, and should have {entries}")

    def cost(self, sql: str, rows: int) -> Cost:
        size, wal = self.size(), self.db.wal()
        commit = self.db.timed(sql)
        sealed = commit + (self.db.flush() if self.auditor == OURS else 0)
        return Cost(*(total / rows for total in (commit * 1e6, sealed * 1e6, self.db.wal() - wal, self.size() - size)))


@dataclass
class Work:
    name: str
    times_cheaper: int
    # The most that an entry may add to the WAL and to the disk.
    most_bytes: tuple[int, int] | None = None
    # For each auditor, its cost in each round that it took part in.
    costs: dict[str, dict[int, Cost]] = field(default_factory=lambda: defaultdict(dict))

    def added(self, auditor: str, kind: str) -> list[float]:
        """Round by round, so that a slow spell of the machine cancels out."""
        plain = self.costs[NONE]
        return [getattr(cost, kind) - getattr(plain[turn], kind) for turn, cost in self.costs[auditor].items()]


def time_row(rig: Rig, work: Work, kind: str = "commit") -> list[str]:
    times = {auditor: work.added(auditor, kind) for auditor in (FLOOR, *rig.peers, OURS)}
    share = median(times[OURS]) / min(median(times[peer]) for peer in rig.peers)
    return [
        work.name,
        summary([cost.commit for cost in work.costs[NONE].values()]),
        *map(summary, times.values()),
        f"1/{number(1 / share)}" if share > 0 else "within the noise",
        f"1/{work.times_cheaper}",
        verdict(share <= 1 / work.times_cheaper),
    ]


def time_table(rig: Rig, title: str, rows: list[list[str]]) -> str:
    return table(title, ["work", f"({NONE})", FLOOR, *rig.peers, OURS, "of the cheaper peer", "target", "met"], rows)


def bytes_table(rig: Rig, title: str, works: list[Work]) -> str:
    columns = [(kind, auditor) for kind in ("WAL", "disk") for auditor in (*rig.peers, OURS)]

    def row(work: Work) -> list[str]:
        medians = [median(work.added(auditor, kind.lower())) for kind, auditor in columns]
        target = ["", ""]
        if work.most_bytes:
            wal, disk = work.most_bytes
            target = [f"≤ {wal}, ≤ {disk}", verdict(medians[len(rig.peers)] <= wal and medians[-1] <= disk)]
        return [work.name, *map(number, medians), *target]

    return table(title, ["work", *(": ".join(column) for column in columns), "target", "met"], map(row, works))
