"""Unrestricted MPCC on four-index integrals over all spin orbitals. It shares no code with the package.

Read it beside the section on open shells in docs/theory.md. v is <pq||rs>, and Ft and vt are dressed by the singles.
"""

import numpy as np
from dense import diis, einsum, own_orbitals, smooth_weight, valence_orbitals
from pyscf import df
from scipy.linalg import block_diag, null_space


def P(x, first, *others):
    return x - sum(x.swapaxes(first, other) for other in others)


def residuals(f, v, t1, t2):
    """The environment's, and those of CCSD."""
    o, u = slice(len(t1)), slice(len(t1), None)
    T = np.zeros(f.shape)
    T[u, o] = t1.T
    left, right = np.eye(len(f)) - T, np.eye(len(f)) + T
    Ft = left @ (f + einsum("pkqc,kc->pq", v[:, o, :, u], t1)) @ right
    vt, Fh, oovv = einsum("Pp,Qq,pqrs,rR,sS->PQRS", left, left, v, right, right), (Ft + Ft.T) / 2, v[o, o, u, u]

    def with_fock(vv, oo):
        driven = P(einsum("ijac,bc->ijab", t2, vv), 2, 3) - P(einsum("ikab,kj->ijab", t2, oo), 0, 1)
        return einsum("abij->ijab", vt[u, u, o, o]) + driven

    low = Ft[u, o].T + einsum("ikac,kc->ia", t2, Ft[o, u]), with_fock(Fh[u, u], Fh[o, o])
    singles = low[0] + (einsum("akcd,ikcd->ia", vt[u, o, u, u], t2) - einsum("klic,klac->ia", vt[o, o, o, u], t2)) / 2
    vv, oo = Ft[u, u] - einsum("klbd,klcd->bc", t2, oovv) / 2, Ft[o, o] + einsum("jlcd,klcd->kj", t2, oovv) / 2
    ring = einsum("ikac,kbcj->ijab", t2, vt[o, u, u, o] + einsum("jlbd,klcd->kbcj", t2, oovv) / 2)
    doubles = with_fock(vv, oo) + einsum("ijcd,abcd->ijab", t2, vt[u, u, u, u]) / 2 + P(P(ring, 0, 1), 2, 3)
    doubles += einsum("klab,klij->ijab", t2, vt[o, o, o, o] + einsum("ijcd,klcd->klij", t2, oovv) / 2) / 2
    return low, (singles, doubles)


def energy_matrix(f, v, t1, t2):
    o, u = slice(len(t1)), slice(len(t1), None)
    return f[o, u] @ t1.T + einsum("ijab,kjab->ik", v[o, o, u, u], t2 + 2 * einsum("ka,jb->kjab", t1, t1)) / 4


def triples_matrix(f, v, t1, t2):
    """Its trace is (T). The occupied and the virtual block of `f` must be diagonal."""
    o, u = slice(len(t1)), slice(len(t1), None)
    connected = einsum("jkae,eibc->ijkabc", t2, v[u, o, u, u]) - einsum("imbc,majk->ijkabc", t2, v[o, u, o, o])
    disconnected = einsum("ia,jkbc->ijkabc", t1, v[o, o, u, u]) + einsum("ia,jkbc->ijkabc", f[o, u], t2)
    W, V = (P(P(x, 0, 1, 2), 3, 4, 5) for x in (connected, connected + disconnected))
    gaps = sum(np.ix_(*[f.diagonal()[o]] * 3, *[-f.diagonal()[u]] * 3))
    return einsum("ijkabc,mjkabc->im", V, W / gaps) / 36


def solve(f, v, occ, vir):
    """t1 and t2, given masks of the fragment's occupied and virtual orbitals."""
    masks = np.outer(occ, vir), einsum("i,j,a,b->ijab", occ, occ, vir, vir) > 0
    gaps = np.maximum(f.diagonal()[len(occ) :] - f.diagonal()[: len(occ), None], 0.1)
    t1, t2, history = np.zeros(masks[0].shape), np.zeros(masks[1].shape), []
    for _ in range(300):
        singles, doubles = map(np.where, masks, *residuals(f, v, t1, t2)[::-1])
        step = np.append(singles / gaps, doubles / (gaps[:, None, :, None] + gaps[None, :, None, :]))
        if (norm := np.linalg.norm(step)) < 1e-9:
            return t1, t2
        history = [*history[-11:], (np.append(t1, t2) - step, step)]
        amplitudes = diis(*map(np.array, zip(*history, strict=True)))
        t1, t2 = amplitudes[: t1.size].reshape(t1.shape), amplitudes[t1.size :].reshape(t2.shape)
    raise ArithmeticError(f"the dense amplitudes stopped at a step of {norm:.0e}")


def natural_orbitals(paired, inside, f, v, threshold):
    """Of the pairs of each spin's `paired` vectors, beyond those `inside`: a matrix for each side and spin."""
    own, counts = block_diag(*paired), [[len(x) for x in side] for side in inside]
    o, u = slice(len(own)), slice(len(own), None)
    gaps = sum(np.ix_(*[f.diagonal()[o]] * 2, *[-f.diagonal()[u]] * 2))
    t = einsum("iI,ijab->Ijab", own, np.divide(v[o, o, u, u], gaps, where=v[o, o, u, u] != 0, out=0 * gaps))
    densities, found = (einsum("Ikab,Ilab->kl", t, t), einsum("Ijac,Ijbc->ab", t, t)), [[], []]
    for side, (density, least) in enumerate(zip(densities, (10 * threshold, threshold), strict=True)):
        for taken, cut in zip(inside[side], (slice(counts[side][0]), slice(counts[side][0], None)), strict=True):
            outside = null_space(taken.T)
            occupations, vectors = np.linalg.eigh(outside.T @ density[cut, cut] @ outside)
            found[side].append(outside @ vectors[:, occupations > least])
    return found


def mpcc(mf, auxbasis, atoms=None, frozen=0, natural=None, local=False, domain=None):
    """As `dense.mpcc`, for AVAS on UHF or ROHF. Orbitals go by side and then by spin."""
    mol, uhf = mf.mol, mf.to_uhf()
    fock, fitting = uhf.get_fock(), df.DF(mol, auxbasis)

    def each(function, *arguments):
        return [list(map(function, *side)) for side in zip(*arguments, strict=True)]

    def semicanonical(orbitals, matrix, *blocks):
        blocks = blocks or [np.eye(orbitals.shape[1])]
        return np.hstack([x @ np.linalg.eigh(x.T @ orbitals.T @ matrix @ orbitals @ x)[1] for x in blocks])

    def hamiltonian(sides):
        C = np.hstack([x for side in sides for x in side])
        spins = np.concatenate([[spin] * x.shape[1] for side in sides for spin, x in enumerate(side)])
        same, g = np.equal.outer(spins, spins), fitting.ao2mo(C, compact=False).reshape([len(spins)] * 4)
        f = same * np.where(spins, C.T @ fock[1] @ C, C.T @ fock[0] @ C)
        return f, P(einsum("prqs,pr,qs->pqrs", g, same, same), 2, 3)

    def mp2(f, v, count):
        return energy_matrix(f, v, *solve(f, v, np.zeros(count, bool), np.zeros(len(f) - count, bool)))

    sides = [[C[:, frozen:][:, x[frozen:] == n] for C, x in zip(uhf.mo_coeff, uhf.mo_occ, strict=True)] for n in (1, 0)]
    sides = each(lambda x, matrix: x @ semicanonical(x, matrix), sides, [fock] * 2)
    whole, count = hamiltonian(sides), sum(x.shape[1] for x in sides[0])
    atoms = atoms or range(mol.natm)
    fragment = each(lambda x: valence_orbitals(mol, x, atoms), sides)
    paired = counted = fragment[0]
    if natural:
        occupied = [C[:, x > 0] for C, x in zip(uhf.mo_coeff, uhf.mo_occ, strict=True)]
        weights = [smooth_weight(mol, *x, atoms) for x in zip(occupied, sides[0], strict=True)]
        fragment[0], paired = zip(*map(own_orbitals, weights), strict=True)
        fragment = each(lambda *x: np.hstack(x), fragment, natural_orbitals(paired, fragment, *whole, natural))
        counted = [x @ own_orbitals(x.T @ W @ x, 0)[1] for x, W in zip(fragment[0], weights, strict=True)]
    rest = natural_orbitals(paired, fragment, *whole, domain) if domain else each(lambda x: null_space(x.T), fragment)
    rotations = each(semicanonical, sides, [fock] * 2, fragment, rest)
    f, v = hamiltonian(each(np.matmul, sides, rotations))
    o, u = map(np.concatenate, each(lambda x, y: np.arange(x.shape[1]) < y.shape[1], rotations, fragment))
    t1, t2 = solve(f, v, o, u)
    matrix = energy_matrix(f, v, t1, t2)
    result = {"e_corr": np.trace(matrix), "fragment_sizes": [each(lambda x: x.shape[1], fragment)]}
    if local:
        own, p = block_diag(*rotations[0]).T @ block_diag(*counted), np.append(o, u)
        gain = np.trace(own.T @ (matrix - mp2(f, v, len(o))) @ own)
        triples = triples_matrix(f[np.ix_(p, p)], v[np.ix_(p, p, p, p)], t1[np.ix_(o, u)], t2[np.ix_(o, o, u, u)])
        result |= {"fragment_gains": [gain], "e_t": np.trace(own[o].T @ triples @ own[o])}
        result["e_corr"] = np.trace(mp2(*whole, count)) + gain
    return result
