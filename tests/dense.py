"""MPCC on four-index integrals and plain einsum, with every amplitude stored. It shares no code with the package.

Read it beside docs/theory.md and docs/equations.md. Ft and gt are f and the integrals (pq|rs), dressed by the singles.
"""

from functools import partial

import numpy as np
from pyscf import df, gto
from scipy.linalg import block_diag, null_space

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


def correlation_energy(f, g, t1, t2):
    o, v = slice(len(t1)), slice(len(t1), None)
    tau = t2 + einsum("ia,jb->ijab", t1, t1)
    return float(2 * np.vdot(f[o, v], t1) + einsum("iajb,ijab->", g[o, v, o, v], contravariant(tau)))


def diis(targets, steps):
    weights = np.linalg.lstsq((steps[:-1] - steps[-1]).T, -steps[-1])[0]
    return targets[-1] + weights @ (targets[:-1] - targets[-1])


def solve(f, g, in_fragments, cc2=False):
    """`in_fragments` has a mask of the occupied and one of the virtual orbitals for each fragment."""
    count = len(in_fragments[0][0])
    singles_mask = sum(np.outer(occ, vir) for occ, vir in in_fragments) > 0
    doubles_mask = sum(einsum("i,j,a,b->ijab", occ, occ, vir, vir) for occ, vir in in_fragments) > 0
    gaps = f.diagonal()[count:] - f.diagonal()[:count, None]
    t1, t2, history = np.zeros(singles_mask.shape), np.zeros(doubles_mask.shape), []
    for _ in range(300):
        Ft, gt = dressed(f, g, t1)
        high, low = ccsd_residuals(Ft, gt, t2), environment_residuals(Ft, gt, t2, f if cc2 else Ft)
        singles = np.where(singles_mask | cc2, high[0], low[0]) / gaps
        doubles = np.where(doubles_mask, high[1], low[1]) / (gaps[:, None, :, None] + gaps[None, :, None, :])
        step = np.append(singles, doubles)
        if (norm := np.linalg.norm(step)) < 1e-9:
            return correlation_energy(f, g, t1, t2)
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


def with_natural_orbitals(valence, f, g, threshold):
    """`f` must be diagonal. Returns the larger fragment's occupied and virtual orbitals."""
    o, v = slice(len(valence[0])), slice(len(valence[0]), None)
    gaps = f.diagonal()[v] - f.diagonal()[o, None]
    t = einsum("iI,iajb->Ijab", valence[0], -g[o, v, o, v] / np.add.outer(gaps, gaps))
    u = contravariant(t)
    densities = 2 * einsum("Ikab,Ilab->kl", t, u), einsum("Ijac,Ijbc->ab", t, u) + einsum("Ijca,Ijcb->ab", t, u)
    enlarged = []
    for inside, density, least in zip(valence, densities, (10 * threshold, threshold), strict=True):
        outside = null_space(inside.T)
        occupations, vectors = np.linalg.eigh(outside.T @ density @ outside)
        enlarged.append(np.hstack([inside, outside @ vectors[:, occupations > least]]))
    return enlarged


def mpcc(mf, auxbasis, atoms=None, indices=None, frozen=(), natural=None, cc2=False):
    """The correlation energy, and the fragments' sizes.

    The fragment is AVAS on `atoms`, unless `indices` lists each fragment's canonical occupied and virtual orbitals.
    """
    mol, orbitals = mf.mol, np.delete(mf.mo_coeff, list(frozen), axis=1)
    count = mol.nelectron // 2 - len(frozen)
    sides = orbitals[:, :count], orbitals[:, count:]
    fitting, fock = df.DF(mol, auxbasis), mf.get_fock()

    def hamiltonian(orbitals):
        return orbitals.T @ fock @ orbitals, fitting.ao2mo(orbitals, compact=False).reshape([orbitals.shape[1]] * 4)

    if indices is None:
        valence = [valence_orbitals(mol, side, atoms or range(mol.natm)) for side in sides]
        fragment = with_natural_orbitals(valence, *hamiltonian(orbitals), natural) if natural else valence
        # Each block is made semicanonical, only so that the gaps precondition well.
        blocks = [(side, x) for side, own in zip(sides, fragment, strict=True) for x in (own, null_space(own.T))]
        rotations = [x @ np.linalg.eigh(x.T @ side.T @ fock @ side @ x)[1] for side, x in blocks]
        orbitals = orbitals @ block_diag(np.hstack(rotations[:2]), np.hstack(rotations[2:]))
        indices = [[range(own.shape[1]) for own in fragment]]
    masks = [[np.isin(range(x.shape[1]), y) for x, y in zip(sides, own, strict=True)] for own in indices or [([], [])]]
    return solve(*hamiltonian(orbitals), masks, cc2), [[len(occ), len(vir)] for occ, vir in indices]
