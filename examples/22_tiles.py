"""A whole molecule from tiles, with each one's share, beside CCSD(T) in all orbitals."""

from pathlib import Path

import pyscf

import tnmpcc

geometry = Path(__file__).parent / "geometries" / "water-3.xyz"
mf = pyscf.M(atom=tnmpcc.read_xyz(geometry), basis="6-31g", verbose=0).RHF().density_fit().run()

cc = tnmpcc.Tiled(mf, accuracy="normal").set_frozen().run()
for tile in cc.tile_results:
    print(f"atoms {tile.atoms}: gain {tile.gain:.6f} Eh, (T) {tile.e_t:.6f} Eh, {tile.seconds:.1f} s, {tile.sizes}")

exact = tnmpcc.MPCC(mf, tnmpcc.AVAS(natural=0)).set_frozen().run()
print(f"MP2      {cc.e_hf + cc.e_mp2:.6f} Eh")
print(f"tiles    {cc.e_tot + cc.ccsd_t():.6f} Eh")
print(f"CCSD(T)  {exact.e_tot + exact.ccsd_t():.6f} Eh")
