"""(T) of water-3/cc-pVTZ with every orbital in the fragment, beside PySCF's on the same amplitudes."""

from harness import Results, mean_field, print_table, ri, timed
from pyscf import cc

import tnmpcc


def measure():
    mf = mean_field("water-3", "cc-pvtz")
    mpcc = tnmpcc.MPCC(mf, tnmpcc.AVAS(natural=0)).run()
    seconds, energy = timed(mpcc.ccsd_t)
    peer_seconds, peer_energy = timed(cc.CCSD(mf).set(with_df=ri(mf.mol)).ccsd_t, mpcc.t1, mpcc.t2)
    return {
        "seconds": seconds,
        "e_t": energy,
        "peer_seconds": peer_seconds,
        "peer_e_t": peer_energy,
        "timings": mpcc.timings,
    }


if __name__ == "__main__":
    x = Results(__file__, __doc__, ["water-3-tz"]).get("water-3-tz", measure)
    figures = f"{x['seconds']:.0f}", f"{x['peer_seconds']:.0f}", f"{x['seconds'] / x['peer_seconds']:.2f}"
    print_table(["ours / s", "PySCF / s", "ratio", "difference / Eh"], [[*figures, f"{x['e_t'] - x['peer_e_t']:.0e}"]])
