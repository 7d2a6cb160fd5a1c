"""The tiles of melatonin in cc-pVTZ on a GPU, beside the same call on all cores of that machine.

A second case gives the rates of the large products in one tile's domain, beside that of the device's own gemm.
The geometry is that of the STC set, which is not part of this project.
"""

import numpy as np
from harness import kernels, pages
from harness.molecules import from_file, solved
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import gemm_rate, timed

import tnmpcc

MEMORY = 60_000
ACCURACY = "loose"
SITE = 4
"""The rates are those of a fragment on this atom."""
LARGE_STEP = 0.01
"""A step is large if it has at least this part of all flops."""


def melatonin(folder):
    return solved(from_file(folder / "melatonin.xyz", "cc-pvtz", MEMORY), "melatonin-cc-pvtz")


def tiles_on(folder, device):
    mf = melatonin(folder)
    seconds, solver = timed(lambda: tnmpcc.Tiled(mf, accuracy=ACCURACY, device=device).set_frozen().run())
    assert solver.converged
    return {"seconds": seconds, "e_corr": solver.e_corr, "e_t": solver.ccsd_t(), "timings": solver.timings}


def on_gpu(folder):
    return in_fresh_process(tiles_on, folder, "cuda")


def on_cores(folder):
    return in_fresh_process(tiles_on, folder, None) | kernels.ours()


def device_gemm(size=8192):
    """Return the rate of a large product in single precision, which is that of the iterations and of (T)."""
    import torch

    matrix = torch.randn(size, size, device="cuda")
    return gemm_rate(np.float32, size, lambda *_, c: (matrix @ matrix)[0, 0].item())


def large_steps(folder):
    import torch

    fragment = tnmpcc.AVAS([SITE], bonds=0, natural=3e-5)
    solver = tnmpcc.MPCC(melatonin(folder), fragment, domain=3e-6, device="cuda").set_frozen().run()
    solver.ccsd_t()
    profiles = solver._result.solution.system.runner.profiles
    steps = [(stage, step, taken) for stage, own in profiles.items() for step, taken in own.items()]
    flops = sum(taken.flops for *_, taken in steps)
    large = [
        {"stage": stage, "step": str(step), "flops": taken.flops, "seconds": taken.seconds}
        for stage, step, taken in steps
        if taken.flops >= LARGE_STEP * flops
    ]
    seconds = sum(taken.seconds for *_, taken in steps)
    whole = {"flops": flops, "seconds": seconds, "sizes": solver.sizes}
    return {**whole, "large": large, "gemm": device_gemm(), "device": torch.cuda.get_device_name()}


CASES = {"gpu": on_gpu, "steps": large_steps, "cores": on_cores}


def summary():
    found = stored(__file__)
    gpu, steps, cores = (found[case] for case in CASES)
    flops, seconds = (sum(step[key] for step in steps["large"]) for key in ("flops", "seconds"))
    return (
        f"The loose tiles of melatonin in cc-pVTZ take {gpu['seconds']:.0f} s on an {steps['device']}, and "
        f"{cores['seconds']:.0f} s on that machine's cores. A fragment's largest steps run there at "
        f"{flops / seconds / steps['gemm']:.0%} of the rate of one large matrix product. "
        f"{pages.caption(__file__, found.values(), ' FOLDER')}"
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES, folder="the folder with melatonin.xyz")
    for case in session.cases:
        session.ensure(case, CASES[case], session.folder)
    if set(stored(__file__)) == set(CASES):
        print(summary())
