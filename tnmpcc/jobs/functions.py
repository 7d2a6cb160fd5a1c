"""The three functions that users call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..tiles.groups import check_reach
from .balance import Term, balanced
from .parts import terms_of_interaction
from .request import Request
from .results import Difference, Energy
from .running import all_energies, difference
from .species import Species


def energy(mol_or_mf: Any, accuracy: str = "normal", limit: bool = False, site: Any = None, **options: Any) -> Energy:
    """Return a molecule's CCSD(T) energy with a frozen core, from tiles, with an estimate of its error.

    Args:
        mol_or_mf: A PySCF molecule. It gets density-fitted RHF, or UHF for an open shell, on the state that suits
            coupled cluster. A mean field of your own is taken as it is, and is run if it never was.
        accuracy: "loose", "normal" or "tight", as for `Tiled`.
        limit: Take Hartree-Fock and MP2 to the basis-set limit, from the triple-zeta and the quadruple-zeta basis of
            the given one's family. The rest of the energy stays that of the given basis.
        site: Solve only the tiles of these atoms, and leave the others at MP2's energy.

    Other Parameters:
        reference (str): "uhf" or "rohf".
        solvent (str | float): A polarizable continuum, by its name or its dielectric constant. It stays frozen at its
            response to the mean field.
        x2c (bool): Add scalar relativity, for a basis without an ECP.
        allow_no_diffuse (bool): Compute an anion although its basis has no diffuse functions.
        chkfile (str | PathLike): One file that keeps every SCF that we run, every tile and every energy. It may serve
            any number of jobs, and each takes from it what it needs.
        callback (Callable): Called at each step with a dict of "species", "number", "total" and "step".
        bonds (int): As for `Tiled`, and so are its other options but `tiles` and `triples`, such as `max_memory`,
            `device` or `client`. An `auxbasis` serves only the given basis. `verbose` is 0 by default.

    Raises:
        InputError: The molecule, its basis or an option cannot be used; before any expensive work.
        ConvergenceError: An SCF or a tile has not converged.

    Examples:
        >>> import pyscf, tnmpcc
        >>> water = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g")
        >>> round(tnmpcc.energy(water).e_tot, 4)
        -76.1194
    """
    request = checked_request("energy", site, accuracy=accuracy, limit=limit, **options)
    return all_energies([Species.of(mol_or_mf, request, site)], request)[0]


def reaction(
    reactants: Any, products: Any, accuracy: str = "normal", limit: bool = False, site: Any = None, **options: Any
) -> Difference:
    """Return the CCSD(T) energy of some products less that of their reactants. A transition state gives a barrier.

    Args:
        reactants: A molecule or a mean field, or a list of those. One that is listed twice is computed once.
        products: The same for the other side, which must have the same atoms and the same charge.
        accuracy: As for `energy`, and so are all further options.
        limit: As for `energy`.
        site: The atoms whose tiles are solved in every species; or a list with the atoms of each species, reactants
            first. There, None stands for all atoms of a species, and an empty list for none.

    Raises:
        InputError: The two sides differ in their atoms, charge, basis, core or site; before any expensive work.
        ConvergenceError: A species has failed. The others are computed first, and are the error's `finished`.
    """
    request = checked_request("reaction", site, accuracy=accuracy, limit=limit, **options)
    sides = [list(side) if isinstance(side, list | tuple) else [side] for side in (reactants, products)]
    return difference("reaction", terms_of_reaction(sides[0], sides[1], request, site), request)


def interaction(
    mol: Any,
    atoms_of_one_part: Sequence[int],
    accuracy: str = "normal",
    limit: bool = False,
    site: Any = None,
    *,
    part_charge: int | None = None,
    part_spin: int | None = None,
    **options: Any,
) -> Difference:
    """Return the CCSD(T) energy of a complex less those of its two parts, with the counterpoise correction.

    The parts keep the geometry that they have in the complex. A bound complex has a negative result.

    Args:
        mol: The PySCF molecule of the complex.
        atoms_of_one_part: The atoms of the first part, numbered from zero. The others are the second part.
        accuracy: As for `energy`, and so are all further options.
        limit: As for `energy`.
        site: As for `energy`, in the complex and in its parts alike.
        part_charge: The first part's charge. It is needed if the complex is an ion, or if the parts are bonded.
        part_spin: The first part's number of unpaired electrons. It is needed if the complex's does not tell it.
    """
    request = checked_request("interaction", site, accuracy=accuracy, limit=limit, **options)
    terms = terms_of_interaction(mol, atoms_of_one_part, request, site, part_charge, part_spin)
    return difference("interaction", terms, request)


def checked_request(owner: str, site: Any, /, **options: Any) -> Request:
    """Return the request for the options of a function or a command, and refuse bad ones."""
    check_reach(site, options.get("bonds", 0))
    if isinstance(site, list | tuple) and all(isinstance(x, list | tuple) and not x for x in site):
        raise InputError("the site has no atoms")
    return Request.checked(owner, options)


def terms_of_reaction(
    reactants: Sequence[Any], products: Sequence[Any], request: Request, site: Any, names: Sequence[str] = ()
) -> list[Term]:
    """Return the terms of a reaction. Without `names`, each species goes by its formula."""
    if not (reactants and products):
        raise InputError("a reaction needs at least one reactant and one product")
    given = [*reactants, *products]
    is_by_species = isinstance(site, list | tuple) and any(x is None or hasattr(x, "__len__") for x in site)
    sites = site if is_by_species else [site] * len(given)
    if len(sites) != len(given):
        raise InputError(f"there are {len(given)} species, but {len(sites)} sites. Give one for all, or one for each.")
    terms = []
    for number, (one, own_site) in enumerate(zip(given, sites, strict=True)):
        side, coefficient = ("reactant", -1) if number < len(reactants) else ("product", 1)
        species = Species.of(one, request, own_site, names[number] if names else None)
        terms.append(Term(coefficient, species if names else replace(species, name=f"{side} {species.name}")))
    return balanced(terms)
