"""One equation on CP factors, as a diagram and as LaTeX with the brackets of its contraction order."""

import tnmpcc
from tnmpcc.networks import Fb_vv
from tnmpcc.optimizer import optimize
from tnmpcc.reports import draw, latex

water_6 = {"O": 30, "V": 318, "X": 846, "O_F": 24, "V_F": 12}
factored, sizes = tnmpcc.factorize(Fb_vv, water_6, factors="cp")

print(latex(Fb_vv), latex(factored), latex(optimize(factored, sizes=sizes, objective="scaling")), sep="\n\n")
draw(factored, "fock_cp.png", sizes=sizes, objective="scaling")
print("\nwrote fock_cp.png")
