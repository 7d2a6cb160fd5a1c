"""The calculation as PySCF users know it: an object with options, `run`, and results."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyscf import lib

from ..analysis.checker import check_forms
from ..analysis.estimates import compare_models
from ..analysis.report import report_of_setup
from ..chemistry import diagnostics, meanfield
from ..chemistry.orbitals import molden
from ..chemistry.orbitals.fragments import as_list, check_natural, usual_energy
from ..chemistry.orbitals.selections import are_interchangeable
from ..derivatives import limits, properties
from ..derivatives.limits import Derivative
from ..errors import ConvergenceError, EquationError, InputError
from ..files import check_writable
from ..methods.equations import declared_method
from ..methods.factored import DoublesFactors
from ..methods.inputs import tied_to_a_geometry
from ..reports import CheckReport, Comparison, CostReport, ProfileReport
from ..stages.options import NAMES, Options, check_names, check_values
from ..stages.setup import Setup
from ..stages.sizing.dimensions import make_model
from ..stages.sizing.estimate import TriplesWish
from ..stages.system import System, build_system
from .calculation import calculate, prepare
from .face import Face, with_defaults
from .records.history import Iteration
from .results import ATTRIBUTES, Result
from .scanner import Scanner
from .start import Start
from .triples import triples_correction


@with_defaults(NAMES)
class MPCC(Face):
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
        factor_stages (list): Which of "environment" (default), "downfolding", "fragment", "energy" and "triples"
            run on the `factors`.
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
            "torch" runs them on PyTorch.
        device (str): The device of PyTorch's to run on, such as "cuda:1". Giving one implies the back end "torch",
            whose default is a GPU if there is one.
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

    _keys = frozenset([*NAMES, *ATTRIBUTES, "mol"])
    _energy: str | None = None
    _earlier_inputs: Any = None
    _t2: Any
    _profile: ProfileReport
    _start: Any = None
    """`kernel` starts from this if it is given no amplitudes."""

    def __init__(self, mf: Any, fragment: Any = None, **options: Any):
        super().__init__(mf)
        self._take(Result())
        self.set(fragment=fragment, **options)

    # Options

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
        """The way in which the energy is counted. Unless it was set, it follows the fragment."""
        return usual_energy(self._scf.mol, self.fragment) if self._energy is None else self._energy

    @energy.setter
    def energy(self, value: str | None) -> None:
        self._energy = value

    # Running

    def run(self, *args: Any, **kwargs: Any) -> MPCC:
        """Set the options that are given as keywords, call `kernel` with the rest, and return this object."""
        return super().run(*args, **kwargs)

    def kernel(self, t1: Any = None, t2: Any = None) -> tuple[float | None, Any, None]:
        """Run the calculation, and return `(e_corr, t1, None)`. The doubles are built only if `t2` is read.

        Args:
            t1: Singles to start from, such as those of another `MPCC` or of PySCF's CCSD. The default is zero.
            t2: Doubles to start from, of which the fragments' part is used. The default is MP2's. Either array takes
                the place of a checkpoint's amplitudes.
        """
        options = self._checked_options()
        start = self._start if t1 is None and t2 is None else Start.checked(t1, t2, self._correlated())
        if self._result.solution:
            self._result.solution.drop_integrals()  # This run then has as much memory as the last one had.
        if not calculate(self._scf, options, start, self._take).converged:
            self._tell_of_failure()
        return self.e_corr, self.t1, None

    def reset(self, mol: Any = None) -> MPCC:
        """Drop the results, factors and intermediates, and return this object.

        Args:
            mol: Another molecule. The mean field is moved to it too, and runs again with the next `run`.
        """
        if mol is not None:
            self._leave_geometry(mol)
            meanfield.move(self._scf, mol)
        self._take(Result())
        return self

    def as_scanner(self, *, hold_size: bool = True) -> Any:
        """Return a copy that, called with a molecule or a geometry, runs the SCF and MPCC and gives the total energy.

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

    # Results

    @property
    def e_tot(self) -> float | None:
        """The total energy, in Eh."""
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    @property
    def e_corr_os(self) -> float | None:
        """The part of `e_corr` from pairs of electrons with opposite spins, in Eh. It is computed on first use."""
        return self._result.e_corr_os

    @property
    def e_corr_ss(self) -> float | None:
        """The rest of `e_corr`, from electrons with the same spin, in Eh."""
        return None if self.e_corr is None or self.e_corr_os is None else self.e_corr - self.e_corr_os

    @property
    def t2(self) -> Any:
        """All doubles, t2[i,j,a,b], or (aa, ab, bb). They are built on first use, and each takes 8 O²V² bytes."""
        if self._t2 is None and self._result.solution:
            self._t2 = self._result.solution.doubles_as_in_pyscf()
        return self._t2

    def ccsd_t(self, *, fragment_only: bool = False, natural: float | None = None) -> float:
        """Return the perturbative triples correction (T) from the last run's amplitudes, in Eh. Add it to `e_tot`.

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
        solution = self._result.solution
        if not solution:
            return 0.0
        check_values({"max_memory": self.max_memory})
        started = time.perf_counter()
        energy = triples_correction(solution, TriplesWish(fragment_only, natural), self.max_memory, self._journal)
        self.timings["triples"] = time.perf_counter() - started
        self._profile |= ProfileReport(solution.setup.runner.profiles)
        return energy

    def get_t1_diagnostic(self, t1: Any = None) -> float:
        """Return the norm of the singles over the root of the number of correlated electrons.

        A run warns above 0.02, or above 0.045 for an open shell.

        Args:
            t1: Other singles than those of the last run.
        """
        return diagnostics.t1_diagnostic(self._singles(t1))

    def get_d1_diagnostic(self, t1: Any = None) -> float:
        """Return the largest singular value of the singles, which does not fall in a larger molecule.

        A run warns above 0.1, or above 0.15 for an open shell.

        Args:
            t1: Other singles than those of the last run.
        """
        return diagnostics.d1_diagnostic(self._singles(t1))

    def doubles_factors(self) -> DoublesFactors:
        """Return the doubles of the last run as the paper's factor Y, and the term that holds the fragment's.

        Returns:
            An object with the arrays `occupied`, `virtual` and `multipliers`, and with `blocks(size=64)`, which
            gives ranges of Q with their blocks of Y[Q,α,a,i].

        Raises:
            InputError: There was no run, or the source of the doubles was replaced or has a correction.
        """
        if not self._result.solution:
            raise InputError("there are no doubles to factor: run the calculation first")
        return self._result.solution.doubles_factors()

    def profile(self) -> ProfileReport:
        """Return the time, flops and bytes that each step of the last run took, and of any (T) after it."""
        return self._profile

    # Derivatives. Each runs the calculation if it never was, and what it finds is kept until the next run.

    def solve_lambda(self) -> tuple[Any, Any]:
        """Solve for the multipliers that make the energy stationary in the amplitudes, and return `(l1, l2)`.

        They have the shapes of `t1` and `t2`, and are PySCF's if the fragment has all orbitals. Outside the fragments
        `l2` is zero, since those doubles follow from a formula. The other derivatives need no call of this.

        Raises:
            InputError: The calculation has no exact derivative, as with a domain, a cluster or uncorrected factors.
            ConvergenceError: The energy or the multipliers have not converged.
        """
        with self._differentiating(Derivative.UNRELAXED) as run:
            properties.solve_multipliers(run)
        return (self.l1, self.l2) if self._result.solution else (self.t1, self.t2)

    @property
    def l1(self) -> Any:
        """The multipliers of the singles, or None until they have been solved for."""
        solution = self._result.solution
        found = solution and solution.derived.get("multipliers")
        return properties.singles_as_in_pyscf(solution.setup, found[0]) if solution and found else None

    @property
    def l2(self) -> Any:
        """The multipliers of the doubles, or None until then. Reading them builds an array outside `max_memory`."""
        solution = self._result.solution
        found = solution and solution.derived.get("multipliers")
        return properties.doubles_as_in_pyscf(solution.setup, found[0]) if solution and found else None

    def make_rdm1(self, *, relaxed: bool = False, ao_repr: bool = False) -> Any:
        """Return the one-particle density matrix in all columns of `mo_coeff`, or a pair (a, b) for an open shell.

        Args:
            relaxed: Let the orbitals respond too: the mean field's, the frozen core and the fragments. The trace with
                an operator is then the slope of `e_tot` in its field. The default is unrelaxed, as in PySCF.
            ao_repr: Give it in the basis functions.

        Raises:
            InputError: There is no exact derivative. ROHF and solvents have only the unrelaxed density.
            ConvergenceError: The energy, the multipliers or the orbitals' response have not converged.
        """
        with self._differentiating(Derivative.RELAXED if relaxed else Derivative.UNRELAXED) as run:
            return self._packed(properties.densities(run, relaxed=relaxed, in_basis=ao_repr))

    def dip_moment(self, *, unit: str = "Debye", origin: Sequence[float] | None = (0.0, 0.0, 0.0)) -> np.ndarray:
        """Return the dipole moment from the relaxed density, which is minus the slope of `e_tot` in a field.

        Args:
            unit: "Debye" or "AU".
            origin: In bohr. It matters only for an ion. None is the origin of the coordinates, as in PySCF.

        Raises:
            InputError: As for `make_rdm1`.
        """
        origin = (0.0, 0.0, 0.0) if origin is None else origin
        properties.check_dipole(unit, origin)
        with self._differentiating(Derivative.RELAXED) as run:
            dipole = properties.dipole(run, unit, origin)
        self._journal.log.note("Dipole moment(X, Y, Z, %s): %8.5f, %8.5f, %8.5f", unit, *dipole)
        return dipole

    def write_natural_orbitals(self, path: str | os.PathLike, *, relaxed: bool = False) -> None:
        """Write the eigenvectors of `make_rdm1` to a Molden file, with their occupations, for each spin if open."""
        check_writable(path)
        with self._differentiating(Derivative.RELAXED if relaxed else Derivative.UNRELAXED) as run:
            densities = properties.densities(run, relaxed=relaxed)
            molden.write_natural(path, run.setup.reference, densities, run.journal.warn)

    def nuc_grad_method(self) -> Any:
        """Return an object of PySCF's kind, whose `kernel()` gives the gradient of `e_tot` in Eh/bohr, without (T).

        Its `as_scanner()` serves geometry optimizers.

        Raises:
            InputError: There is no exact gradient. The message names what stands in the way.
        """
        from ..derivatives.gradients import Gradients  # PySCF's gradients are slow to import.

        return Gradients(self)

    Gradients = nuc_grad_method

    # The workbench

    def cost_report(self, *, workers: int | None = None, triples: bool = False) -> CostReport:
        """Return what each stage and equation would cost within `max_memory`, after the SCF and any natural orbitals.

        Args:
            workers: Also give the traffic and the memory on so many Dask workers. Default: those of `client`, if any.
            triples: Add (T) as a stage.
        """
        return report_of_setup(self._setup(), workers, TriplesWish() if triples else None)

    def compare_factors(self, choices: Mapping[str, Any]) -> Comparison:
        """Return the costs of this molecule under several values of `factors`, side by side and without a memory cap.

        Args:
            choices: Two or more, by name, such as `{"DF": "df", "CP": "cp"}`.
        """
        setup = self._setup()
        dimensions = setup.sizing.iterations
        return compare_models(
            {name: make_model(dimensions, setup.options, setup.budget, x) for name, x in choices.items()}
        )

    def check_factors(self) -> CheckReport:
        """Fit `factors`, and test them against their dense reconstruction in every equation. For small molecules."""
        return check_forms(build_system(self._setup(), self._journal, keep_exact=True))

    def write_molden(self, path: str | os.PathLike) -> None:
        """Write the fragment orbitals to a Molden file, before or after a run. Their symmetry label is the fragment."""
        check_writable(path)
        molden.write_fragments(path, self._setup().orbitals, self._journal.warn)

    def build(self) -> System:
        """Plan the calculation and compute its integrals, for use with the classes of `tnmpcc.solvers`."""
        setup = self._setup()
        journal = self._journal
        with journal.progress():
            return build_system(setup, journal)

    # From the attributes to the records, and back

    def _options(self) -> Options:
        values = {name: getattr(self, name) for name in NAMES if name not in ("frozen", "mo_coeff")}
        return Options(frozen=self._frozen, mo_coeff=self._mo_coeff, **values)

    def _checked_options(self) -> Options:
        """Return the options, and refuse any attribute that was assigned a bad value or is no option."""
        if type(self) is MPCC:  # A subclass may have attributes of its own.
            check_names(name for name in vars(self) if not (name.startswith("_") or name in self._keys))
        check_values({name: getattr(self, name) for name in NAMES}, self, is_open=self._is_open)
        self._check_own_inputs()
        if self._scf.mo_coeff is None:
            self._check_own_orbitals(self._scf)
        return self._options()

    def _setup(self) -> Setup:
        return prepare(self._scf, self._checked_options(), self._journal)

    def _take(self, result: Result, iteration: Iteration | None = None) -> None:
        """Show a result as this object's attributes. If a macro-iteration has just ended, call the user's callback."""
        for name in ATTRIBUTES:
            setattr(self, name, getattr(result, name))
        self._result = result
        self._profile = result.profile
        self._t2 = result.zero_doubles
        if iteration and self.callback:
            self.callback({"mycc": self, "cycle": iteration.cycle, "iteration": iteration, "t1": result.t1})

    def _tell_of_failure(self) -> None:
        self._journal.warn(f"MPCC did not converge: {self.reason}")

    def _singles(self, given: Any) -> Any:
        if given is None and self.t1 is None:
            raise InputError("there are no singles to judge: run the calculation first")
        return self.t1 if given is None else given

    @contextmanager
    def _differentiating(self, wanted: Derivative) -> Iterator[properties.Run]:
        """Yield the converged run, once nothing is seen to stand in the way of a derivative. Run it if need be."""
        if self.e_hf is None or self.client:
            limits.check_options(wanted, self._scf, self._options())
        if self.e_hf is None:
            self.run()
        if not self.converged:
            raise ConvergenceError(
                f"a derivative needs converged amplitudes, but the run has not converged ({self.reason})"
            )
        options = self._checked_options()
        solution = self._result.solution
        setup = solution.setup if solution else self._setup()
        limits.check_run(wanted, setup, solution.system if solution else None)
        run = properties.Run(
            setup, solution.converged() if solution else None, solution.derived if solution else {}, options
        )
        try:
            with run.journal.progress("derivatives"):
                yield run
        finally:
            setup.runner.workspace.release()
            self.timings |= setup.runner.timings
            self._profile |= ProfileReport(setup.runner.profiles)

    def _leave_geometry(self, mol: Any) -> None:
        """Go on to another molecule. The user's orbitals are dropped only if the mean field's would have served."""
        mf = self._scf
        meanfield.check_overrides(mf, mol, self._journal.warn)
        if self._mo_coeff is not None and mf.mo_coeff is not None:
            ours, theirs = (meanfield.by_channel(mf, x) for x in (self._mo_coeff, mf.mo_coeff))
            if are_interchangeable(ours, theirs, meanfield.occupations(mf), self.frozen, as_list(self.fragment)):
                self._mo_coeff = None
        self.mol = mol
        self._earlier_inputs = self.inputs

    def _check_own_inputs(self) -> None:
        """Refuse the user's arrays over orbitals if they were given at another geometry."""
        if self.inputs and self.inputs is self._earlier_inputs:
            method = declared_method(self.method, self.equations, is_open=self._is_open)
            for tensor in tied_to_a_geometry(self.inputs, method):
                raise EquationError(
                    f"the input {tensor} is an array in the orbitals of another geometry. Pass new inputs, or give a "
                    f"function of the mean field: inputs={{{tensor}: lambda mf: ...}}."
                )
