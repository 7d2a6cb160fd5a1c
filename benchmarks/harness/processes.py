"""Work in a process of its own, which starts with nothing planned or cached and has its own peak of memory."""

import importlib
import inspect
import os
import pickle
import resource
import subprocess
import sys
import tempfile
from pathlib import Path


def in_fresh_process(work, *arguments, environment=None):
    """`environment` is added to that process's alone."""
    script = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve(sys.argv[1])"
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(pickle.dumps([_importable(x) for x in (work, *arguments)]))
        subprocess.run([sys.executable, "-c", script, file.name], env=os.environ | (environment or {}), check=True)
        return pickle.loads(Path(file.name).read_bytes())


def _importable(value):
    """A function of the running script is taken from that file as a module, which the other process can import."""
    if inspect.isfunction(value) and value.__module__ == "__main__":
        return getattr(importlib.import_module(Path(inspect.getfile(value)).stem), value.__name__)
    return value


def serve(path):
    work, *arguments = pickle.loads(Path(path).read_bytes())
    Path(path).write_bytes(pickle.dumps(work(*arguments)))


def peak_megabytes():
    """Of this process so far."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not carry over the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
