"""Stored results: one file for each benchmark, and in it one line for each case, with its commit and its machine."""

import argparse
import fcntl
import json
import os
import platform
import subprocess
from contextlib import contextmanager
from pathlib import Path

import tnmpcc

BENCHMARKS = Path(__file__).parent.parent
CACHE = BENCHMARKS / ".cache"


def threads():
    return int(os.environ.get("OMP_NUM_THREADS", os.cpu_count()))


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    name = fields.get("model name") or platform.processor()
    if "cpu family" in fields:  # a virtual machine may give processors of unlike speed the same name
        name += f" (family {fields['cpu family']}, model {fields.get('model')})"
    return f"{name}, {threads()} thread{'s' * (threads() > 1)}"


def commit():
    """That of the package which is measured. A plus marks code that is not committed."""

    def git(*arguments):
        folder = Path(tnmpcc.__file__).parent.parent
        return subprocess.run(["git", "-C", folder, *arguments], capture_output=True, text=True).stdout.strip()

    is_changed = git("status", "--porcelain", "--", "tnmpcc", "benchmarks/*.py")
    return (git("rev-parse", "--short=7", "HEAD") or f"version {tnmpcc.__version__}") + "+" * bool(is_changed)


@contextmanager
def replacing(path):
    """A binary file that takes the place of the path only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.part")
    with open(partial, "wb") as file:
        yield file
    partial.replace(path)


def path_of(script):
    return BENCHMARKS / "results" / f"{Path(script).stem}.json"


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def stored(script):
    """All results of the benchmark in this file, by case."""
    return read(path_of(script))


def store(path, key, result):
    """One line of a results file. Several processes may add to the same one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        results = {**read(path), key: {**result, "commit": commit(), "hardware": hardware()}}
        lines = (f" {json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(results.items()))
        with replacing(path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    finally:
        os.close(directory)


class Session:
    """One call of a benchmark. Each case is stored as it ends, so that an interrupted one goes on where it stopped."""

    def __init__(self, script, description, cases, folder=None):
        parser = argparse.ArgumentParser(description=description)
        if folder:
            parser.add_argument("folder", type=Path, help=folder)
        parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(cases)} (default: all)")
        parser.add_argument("--fresh", action="store_true", help="measure again what is stored from another commit")
        arguments = parser.parse_args()
        if unknown := set(arguments.cases) - set(cases):
            parser.error(f"unknown case {unknown.pop()}")
        self.cases, self._fresh = arguments.cases or list(cases), arguments.fresh
        self.folder = getattr(arguments, "folder", None)
        self._path = path_of(script)

    def ensure(self, key, measure, *arguments, keep=False):
        """With `keep`, the result does not depend on our code, and is never measured again."""
        result = read(self._path).get(key)
        if result is None or (self._fresh and not keep and (result["commit"] != commit() or "+" in commit())):
            print(f"measuring {key}", flush=True)
            store(self._path, key, measure(*arguments))
