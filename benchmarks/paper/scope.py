"""Which molecules the study has, and what is run for each."""

from dataclasses import dataclass
from typing import NamedTuple

from harness.pages import label

STARTS = "grid", "random"
PAPER_OO, PAPER_OV, PAPER_VV = 1, 2, 2.5
"""Ranks, here and everywhere in the study, are multiples of X."""
TOLERANCES = 500e-6, 25e-6
"""In Eh for each non-hydrogen atom."""
METHANE = range(5)


class Molecule(NamedTuple):
    geometry: str
    basis: str
    atoms: range | None = None
    """A part of the geometry."""
    fragment: str = "all"
    """"all" atoms, the "methane" alone, or "none"."""

    @property
    def name(self):
        part = [f"atoms-{self.atoms[0]}-{self.atoms[-1]}"] if self.atoms else []
        fragment = [] if self.fragment == "all" else [f"fragment-{self.fragment}"]
        return "_".join([self.geometry, *part, self.basis, *fragment])

    @property
    def label(self):
        return label(self.geometry, self.basis)


class Ranks(NamedTuple):
    start: str
    vv: float = PAPER_VV
    ov: float = PAPER_OV

    @property
    def name(self):
        return f"{self.start} ov={self.ov:g} vv={self.vv:g}"


class Work(NamedTuple):
    """Every molecule gets DF-MP2, MPCC with DF, and both starts at the paper's ranks."""

    traced: tuple[float, ...] = ()
    """The R_vv at which all three levels of iteration are followed, with their energies."""
    scan: tuple[float, ...] = ()
    """The ranks of vv alone, and of vv and ov together, at which the error of Ω is wanted."""
    ladder: tuple[float, ...] = ()
    """Falling R_vv, tried until the error is above every tolerance."""
    ccsd: bool = False
    from_scratch: bool = False
    """Whether the untraced CP runs count their macro-iterations, and so may not start from the DF amplitudes."""


@dataclass(frozen=True)
class Scope:
    """The study in one basis."""

    basis: str
    largest: int
    """The non-hydrogen atoms in the last water cluster and the last alkane."""
    solvent: int = 0
    """The waters around methane, if that part is run."""
    extra_water: int = 0
    """One more cluster, which gets only what every molecule gets."""
    scan: tuple[float, ...] = (1.5, 2, 2.5, 3, 3.5)
    ladder: tuple[float, ...] = (2.5, 1.5, 1, 0.5, 0.25, 0.125, 0.0625)

    def series(self, family):
        return [Molecule(f"{family}-{size}", self.basis) for size in range(1, self.largest + 1)]

    @property
    def extra(self):
        return [Molecule(f"water-{self.extra_water}", self.basis)] if self.extra_water else []

    @property
    def scanned(self):
        """The last of each series. The water cluster is traced too."""
        return self.series("water")[-1], self.series("alkane")[-1]

    def solvated(self, fragment):
        """The complex, the methane and the solvent, all at the geometry of the complex."""
        atoms = range(len(METHANE) + 3 * self.solvent)
        parts = (atoms, fragment), (METHANE, "all"), (atoms[len(METHANE) :], "all" if fragment == "all" else "none")
        return [Molecule("methane-water-4", self.basis, *part) for part in parts]

    def work(self):
        work = {molecule: Work(from_scratch=True) for molecule in self.extra}
        for family in ("water", "alkane"):
            work |= dict.fromkeys(self.series(family), Work(ladder=self.ladder, ccsd=family == "water"))
        water, alkane = self.scanned
        work[water] = work[water]._replace(traced=self.scan, scan=self.scan)
        work[alkane] = work[alkane]._replace(scan=self.scan)
        for fragment in ("methane", "all") if self.solvent else ():
            whole, *parts = self.solvated(fragment)
            work |= dict.fromkeys(parts, Work(ccsd=fragment == "all"))
            work[whole] = Work(traced=(PAPER_VV,), ccsd=fragment == "all")
        return work


FULL = Scope("cc-pvdz", largest=6, solvent=4), Scope("cc-pvtz", largest=3, extra_water=6)
QUICK = (Scope("6-31g", largest=2, solvent=1, scan=(2.5,), ladder=(2.5, 0.02)),)
