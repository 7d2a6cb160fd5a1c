"""What has no exact derivative here. It is refused by name before any work, and never gets an approximate one."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import scf

from ..chemistry import meanfield
from ..chemistry.auxiliary import Metric, default_auxbasis, fitting_molecule
from ..chemistry.consistency import check_integrals
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.fragments import as_list
from ..chemistry.orbitals.matching import same_signature, signature
from ..chemistry.orbitals.selections import are_interchangeable
from ..errors import ConvergenceError, InputError, warn_caller
from ..factorizations import CP, DF
from ..factorizations.selection import select_factorizations
from ..methods.doubles import has_plain_denominators
from ..methods.equations import declared_method
from ..methods.inputs import matched_inputs
from ..sides import without_spin
from ..stages.budget import Budget
from ..stages.options import Options
from ..stages.setup import Setup
from ..stages.system import System
from .pullbacks import too_little_memory


class Derivative(enum.IntEnum):
    """The kinds of derivative. Each needs all that those before it do."""

    UNRELAXED = enum.auto()
    RELAXED = enum.auto()
    NUCLEAR = enum.auto()

    def refusal(self, cause: str) -> InputError:
        what = "multipliers or densities", "relaxed densities or dipoles", "nuclear gradients"
        return InputError(f"there are no exact {what[self - 1]} for {cause}")


_EXACT_FACTORS = 'Use factors="df", or {"vv": CP()} with its exact correction.'
_PLAIN = "pyscf.scf.", "pyscf.soscf.", "pyscf.df."
"""The functions of a plain mean field come from these packages."""
_IN_RESPONSE = "get_veff", "get_fock"
_IN_GRADIENT = "get_hcore", "get_ovlp", "get_jk", "energy_nuc", "energy_elec", "energy_tot"
_WRAPPERS = {
    "with_x2c": "x2c",
    "mm_mol": "point charges (QM/MM)",
    "disp": "a dispersion correction",
    "gcp": "a geometrical counterpoise correction (gcp)",
}


def check_options(wanted: Derivative, mf: Any, options: Options) -> None:
    """Refuse a derivative that the options or the kind of mean field rule out. This needs no SCF."""
    for cause in _obstacles(wanted, meanfield.hamiltonian_of(mf), options):
        raise wanted.refusal(cause)


def _obstacles(wanted: Derivative, mf: Any, options: Options) -> Iterator[str]:
    is_open = meanfield.is_open(mf)
    method = declared_method(options.method, options.equations, is_open=is_open)
    if options.domain is not None:
        yield "a domain. Leave domain out."
    if options.client is not None:
        yield "a run on a Dask cluster. Leave client out."
    if not has_plain_denominators(method):
        yield "a replaced formula t2_eigen of the doubles"
    if method.held:
        yield "a source of the doubles that reads the fragments' doubles"
    for name, factorization in select_factorizations(options.factors, is_open=is_open).items():
        is_corrected = not isinstance(factorization, CP) or factorization.asks_for_correction
        if not isinstance(factorization, DF) and not (without_spin(name) == "vv" and is_corrected):
            yield f"uncorrected factors, such as those of {name}. {_EXACT_FACTORS}"
    if wanted < Derivative.RELAXED:
        return
    if isinstance(mf, scf.rohf.ROHF):
        yield "an ROHF reference. Use UHF."
    if hasattr(mf, "with_solvent"):
        yield "a mean field with a solvent"
    for tensor, value in matched_inputs(options.inputs, method).items():
        if callable(value) or any(space.home for space in tensor.spaces):
            yield f"the input {tensor}, since it is not known how that responds"
    if wanted is Derivative.NUCLEAR:
        yield from (name for attribute, name in _WRAPPERS.items() if getattr(mf, attribute, None))
        if mf.mol.pseudo:
            yield "GTH pseudopotentials. Use an ECP."
        if getattr(mf, "only_dfj", False):
            yield "a mean field that fits only its Coulomb matrix (only_dfj)"
    names = _IN_RESPONSE + _IN_GRADIENT if wanted is Derivative.NUCLEAR else _IN_RESPONSE
    for name in names:
        if not (home := getattr(getattr(mf, name), "__module__", None) or "your own code").startswith(_PLAIN):
            yield f"a mean field whose {name} is that of {home}"


def check_run(wanted: Derivative, setup: Setup, system: System | None) -> None:
    """Refuse a derivative that the finished run rules out, by its options, its geometry or its factors."""
    reference = setup.reference
    options = setup.options
    mf = reference.mf
    check_options(wanted, mf, options)
    if not same_signature(signature(mf.mol, reference.auxmol), reference.signature):
        raise InputError("the molecule has been moved since the run. Call reset(mol), and run again.")
    if system and not _is_exact(system):
        raise wanted.refusal(
            f"the factors of {', '.join(system.plans.model.forms.fits)} as they were used. {_EXACT_FACTORS}"
        )
    if wanted < Derivative.RELAXED:
        return
    if not meanfield.is_solved(mf):
        raise ConvergenceError("the orbitals' response needs a converged mean field, and this one is not")
    own = meanfield.by_channel(mf, mf.mo_coeff)
    fragments = as_list(options.fragment)
    if not are_interchangeable(reference.mo_coeff, own, reference.occupations, reference.frozen, fragments):
        raise wanted.refusal("a mo_coeff whose chosen orbitals are not the mean field's canonical ones")
    if wanted is Derivative.NUCLEAR:
        dropped_functions(reference.mol, reference.mo_coeff[0])


def dropped_functions(mol: Any, mo_coeff: np.ndarray) -> np.ndarray:
    """Return the combinations of basis functions that the mean field has dropped as linearly dependent.

    They must be the overlap's lowest eigenvectors, as in PySCF, or it is not known how they move with the atoms.
    """
    count = mo_coeff.shape[0] - mo_coeff.shape[1]
    dropped = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))[1][:, :count] if count else mo_coeff[:, :0]
    if np.linalg.norm(dropped.T @ mo_coeff) > 1e-4 * np.linalg.norm(mo_coeff):
        raise Derivative.NUCLEAR.refusal(
            "a mean field that has dropped other functions than the overlap's lowest eigenvectors. Use PySCF's default."
        )
    return dropped


def _is_exact(system: System) -> bool:
    """Return whether the energy is that of the DF integrals."""
    model = system.plans.model
    if not (model.forms.factorized or model.forms.pairs):
        return True
    is_corrected = bool(system.correction and system.correction.is_complete)
    return (
        is_corrected
        and model.factor_stages == {"environment"}
        and {*model.forms.factorized} <= {*model.method.virtual_pairs}
    )


def mean_field_fit(setup: Setup, spare_bytes: float) -> DirectIntegrals | None:
    """Return the mean field's fitted integrals, or None if they are exact. Any other kind is refused."""
    mf = meanfield.hamiltonian_of(setup.reference.mf)
    mol = setup.reference.mol
    wanted = Derivative.NUCLEAR

    def refuse(message: str) -> None:
        raise wanted.refusal(f"this mean field: {message}")

    check_integrals(mf, meanfield.by_channel(mf, setup.reference.mf.make_rdm1()).sum(axis=0), refuse)
    direct = None
    if fitting := getattr(mf, "with_df", None):
        auxbasis = fitting.auxbasis or default_auxbasis(mol, for_correlation=False)
        auxmol = fitting.auxmol or fitting_molecule(mol, auxbasis, warn_caller)
        direct = DirectIntegrals(mol, auxmol, Metric(auxmol), None, spare_bytes)
    if any(len(x.metric) < x.metric.size for x in (direct, setup.integrals) if x):
        raise wanted.refusal("a linearly dependent auxiliary basis. Choose another one.")
    return direct


def bytes_of_frames(setup: Setup) -> int:
    """Return the bytes of J and of its density in all orbitals, which no plan can slice."""
    channels, _, size = setup.reference.mo_coeff.shape
    return 2 * 8 * channels * int(setup.reference.auxmol.nao) * size**2


def check_memory(setup: Setup, budget: Budget) -> None:
    """Refuse a relaxed derivative unless those arrays fit, and for a while most of a copy of one of them."""
    copy = bytes_of_frames(setup) / (2 * len(setup.reference.mo_coeff))
    missing = bytes_of_frames(setup) + 0.7 * copy - budget.free_bytes
    if missing > 0:
        raise too_little_memory(budget, missing)
