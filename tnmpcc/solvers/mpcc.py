"""The calculation as PySCF users know it: an object with options, `run`, and results."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Any

from pyscf import lib

from ..analysis.checker import check_forms
from ..analysis.estimates import compare_models
from ..analysis.report import report
from ..chemistry import copying, meanfield
from ..chemistry.orbitals import molden
from ..chemistry.orbitals.chosen import ChosenOrbitals
from ..chemistry.orbitals.fragments import as_list, check_natural, usual_energy
from ..chemistry.orbitals.selections import are_interchangeable
from ..derivatives.properties import Properties
from ..errors import EquationError, InputError
from ..files import check_writable, reserved
from ..methods.equations import declared_method
from ..methods.inputs import tied_to_a_geometry
from ..reports import CheckReport, Comparison, CostReport, ProfileReport
from ..stages.options import NAMES, Options, check_names, check_values
from ..stages.plans.memory import plan_within
from ..stages.setup import Setup, ensure_solved, in_storage_precision
from ..stages.system import System
from .calculation import calculate
from .records.journal import Journal
from .results import Results
from .scanner import Scanner
from .start import Start
from .triples import triples_correction


class MPCC(ChosenOrbitals, Options, Results, Properties, copying.Picklable):
    """CCSD in a fragment, coupled self-consistently to a perturbative (Møller-Plesset) environment.

    Options go to the constructor, to `set` or to `run`, or are assigned as attributes. After a run, `ccsd_t` gives
    the triples, and `make_rdm1`, `dip_moment` and `nuc_grad_method` the derivatives.

    Args:
        mf: An RHF, UHF or ROHF object of PySCF. It is run if it never was, and is otherwise left unchanged. With the
            last two the calculation is unrestricted, and whatever refers to orbitals is a pair (alpha, beta).
        fragment: A list of atoms, numbered from zero; by default all. It takes natural orbitals, as
            `AVAS(atoms, natural=1e-4)` does. Or an `AVAS` or an `Orbitals`, which is taken as it is: `AVAS()` is the
            paper's valence fragment. Or a list of disjoint fragments. An empty list gives DF-MP2.

    Other Parameters:
        energy (str): "whole" counts the energy of all amplitudes. "local" is MP2's, plus what the pairs of each
            fragment's own occupied orbitals gain over MP2. The default is "local" for a fragment with natural
            orbitals on a part of the molecule, and otherwise "whole".
        domain (float): With the local energy, iterate only in the natural orbitals of the fragments' pairs above this
            threshold, such as 1e-6. The cost beyond one MP2 then no longer grows with the molecule. Default: none.
        frozen (int | list): A number of lowest orbitals, or a list of any, to leave uncorrelated; or a list for each
            spin. Default: none.
        mo_coeff (ndarray): The orbitals that `frozen`, `Orbitals`, `t1` and `t2` refer to. Default: those of `mf`.
        auxbasis (str | dict): The fitting basis for correlation. Default: the RI basis of the orbital basis.
        factors (str | dict): How the environment sees the integrals: density-fitted ("df", the default), as canonical
            polyadic factors ("cp"), or whichever is estimated to be faster ("auto"). Or a dict from the blocks "oo",
            "ov" and "vv" to a factorization or a tensorly `CPTensor`; or one `JointFactorization` for all three. Each
            spin is fitted apart, and "OO", "OV" and "VV" may give beta a choice of its own.
        method (Method): Other equations and amplitudes than MPCC's, from `tnmpcc.methods`. Default: MPCC's.
        equations (dict): From working equations, or their names, to replacements. Default: none.
        inputs (dict): Arrays for the tensors of your own in `equations`, with occupied and virtual axes in the
            correlated columns of `mo_coeff`. A function of the mean field in place of an array can follow a scan.
        factor_stages (list): Which of "environment" (default), "downfolding" and "energy" run on the `factors`.
        paths (str | PathOptimizer): What orders the products in each term, as for `tnmpcc.optimizer.optimize`. By
            default, the order with the lowest estimated time is taken.
        doubles (str): "denominators" or "laplace" for all stages. By default ("auto") each takes the cheaper.
        objective (str): What plans minimize: "time" (default), or "scaling", the exponent of memory, then of time.
        conv_tol (float): The error allowed in the energy, in Eh. It also sets the precision. Default: 1e-7.
        conv_tol_normt (float): The longest last step of the amplitudes that is allowed. Default: 1e-5.
        max_cycle (int): The most macro-iterations. Default: 50.
        level_shift (float): Added to the gaps that precondition the updates, in Eh. Default: 0.
        max_memory (float): For the whole process, in MB. Default: that of `mf`.
        backend (str): What runs the plans. "numba" compiles their sums, and "numpy" compiles nothing. By default
            ("auto") a calculation of more than a second or two takes the first, if memory and the system allow it.
        chkfile (str | PathLike): A checkpoint to write, and to resume from. Default: none.
        client (distributed.Client): Run on this Dask cluster. Default: none.
        track_energy (bool): Put energies in `history`, at a DF-MP2 for each low-level iteration. Default: False.
        callback (Callable): Called after each macro-iteration with a dict of "mycc", "cycle", "iteration" and "t1".
        allow_unconverged_scf (bool): Use a mean field that has not converged. Default: False.
        stability (str): For an SCF that is run here, what becomes of a saddle point. "auto" (default) leaves it if the
            lower solution is the better start for coupled cluster, and "follow" always does. "check" only warns, and
            "skip" does not look.
        verbose (int): PySCF's log level: 4 shows each macro-iteration, 5 the inner ones. Default: that of `mf`.
        stdout (TextIO): Where the log goes. Default: that of `mf`.
        progress (bool): Whether a terminal gets a status line. By default it does, if the log leaves room.

    Attributes:
        e_hf (float): The mean field's energy, in Eh.
        e_corr (float): The correlation energy, in Eh. None before a run, and after a divergence.
        e_tot (float): Their sum.
        e_mp2 (float): With the local energy, the part of `e_corr` that is MP2's. Otherwise None.
        fragment_gains (list): With the local energy, the rest of `e_corr`, for each fragment.
        e_corr_os (float): The opposite-spin part of `e_corr`, which takes about one DF-MP2 when it is first read.
            `e_corr_ss` is the rest. Both are None if `equations` has changed the expression for the energy.
        converged (bool): Always look at it. A run that does not converge also warns.
        reason (str): Why the run has not converged, or None.
        cycles (int): The number of macro-iterations of this run, each with one downfolding: an evaluation of the
            fragment's part of the whole CCSD residual.
        t1 (ndarray): The singles, t1[i,a], as in PySCF. An open shell has (a, b), and (aa, ab, bb) for `t2`.
        t2 (ndarray): The doubles, t2[i,j,a,b]. They are built when first read, outside `max_memory`. With a domain,
            `t1` and `t2` keep their shapes, and hold the domain's amplitudes: they are zero outside it.
        nocc (int): The number of correlated occupied orbitals. `nmo` also counts the virtual ones.
        mo_occ (ndarray): The mean field's occupations.
        history (History): All iterations.
        sizes (dict): The sizes by symbol, such as "O" and "V_F", ranks included. With a domain, its own.
        fragment_sizes (list): The numbers of occupied and virtual orbitals in each fragment. For an open shell, each is
            a pair: ((occupied a, b), (virtual a, b)).
        fits (dict): For each factorized block, figures such as "rank", the relative "error", "seconds", and
            "energy_error", an estimate in Eh of what the factors leave in the energy.
        fitted_factors (dict): A value for `factors` that gives the same factors without a fit.
        timings (dict): Seconds, by part of the run.
        predicted_memory (float): What the iterations were expected to add to the process, in MB.

    Raises:
        InputError: An unknown option, a bad value or an unsuitable mean field; before any expensive work.
        MemoryLimitError: From `run`, if the calculation cannot fit in `max_memory`.

    Examples:
        >>> import pyscf, tnmpcc
        >>> mol = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="cc-pvdz", verbose=0)
        >>> cc = tnmpcc.MPCC(mol.RHF().density_fit()).run()
        >>> cc.converged, round(cc.e_corr, 5)
        (True, -0.21348)
    """

    _keys = frozenset([*NAMES, *Results.__annotations__, "mol"]) - {"_t2"}
    _earlier_inputs: Any = None
    _energy: str | None = None
    _journal = property(Journal)

    def __init__(self, mf: Any, fragment: Any = None, **options: Any):
        meanfield.check_kind(mf)
        self._scf = mf
        self._mo_coeff = self._frozen = None
        self.mol, self.verbose, self.stdout, self.max_memory = mf.mol, mf.verbose, mf.stdout, mf.max_memory
        self._forget_results()
        self.set(fragment=fragment, **options)

    def set(self, **options: Any) -> MPCC:
        """Set options, and return this object. An unknown name or a bad value raises `InputError`."""
        check_names(options)
        energy = options.get("energy", self._energy)
        if energy is None:
            energy = usual_energy(self._scf.mol, options.get("fragment", self.fragment))
        check_values(options | {"energy": energy}, self, is_open=self._is_open)
        for name, value in options.items():
            setattr(self, name, value)
        return self

    __call__ = set

    @property
    def energy(self) -> str:
        """How the energy is counted. Unless it was set, that follows the fragment."""
        return usual_energy(self._scf.mol, self.fragment) if self._energy is None else self._energy

    @energy.setter
    def energy(self, value: str | None) -> None:
        self._energy = value

    def run(self, *args: Any, **kwargs: Any) -> MPCC:
        """Set the options that are given as keywords, call `kernel` with the rest, and return this object."""
        return super().run(*args, **kwargs)

    def reset(self, mol: Any = None) -> MPCC:
        """Drop the results, factors and intermediates, and return this object.

        Args:
            mol: Another molecule. The mean field is moved to it too, and runs again with the next `run`.
        """
        if mol is not None:
            self._leave_geometry(mol)
            meanfield.move(self._scf, mol)
        self._forget_results()
        return self

    def _leave_geometry(self, mol: Any) -> None:
        """The user's orbitals are dropped only if the mean field's would have given the same calculation."""
        mf = self._scf
        meanfield.check_overrides(mf, mol, self._journal.warn)
        if self._mo_coeff is not None and mf.mo_coeff is not None:
            ours, theirs = (meanfield.by_channel(mf, x) for x in (self._mo_coeff, mf.mo_coeff))
            if are_interchangeable(ours, theirs, meanfield.occupations(mf), self.frozen, as_list(self.fragment)):
                self._mo_coeff = None
        self.mol, self._earlier_inputs = mol, self.inputs

    def _check_own_inputs(self) -> None:
        if self.inputs and self.inputs is self._earlier_inputs:
            method = declared_method(self.method, self.equations, is_open=self._is_open)
            for tensor in tied_to_a_geometry(self.inputs, method):
                raise EquationError(
                    f"the input {tensor} is an array in the orbitals of another geometry. Pass new inputs, or give a "
                    f"function of the mean field: inputs={{{tensor}: lambda mf: ...}}."
                )

    def as_scanner(self, *, hold_size: bool = True) -> Any:
        """A copy that, called with a molecule or a geometry, runs the SCF and MPCC and returns the total energy.

        It has a mean field of its own, and writes no checkpoint. Keywords of the call are options. A call raises
        `ConvergenceError` unless it converges, and warns if the SCF ends on another state than at the last geometry.

        Args:
            hold_size: Keep the fragments' sizes, and any domain's: those of this object's last run, or else of the
                first call. Without that, each change in size puts a step in the curve, and gives a warning.
        """
        if isinstance(self, Scanner):
            self._holds_size = hold_size
            return self
        name = type(self).__name__ + Scanner.__name_mixin__
        return lib.set_class(Scanner(self, hold_size), (Scanner, type(self)), name)

    def cost_report(self, *, workers: int | None = None, triples: bool = False) -> CostReport:
        """What each stage and equation would cost within `max_memory`. It needs the SCF, and any natural orbitals.

        Args:
            workers: Also give the traffic and the memory on so many Dask workers. Default: those of `client`, if any.
            triples: Add (T) as a stage.
        """
        setup = self._setup()
        model = setup.model(setup.choice.factors)
        model = in_storage_precision(model if workers is None else model.on_workers(workers), setup.policy)
        return report(plan_within(model, self.max_memory), setup.choice.remarks, natural=setup.natural, triples=triples)

    def compare_factors(self, choices: Mapping[str, Any]) -> Comparison:
        """The costs of this molecule under several values of `factors`, side by side and without a memory cap.

        Args:
            choices: Two or more, by name, such as `{"DF": "df", "CP": "cp"}`.
        """
        setup = self._setup()
        return compare_models({name: setup.model(factors) for name, factors in choices.items()})

    def check_factors(self) -> CheckReport:
        """Fit `factors`, and test them against their dense reconstruction in every equation. For small molecules."""
        return check_forms(self._setup().system(keep_exact=True))

    def write_molden(self, path: str | os.PathLike) -> None:
        """Write the fragment orbitals to a Molden file, before or after a run. Their symmetry label is the fragment."""
        check_writable(path)
        molden.write_fragments(path, self._setup().orbitals)

    def build(self) -> System:
        """Plan the calculation and compute its integrals, for use with the classes of `tnmpcc.solvers`."""
        journal = self._journal
        with journal.progress():
            return self._setup().system(status=journal.status)

    def kernel(self, t1: Any = None, t2: Any = None) -> tuple[float | None, Any, None]:
        """Run the calculation. Returns `(e_corr, t1, None)`: the doubles are built only if `t2` is read.

        Args:
            t1: Singles to start from, such as those of another `MPCC` or of PySCF's CCSD. The default is zero.
            t2: Doubles to start from, of which the fragments' part is used. The default is MP2's. Either array takes
                the place of a checkpoint's amplitudes.
        """
        self._check_options()
        start = self._start if t1 is None and t2 is None else Start.checked(t1, t2, self._correlated())
        with reserved(self.chkfile):
            calculate(self._scf, self, self, start)
        return self.e_corr, self.t1, None

    def ccsd_t(self, *, fragment_only: bool = False, natural: float | None = None) -> float:
        """The perturbative triples correction (T) from the amplitudes of the last run, in Eh. Add it to `e_tot`.

        It is worth having on a fragment with natural orbitals. With the local energy it is local too: each fragment
        counts the triples of its own occupied orbitals, at a cost that does not grow with the molecule.

        Args:
            fragment_only: Only the triples that lie within one fragment, which costs far less.
            natural: Take the triples in the natural virtual orbitals above this threshold, from all amplitudes. 4e-5
                is recommended. The default is all orbitals, or with the local energy each fragment's.

        Raises:
            InputError: There was no run, or it has not converged, or both arguments are given.
            MemoryLimitError: The triples cannot fit in `max_memory`, even with J_vv on disk.
        """
        check_natural(natural)
        if fragment_only and natural is not None:
            raise InputError("(T) takes either fragment_only or natural, not both: each chooses its orbitals")
        if not self.converged:
            cause = f"the run has not converged ({self.reason})" if self.reason else "call run() first"
            raise InputError(f"(T) needs converged amplitudes: {cause}")
        if not self._solution:
            return 0.0
        check_values({"max_memory": self.max_memory})
        started = time.perf_counter()
        energy = triples_correction(self._solution, fragment_only, natural, self.max_memory, self._journal)
        self.timings["triples"] = time.perf_counter() - started
        self._profile |= ProfileReport(self._solution.setup.runner.profiles)
        return energy

    def _check_options(self) -> None:
        if type(self) is MPCC:  # a subclass may have attributes of its own
            check_names(name for name in vars(self) if not (name.startswith("_") or name in self._keys))
        check_values({name: getattr(self, name) for name in NAMES}, self, is_open=self._is_open)
        self._check_own_inputs()
        if self._scf.mo_coeff is None:
            self._check_own_orbitals(self._scf)

    def _solve_mean_field(self) -> list[str]:
        return ensure_solved(self._scf, self, self._journal.warn)

    def _setup(self) -> Setup:
        self._check_options()
        return Setup.of(self._scf, self, self._journal.warn)
