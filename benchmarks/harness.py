"""What the benchmarks share: molecules, stored results, fresh processes and tables."""

import argparse
import fcntl
import json
import multiprocessing
import os
import platform
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pyscf import cc, df, mp

import tnmpcc
from tnmpcc.cli import hartree_fock, molecule

HERE = Path(__file__).parent
PLOTS = HERE.parent / "docs" / "images"
PAPER_RANKS = {"oo": "1X", "ov": "2X", "vv": "2.5X"}


def cp_factors(ranks, **options):
    return {block: tnmpcc.CP(rank, **options) for block, rank in ranks.items()}


def geometry(name):
    return HERE.parent / "examples" / "geometries" / f"{name}.xyz"


def mean_field(name, basis, max_memory=4000, atoms=None):
    """As the command line makes it. The orbitals are kept on disk, so that only the first call runs the SCF."""
    whole = tnmpcc.read_xyz(geometry(name))
    atoms = atoms or range(len(whole))
    mol = molecule.build_molecule([whole[x] for x in atoms], basis, 0)
    return solved(mol.set(max_memory=max_memory), f"{name}-{atoms[0]}-{atoms[-1]}-{basis}")


def solved(mol, name):
    mf, path = hartree_fock.mean_field(mol), HERE / ".cache" / f"{name}.npz"
    if path.exists():
        mf.with_df.build()
        with np.load(path) as saved:
            return mf.set(converged=True, **{key: saved[key][()] for key in saved})
    assert mf.run(conv_tol=1e-10).converged
    with replacing(path) as file:
        np.savez(file, **{key: getattr(mf, key) for key in ("mo_coeff", "mo_occ", "mo_energy", "e_tot")})
    return mf


@contextmanager
def replacing(path):
    """A binary file that takes the place of the path only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.part")
    with open(partial, "wb") as file:
        yield file
    partial.replace(path)


def ri(mol):
    return df.DF(mol, auxbasis=df.make_auxbasis(mol, mp2fit=True))


def correlation_energy(mf, peer):
    """From PySCF, in the RI basis that MPCC uses."""
    if peer == "DF-MP2":
        return mp.MP2(mf).set(with_df=ri(mf.mol)).kernel(with_t2=False)[0]
    solver = cc.CCSD(mf).run(with_df=ri(mf.mol))
    assert solver.converged
    return solver.e_corr


def timed(work, *arguments, **options):
    started = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - started, result


def in_fresh_process(work, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_megabytes():
    """Of this process so far."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not carry over the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def hardware():
    info = Path("/proc/cpuinfo")
    name = (
        info.read_text().split("model name")[1].split("\n")[0].strip(" \t:") if info.exists() else platform.processor()
    )
    return f"{name}, {os.environ.get('OMP_NUM_THREADS', os.cpu_count())} threads"


def stored(path):
    return json.loads(path.read_text()) if path.exists() else {}


def store(path, key, result):
    """One line of a results file. Several processes may add to the same one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        lines = (f" {json.dumps(name)}: {json.dumps(x)}" for name, x in sorted({**stored(path), key: result}.items()))
        with replacing(path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
    finally:
        os.close(directory)


class Results:
    """Each case is stored as it ends, so that an interrupted benchmark goes on where it stopped."""

    def __init__(self, script, description, cases, folder=None):
        parser = argparse.ArgumentParser(description=description)
        if folder:
            parser.add_argument("folder", type=Path, help=folder)
        parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(cases)} (default: all)")
        parser.add_argument("--fresh", action="store_true", help="measure again, in place of using stored results")
        arguments = parser.parse_args()
        if unknown := set(arguments.cases) - set(cases):
            parser.error(f"unknown case {unknown.pop()}")
        self.cases, self._fresh = arguments.cases or list(cases), arguments.fresh
        self.folder = getattr(arguments, "folder", None)
        self._path = HERE / "results" / f"{Path(script).stem}.json"

    def get(self, key, measure, *arguments):
        if self._fresh or str(key) not in stored(self._path):
            store(self._path, str(key), {**measure(*arguments), "hardware": hardware()})
        return stored(self._path)[str(key)]


def table(header, rows):
    lines = header, [":--"] + ["--:"] * (len(header) - 1), *rows
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def print_table(header, rows):
    print(table(header, rows), flush=True)
