"""The Hamiltonian transformed by the singles. Fb is F with a bar; Ft and Jt are F and J with a tilde."""

from ..algebra import Definition, Index, Tensor, define
from .spaces import Q, a, b, c, i, j, k
from .tensors import J_oo, J_ov, J_vo, J_vv, f_oo, f_ov, f_vo, f_vv, t1

X = define("X", [Q], 2 * J_ov[Q, k, c] * t1[k, c])


def _fock(name: str, p: Index, q: Index, f: Tensor, J_pq: Tensor, J_pv: Tensor, J_oq: Tensor) -> Definition:
    return define(name, [p, q], f[p, q] + J_pq[Q, p, q] * X[Q] - J_pv[Q, p, c] * t1[k, c] * J_oq[Q, k, q])


Fb_oo = _fock("Fb_oo", i, j, f_oo, J_oo, J_ov, J_oo)
Fb_ov = _fock("Fb_ov", i, a, f_ov, J_ov, J_ov, J_ov)
Fb_vo = _fock("Fb_vo", a, i, f_vo, J_vo, J_vv, J_oo)
Fb_vv = _fock("Fb_vv", a, b, f_vv, J_vv, J_vv, J_ov)

Ft_oo = define("Ft_oo", [k, i], Fb_oo[k, i] + Fb_ov[k, c] * t1[i, c])
Ft_ov = define("Ft_ov", [k, c], Fb_ov[k, c])
Ft_vo = define("Ft_vo", [a, i], Fb_vo[a, i] + Fb_vv[a, c] * t1[i, c] - t1[k, a] * Ft_oo[k, i])
Ft_vv = define("Ft_vv", [a, c], Fb_vv[a, c] - t1[k, a] * Fb_ov[k, c])

Jt_oo = define("Jt_oo", [Q, k, i], J_oo[Q, k, i] + J_ov[Q, k, c] * t1[i, c])
Jt_vo = define("Jt_vo", [Q, a, i], J_vo[Q, a, i] + J_vv[Q, a, c] * t1[i, c] - t1[k, a] * Jt_oo[Q, k, i])
Jt_vv = define("Jt_vv", [Q, a, c], J_vv[Q, a, c] - t1[k, a] * J_ov[Q, k, c])
