"""One call gives a molecule's CCSD(T) energy at the basis-set limit, with the parts that it is made of."""

from pathlib import Path

import tnmpcc

water = tnmpcc.read_molecule(Path(__file__).parent / "geometries" / "water-1.xyz", "cc-pvdz")
result = tnmpcc.energy(water, limit=True)
print(result)
print(f"total {result.e_tot:.6f} Eh, of which {result.e_corr:.6f} is correlation")
