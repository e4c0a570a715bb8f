"""Fails if files of the source import each other in a circle, or a file uses one that is in a higher layer.

A Rust file depends on the files that define the names which it uses, found through any `pub use`. To declare a module
or to re-export a name is no use of it. A file of `sql/` may use only what it or an earlier file creates.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# The modules of src/, from the top down. One may use those in later groups, and none beside it.
LAYERS = "hooks api; worker; guard delivery; seal capture; lifecycle; rules settings; store shmem; permit; pg; fault"

Name = tuple[str, ...]
RUST_NOISE = re.compile(r'//.*|\br#".*?"#|"(?s:[^"\\]|\\(?s:.))*"|\'\\?.\'')
USE = re.compile(r"(pub(?:\([a-z]+\))? )?\buse ([^;<]+);")
PATH = re.compile(r"(?<![\w:])\w+(?:::\w+)+")


def _imports(tree: str) -> Iterator[tuple[str, Name]]:
    """Each name that the text of a `use` brings in, with its path."""
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        items = ",".join(group[1] + item.strip() for item in group[2].split(",") if item.strip())
        tree = tree[: group.start()] + items + tree[group.end() :]
    for item in tree.split(","):
        path, _, alias = item.strip().removesuffix("::self").partition(" as ")
        yield alias or path.split("::")[-1], tuple(path.split("::"))


def rust_uses(folder: Path) -> dict[Path, set[Path]]:
    """The files that each file of a crate uses."""
    files = {
        tuple(part for part in path.relative_to(folder).with_suffix("").parts if part not in ("mod", "lib")): path
        for path in folder.rglob("*.rs")
    }
    texts = {name: RUST_NOISE.sub("", path.read_text()).split("#[cfg(test)]")[0] for name, path in files.items()}
    imports = {name: dict(it for use in USE.findall(text) for it in _imports(use[1])) for name, text in texts.items()}

    def home(module: Name, path: Name) -> tuple[Name, bool]:
        """The module that a path leads to, and whether it goes on to an item there."""
        for part in path:
            if part in ("crate", "super", "self"):
                module = {"crate": (), "super": module[:-1], "self": module}[part]
            elif (*module, part) in files:
                module = (*module, part)
            elif part not in imports[module] or imports[module][part][0] == part:
                return module, True
            elif imports[module][part][0] not in ("crate", "super", "self", *(name[-1] for name in files if name)):
                return module, False
            else:
                module, is_item = home(module, imports[module][part])
                if is_item:
                    return module, True
        return module, False

    uses = {}
    for module, text in texts.items():
        body = USE.sub("", text)
        paths = [path for name, path in imports[module].items() if name == "*" or re.search(rf"\b{name}\b", body)]
        homes = [home(module, path) for path in paths + [tuple(path.split("::")) for path in PATH.findall(body)]]
        uses[files[module]] = {files[name] for name, is_item in homes if is_item and name != module}
    return uses


def rust_problems(folder: Path, layers: str = "") -> Iterator[str]:
    uses = rust_uses(folder)
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        yield "circle: " + " uses ".join(map(str, reversed(error.args[1])))
    depth = {name: at for at, group in enumerate(["lib", *layers.split(";")]) for name in group.split()}
    for file, used in sorted(uses.items()) if layers else ():
        for other in sorted(used):
            user, module = (path.relative_to(folder).parts[0].removesuffix(".rs") for path in (file, other))
            if user != module and not depth.get(user, len(depth)) < depth.get(module, 0):
                yield f"{file} uses {other}, which is not in a lower layer"


def sql_problems(folder: Path) -> Iterator[str]:
    noise = re.compile(r"--.*|COMMENT ON [^']*'(?:[^']|'')*'|'MODULE_PATHNAME', '\w+'|HINT = .*|DETAIL = .*")
    texts = {path: noise.sub("", path.read_text()) for path in sorted(folder.glob("[0-9]*.sql"))}
    create = re.compile(r"^CREATE (?:FUNCTION|AGGREGATE|VIEW|TABLE|TYPE|SEQUENCE) (audit[._]\w+)", re.MULTILINE)
    homes = {name: path for path, text in reversed(texts.items()) for name in create.findall(text)}
    for path, text in texts.items():
        for name in sorted(set(re.findall(r"\baudit\.\w+|\baudit_\w+(?=\()", text))):
            if homes.get(name, path) > path:
                yield f"{path} uses {name} from {homes[name]}, which comes later"


if __name__ == "__main__":
    problems = [*rust_problems(Path("src"), LAYERS), *sql_problems(Path("sql"))]
    problems += [problem for crate in sorted(Path("crates").glob("*/src")) for problem in rust_problems(crate)]
    sys.exit("\n".join(problems) or None)
