"""MPCC on four-index integrals and plain einsum, with every amplitude stored. It shares no code with the package.

Read it beside docs/theory.md and docs/equations.md. Ft and gt are f and the integrals (pq|rs), dressed by the singles.
"""

from functools import partial
from itertools import permutations

import numpy as np
from pyscf import df, gto
from scipy.linalg import block_diag, null_space, polar, sqrtm

einsum = partial(np.einsum, optimize=True)


def paired(x):
    return x + x.transpose(1, 0, 3, 2)


def contravariant(t2):
    return 2 * t2 - t2.transpose(0, 1, 3, 2)


def dressed(f, g, t1):
    o, v = slice(len(t1)), slice(len(t1), None)
    T = np.zeros(f.shape)
    T[v, o] = t1.T
    left, right = np.eye(len(f)) - T, np.eye(len(f)) + T
    Fb = f + 2 * einsum("pqkc,kc->pq", g[:, :, o, v], t1) - einsum("pckq,kc->pq", g[:, v, o, :], t1)
    return left @ Fb @ right, einsum("Pp,qQ,Rr,sS,pqrs->PQRS", left, right, left, right, g)


def environment_residuals(Ft, gt, t2, fock):
    """The doubles feel the symmetric part of `fock`."""
    o, v = slice(len(t2)), slice(len(t2), None)
    Fh = (fock + fock.T) / 2
    singles = Ft[v, o].T + einsum("ikac,kc->ia", contravariant(t2), Ft[o, v])
    unpaired = einsum("bc,ijac->ijab", Fh[v, v], t2) - einsum("kj,ikab->ijab", Fh[o, o], t2)
    return singles, einsum("aibj->ijab", gt[v, o, v, o]) + paired(unpaired)


def ladders_and_rings(gt, t2):
    """The terms of CCSD's doubles that are linear in the doubles and in the two-electron integrals."""
    o, v = slice(len(t2)), slice(len(t2), None)
    rings = einsum("aikc,jkbc->ijab", gt[v, o, o, v], contravariant(t2))
    rings -= einsum("kiac,jkbc->ijab", gt[o, o, v, v], t2) + einsum("kjac,ikcb->ijab", gt[o, o, v, v], t2)
    ladders = einsum("ijcd,acbd->ijab", t2, gt[v, v, v, v]) + einsum("klab,kilj->ijab", t2, gt[o, o, o, o])
    return ladders + paired(rings)


def ccsd_residuals(Ft, gt, t2):
    o, v = slice(len(t2)), slice(len(t2), None)
    u, ovov, K = contravariant(t2), gt[o, v, o, v], einsum("kiac->ikac", gt[o, o, v, v])
    singles = Ft[v, o].T + einsum("ikac,kc->ia", u, Ft[o, v])
    singles += einsum("ackd,ikcd->ia", gt[v, v, o, v], u) - einsum("kilc,klac->ia", gt[o, o, o, v], u)

    C = einsum("jkcb,ikac->ijab", t2, K - einsum("ilda,kdlc->ikac", t2, ovov) / 2)
    unpaired = einsum("aikc,jkbc->ijab", gt[v, o, o, v], u) - C / 2 - C.transpose(1, 0, 2, 3)
    unpaired -= einsum("jkbc,ikac->ijab", u, K + einsum("ilad,kdlc->ikac", u, ovov) / 2) / 2
    unpaired += einsum("ijac,bc->ijab", t2, Ft[v, v] - einsum("klbd,kcld->bc", u, ovov))
    unpaired -= einsum("ikab,kj->ijab", t2, Ft[o, o] + einsum("kcld,jlcd->kj", ovov, u))
    doubles = einsum("aibj->ijab", gt[v, o, v, o]) + einsum("ikac,kcld,jlbd->ijab", u, ovov, u)
    doubles += einsum("ijcd,acbd->ijab", t2, gt[v, v, v, v])
    doubles += einsum("klab,kilj->ijab", t2, gt[o, o, o, o] + einsum("ijcd,kcld->kilj", t2, ovov))
    return singles, doubles + paired(unpaired)


def energy_matrix(f, g, t1, t2):
    """Its trace is the correlation energy."""
    o, v = slice(len(t1)), slice(len(t1), None)
    tau = t2 + einsum("ia,jb->ijab", t1, t1)
    return 2 * f[o, v] @ t1.T + einsum("iajb,kjab->ik", g[o, v, o, v], contravariant(tau))


def triples_matrix(f, g, t1, t2):
    """Its trace is (T). `f` must be diagonal."""
    o, v = slice(len(t1)), slice(len(t1), None)
    w = einsum("iabd,kjcd->iajbkc", g[o, v, v, v], t2) - einsum("ilab,ljkc->iajbkc", t2, g[o, o, o, v])
    W = sum(einsum(f"{''.join(pairs)}->iajbkc", w) for pairs in permutations(["ia", "jb", "kc"]))
    V = W + sum(einsum(f"{x}->iajbkc", t1, g[o, v, o, v]) for x in ("ia,jbkc", "jb,iakc", "kc,iajb"))
    weights = {"ijk": 4, "jki": 1, "kij": 1, "kji": -2, "ikj": -2, "jik": -2}
    Z = sum(weight * einsum("{}a{}b{}c->iajbkc".format(*order), W) for order, weight in weights.items())
    gaps = f.diagonal()[v] - f.diagonal()[o, None]
    return -einsum("iajbkc,majbkc->im", V, Z / np.add.outer(np.add.outer(gaps, gaps), gaps)) / 3


def diis(targets, steps):
    weights = np.linalg.lstsq((steps[:-1] - steps[-1]).T, -steps[-1])[0]
    return targets[-1] + weights @ (targets[:-1] - targets[-1])


def solve(f, g, in_fragments, cc2=False, second_order=False):
    """t1 and t2. `in_fragments` has a mask of the occupied and one of the virtual orbitals for each fragment."""
    count = len(in_fragments[0][0])
    singles_mask = sum(np.outer(occ, vir) for occ, vir in in_fragments) > 0
    doubles_mask = sum(einsum("i,j,a,b->ijab", occ, occ, vir, vir) for occ, vir in in_fragments) > 0
    gaps = f.diagonal()[count:] - f.diagonal()[:count, None]
    t1, t2, history = np.zeros(singles_mask.shape), np.zeros(doubles_mask.shape), []
    for _ in range(300):
        Ft, gt = dressed(f, g, t1)
        high, low = ccsd_residuals(Ft, gt, t2), environment_residuals(Ft, gt, t2, f if cc2 else Ft)
        if second_order:
            low = low[0], low[1] + ladders_and_rings(gt, t2 * doubles_mask)
        singles = np.where(singles_mask | cc2, high[0], low[0]) / gaps
        doubles = np.where(doubles_mask, high[1], low[1]) / (gaps[:, None, :, None] + gaps[None, :, None, :])
        step = np.append(singles, doubles)
        if (norm := np.linalg.norm(step)) < 1e-9:
            return t1, t2
        history = [*history[-11:], (np.append(t1, t2) - step, step)]
        amplitudes = diis(*map(np.array, zip(*history, strict=True)))
        t1, t2 = amplitudes[: t1.size].reshape(t1.shape), amplitudes[t1.size :].reshape(t2.shape)
    raise ArithmeticError(f"the dense amplitudes stopped at a step of {norm:.0e}")


def valence_orbitals(mol, orbitals, atoms):
    """AVAS: the combinations of some orbitals with a weight above 0.2 in the atoms' STO-3G valence shells."""
    real = [atom for atom in atoms if mol.atom_charge(atom)]
    minimal = gto.M(
        atom=[(mol.atom_symbol(x), mol.atom_coord(x)) for x in real], unit="bohr", basis="sto-3g", spin=None
    )
    chosen = []
    for number, (atom, _, shell, _) in enumerate(minimal.ao_labels(fmt=False)):
        period = 1 + sum(minimal.atom_charge(atom) > noble for noble in (2, 10, 18, 36))
        has_d_shell = 21 <= minimal.atom_charge(atom) <= 30
        chosen += [number] * (shell in (f"{period}s", f"{period}p") or (shell == "3d" and has_d_shell))
    cross = gto.intor_cross("int1e_ovlp", minimal, mol)[chosen] @ orbitals
    weights, vectors = np.linalg.eigh(cross.T @ np.linalg.solve(minimal.intor("int1e_ovlp")[chosen][:, chosen], cross))
    return vectors[:, weights > 0.2]


def smooth_weight(mol, occupied, orbitals, atoms):
    """W of some atoms between the `orbitals`, which lie among all `occupied` ones. STO-3G is minimal up to argon."""
    real = [atom for atom in range(mol.natm) if mol.atom_charge(atom)]
    minimal = gto.M(
        atom=[(mol.atom_symbol(x), mol.atom_coord(x)) for x in real], unit="bohr", basis="sto-3g", spin=None
    )
    B = occupied.T @ gto.intor_cross("int1e_ovlp", mol, minimal) @ np.linalg.inv(sqrtm(minimal.intor("int1e_ovlp")))
    U = orbitals.T @ mol.intor("int1e_ovlp") @ occupied @ polar(B)[0]
    own = U[:, [real[label[0]] in atoms for label in minimal.ao_labels(fmt=False)]]
    return own @ own.T


def own_orbitals(W, least=1e-4):
    """The eigenvectors of W above the least weight, as they are and times the roots of their weights."""
    weights, vectors = np.linalg.eigh(W)
    return vectors[:, weights > least], vectors[:, weights > least] * weights[weights > least] ** 0.5


def natural_orbitals(paired, inside, f, g, threshold):
    """Of the pairs of some occupied vectors, on each side and beyond those `inside`. `f` must be diagonal."""
    o, v = slice(len(paired)), slice(len(paired), None)
    gaps = f.diagonal()[v] - f.diagonal()[o, None]
    t = einsum("iI,iajb->Ijab", paired, -g[o, v, o, v] / np.add.outer(gaps, gaps))
    u = contravariant(t)
    densities = 2 * einsum("Ikab,Ilab->kl", t, u), einsum("Ijac,Ijbc->ab", t, u) + einsum("Ijca,Ijcb->ab", t, u)
    for taken, density, least in zip(inside, densities, (10 * threshold, threshold), strict=True):
        outside = null_space(taken.T)
        occupations, vectors = np.linalg.eigh(outside.T @ density @ outside)
        yield outside @ vectors[:, occupations > least]


def mpcc(
    mf,
    auxbasis,
    atoms=None,
    indices=None,
    frozen=(),
    natural=None,
    cc2=False,
    local=False,
    domain=None,
    second_order=False,
):
    """The correlation energy and the fragments' sizes; if it is `local`, also each fragment's gain, and their (T).

    The fragment is AVAS on `atoms`, unless `indices` lists each fragment's canonical occupied and virtual orbitals.
    """
    mol, orbitals = mf.mol, np.delete(mf.mo_coeff, list(frozen), axis=1)
    count = mol.nelectron // 2 - len(frozen)
    sides = orbitals[:, :count], orbitals[:, count:]
    fitting, fock = df.DF(mol, auxbasis), mf.get_fock()

    def hamiltonian(orbitals):
        return orbitals.T @ fock @ orbitals, fitting.ao2mo(orbitals, compact=False).reshape([orbitals.shape[1]] * 4)

    def semicanonical(side, blocks):
        return np.hstack([x @ np.linalg.eigh(x.T @ side.T @ fock @ side @ x)[1] for x in blocks])

    def mp2(f, g, occupied):
        return energy_matrix(f, g, *solve(f, g, [[np.zeros(n, bool) for n in (occupied, len(f) - occupied)]], cc2))

    whole = f, g = hamiltonian(orbitals)
    if indices is None:
        atoms = atoms or range(mol.natm)
        fragment = [valence_orbitals(mol, side, atoms) for side in sides]
        paired = counted = fragment[0]
        if natural:
            W = smooth_weight(mol, mf.mo_coeff[:, mf.mo_occ > 0], sides[0], atoms)
            fragment[0], paired = own_orbitals(W)
            added = list(natural_orbitals(paired, fragment, f, g, natural))
            fragment = list(map(np.hstack, zip(fragment, added, strict=True)))
            counted = fragment[0] @ own_orbitals(fragment[0].T @ W @ fragment[0], 0)[1]
        rest = natural_orbitals(paired, fragment, f, g, domain) if domain else (null_space(x.T) for x in fragment)
        rotations = list(map(semicanonical, sides, zip(fragment, rest, strict=True)))
        f, g = hamiltonian(orbitals @ block_diag(*rotations))
        indices, own = [[range(x.shape[1]) for x in fragment]], [rotations[0].T @ counted]
        counts = [x.shape[1] for x in rotations]
    else:
        own, counts = [np.eye(count)[:, list(occ)] for occ, _ in indices], [side.shape[1] for side in sides]
    masks = [[np.isin(range(n), x) for n, x in zip(counts, listed, strict=True)] for listed in indices or [([], [])]]
    t1, t2 = solve(f, g, masks, cc2, second_order)
    result = {"e_corr": np.trace(energy_matrix(f, g, t1, t2)), "fragment_sizes": [list(map(len, x)) for x in indices]}
    if local:
        gain = energy_matrix(f, g, t1, t2) - mp2(f, g, counts[0])
        result |= {"fragment_gains": [np.trace(x.T @ gain @ x) for x in own], "e_t": 0.0}
        result["e_corr"] = np.trace(mp2(*whole, count)) + sum(result["fragment_gains"])
        for (o, v), x in zip(masks, own, strict=True):
            p = np.append(o, v)
            blocks = f[np.ix_(p, p)], g[np.ix_(p, p, p, p)], t1[np.ix_(o, v)], t2[np.ix_(o, o, v, v)]
            result["e_t"] += np.trace(x[o].T @ triples_matrix(*blocks) @ x[o])
    return result
