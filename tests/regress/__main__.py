"""`make regress`: PostgreSQL's regression and isolation suites, on a server with assertions and a rule on every table.

It fails if the server crashes, a table differs from its replay, the chain does not verify, or a test differs in a way
that known.toml does not account for. The differences are kept in the server's build folder.
"""

import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from harness import Cluster, Db, Installation, parse
from harness.follow import Follower
from sandbox.process import give_to_server, run

from .judge import Judge

HERE = Path(__file__).parent
SUITES = {"regress": ("pg_regress", "regression"), "isolation": ("pg_isolation_regress", "isolation_regression")}
# The suites expect the server's defaults.
CONF = {"jit": None, "shared_buffers": "128MB", "max_prepared_transactions": 2, "audit.max_entry_bytes": "64MB"}


def run_suite(cluster: Cluster, built: Path, suite: str) -> tuple[int, dict[str, str]]:
    """How many tests it has, and the difference of each that has one."""
    program, database = SUITES[suite]
    tests = cluster.folder / suite
    shutil.copytree(built / "source/src/test" / suite, tests)
    for path in (tests, *tests.rglob("*")):
        give_to_server(path)
    options = {
        "bindir": cluster.installation.bindir,
        "dbname": database,
        "host": cluster.folder,
        "port": cluster.port,
        "user": "postgres",
        "dlpath": tests,
        "schedule": next(tests.glob("*_schedule")),
    }
    arguments = [f"--{name}={value}" for name, value in options.items()]
    done = run([tests / program, "--use-existing", *arguments], tests, cluster.installation.env, check=False)
    results = list(tests.glob("**/results/*.out"))
    if done.returncode not in (0, 1) or not results:
        sys.exit(f"{program} could not run:\n{done.stdout}{done.stderr}")
    diffs = "".join(path.read_text(errors="replace") for path in tests.glob("**/regression.diffs"))
    (built / f"{suite}.diffs").write_text(diffs)
    parts = re.split(r"^diff .*/results/(\S+)\.out\n", diffs, flags=re.MULTILINE)
    return len(results), dict(zip(parts[1::2], parts[2::2], strict=True))


def report(judge: Judge, suite: str, count: int, diffs: dict[str, str]) -> list[str]:
    kinds = {test: judge.kind(test, diff) for test, diff in diffs.items()}
    print(f"{suite}: {len(diffs)} of {count} tests differ")
    for kind in filter(None, dict.fromkeys(kinds.values())):
        tests = [test for test in kinds if kinds[test] == kind]
        print(f"  {len(tests)} by a {kind}" + ("" if kind == "listing" else f": {', '.join(tests)}"))
    return [f"{suite} test {test} differs in a way that is not known" for test in kinds if not kinds[test]]


def check_trail(db: Db, file: Path) -> list[str]:
    db.sql("SET search_path = public, audit_suite; SET statement_timeout = 0")
    db.flush("10 min")
    follower = Follower(db)
    with file.open("rb") as lines:
        follower.follow(map(parse, lines))
    equal, unknown, wrong = follower.compare()
    print(f"  {db.head()} entries about {len(follower.tables)} tables; of those that remain, {len(equal)} equal")
    print(f"  their replay, and {len(unknown)} have a break: {dict(Counter(unknown.values()))}")
    problem = db.one("SELECT problem FROM audit_verify()")
    verdict = db.cluster.run("audit-trail", "verify", file, check=False)
    return wrong + ([f"audit_verify: {problem}"] if problem else []) + ([verdict.stdout] if verdict.returncode else [])


def main() -> None:
    built = Path(sys.argv[1])
    pg_config = built / "server/bin/pg_config"
    version = subprocess.run([pg_config, "--version"], check=True, stdout=subprocess.PIPE, text=True).stdout
    problems = []
    with Installation(int(re.findall(r"\d+", version)[0]), "test", pg_config) as installation:
        for suite in sys.argv[2:] or SUITES:
            with Cluster(installation, CONF) as cluster:
                db = cluster.start().create_db(SUITES[suite][1], "TEMPLATE template0", extension=False)
                db.sql((HERE / "rules.sql").read_text())
                db.sql("SET search_path = audit_suite")
                file = db.write_to(cluster.folder / "audit.jsonl")
                judge = Judge(db)
                db.close()
                problems += report(judge, suite, *run_suite(cluster, built, suite))
                shutil.copy(cluster.log_path, built / f"{suite}.log")
                # The suite itself releases advisory locks that it does not hold.
                problems += [line for line in cluster.trouble() if not re.search("type (Share|Exclusive)Lock$", line)]
                problems += check_trail(cluster.connect(db.name), file)
    print(*problems, f"The differences and the server's logs are in {built}.", sep="\n")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
