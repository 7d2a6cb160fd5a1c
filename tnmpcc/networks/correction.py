"""The environment's two products with J_vv, as their exact values at earlier singles plus the change since then."""

from ..algebra import Tensor, define
from .dressing import X
from .spaces import Q, a, auxiliary, b, c, k, occupied, virtual
from .tensors import J_vv, t1

t1_0 = Tensor("t1_0", [occupied, virtual], meaning="the singles at the last exact pass")
X_0 = Tensor("X_0", [auxiliary], meaning="X at the last exact pass")
Jt1_0 = Tensor("Jt1_0", [auxiliary, occupied, virtual], meaning="the exact J_vv times t1_0")
JX_0 = Tensor("JX_0", [virtual, virtual], symmetry=[(1, 0)], meaning="the exact J_vv times X_0")

t1_change = define("Δt1", [k, c], t1[k, c] - t1_0[k, c])
X_change = define("ΔX", [Q], X[Q] - X_0[Q])

Jt1 = define("Jt1", [Q, k, a], Jt1_0[Q, k, a] + J_vv[Q, a, c] * t1_change[k, c], keep=True)
JX = define("JX", [a, b], JX_0[a, b] + J_vv[Q, a, b] * X_change[Q], symmetry=[(1, 0)])
