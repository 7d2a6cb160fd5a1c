import random
import warnings

import numpy as np
import pytest

from tnmpcc import InputError, read_xyz

BODY = "O 0.0 0.0 0.1\nCl 0.0 -1.5 0.5\nH 0.25 0.75 0.5\n"
CLEAN = "3\nhypochlorous acid\n" + BODY
ATOMS = [("O", (0, 0, 0.1)), ("Cl", (0, -1.5, 0.5)), ("H", (0.25, 0.75, 0.5))]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "molecule.xyz"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_xyz(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Latin-1 comment": CLEAN.replace("acid", "1.5 Å \x85 O 0 0 0").encode("latin-1"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n"),
    "no last newline": CLEAN.rstrip(),
    "case": CLEAN.replace("O ", "o ").replace("Cl", "CL"),
    "atomic numbers": CLEAN.replace("O ", "8 ").replace("Cl", "17"),
    "numbered names": CLEAN.replace("O ", "O1 ").replace("H ", "H_12 "),
    "Fortran exponent": CLEAN.replace("0.1", "1.0D-01"),
    "Mathematica exponent": CLEAN.replace("0.1", "1.0*^-1"),
    "Unicode minus": CLEAN.replace("-", "\u2212"),
    "decimal commas": CLEAN.replace(".", ","),
    "decimal commas and semicolons": CLEAN.replace(".", ",").replace(" ", ";"),
    "commas between fields": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "extended": "3\nProperties=species:S:1:pos:R:3:forces:R:3\n" + BODY.replace("\n", " 1 2 3\n"),
    "QM9": "3\ngdb 1\t157.7\t157.7\t0.\n"
    + BODY.replace("\n", "\t-0.5\n")
    + "1341.3\t1341.4\t1562.6\t3038.3\nOCl\tOCl\nInChI=1S/\n",
    "empty comment": "3\n\n" + BODY,
    "numeric comment": "3\n3\n" + BODY,
    "charge and multiplicity as comment": "3\n0 1\n" + BODY,
    "no comment line": "3\n" + BODY,
    "no header": BODY,
}


@pytest.mark.parametrize("kind", SAME)
def test_same_as_the_clean_file(read, kind):
    assert read(SAME[kind]) == ATOMS


REFUSED = {
    "too few": ("4\nc\n" + BODY, "line 1: 4 atoms are declared, but only 3"),
    "too many": ("2\nc\n" + BODY, "line 5: more atoms follow the 2"),
    "unknown element": (CLEAN.replace("Cl", "Qq"), "line 4: unknown element 'Qq'"),
    "nan": (CLEAN.replace("0.25", "nan"), "line 5: the coordinate 'nan'"),
    "overflow": (CLEAN.replace("0.25", "1e999"), "line 5: .* too large"),
    "arithmetic": (CLEAN.replace("0.25", "1+1"), r"line 5: the coordinate '1\+1'"),
    "superscript": (CLEAN.replace("0.25", "1²"), "line 5: the coordinate"),
    "fault in the first atom": ("3\n" + BODY.replace("0.1", "x"), "line 2: the coordinate 'x'"),
    "short line": (CLEAN.replace(" 0.25", ""), "line 5: expected an element and three"),
    "ambiguous commas": ("1\nhelium\nHe,0,1,0,2,0,3\n", "line 3"),
    "on top of each other": (CLEAN.replace("0.25 0.75 0.5", "0 0 0.1"), "lines 3 and 5: the atoms are on top"),
    "nuclear charges": ("O 8.0 0 0 0\nH 1.0 0 0 1\n", "nuclear charges"),
    "other columns": ("3\nProperties=species:S:1:forces:R:3:pos:R:3\n" + BODY, "line 2: the columns"),
    "frames": (CLEAN * 2, "2 frames. Choose one with --frame"),
    "empty": ("", "no atoms"),
    "too many atoms": ("5001\n\n", "between 1 and 5000"),
    "too large": (b" " * 10_000_001, "larger than 10 MB"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refused(read, kind):
    content, message = REFUSED[kind]
    with pytest.raises(InputError, match=f"molecule.xyz: .*{message}"):
        read(content)


def test_a_chosen_frame(read):
    trajectory = CLEAN + CLEAN.replace("0.25", "0.3")
    assert read(trajectory, frame=0) == ATOMS
    assert read(trajectory, frame=1)[2] == ("H", (0.3, 0.75, 0.5))
    with pytest.raises(InputError, match="no frame 2"):
        read(trajectory, frame=2)


def test_bohr_is_refused_until_the_unit_is_named(read):
    in_bohr = "O 0 0 0\nH 0 1.43 1.11\nH 0 -1.43 1.11\n"
    with pytest.raises(InputError, match="--unit bohr"):
        read(in_bohr)
    assert read(in_bohr, unit="angstrom")[1][1] == (0, 1.43, 1.11)
    for comment in "unit=bohr", "water, coordinates in Bohr":
        assert read(f"3\n{comment}\n{in_bohr}") == read(in_bohr, unit="bohr")
    for wrong in "H 0 0 0\nH 0 0 1.4", "N 0 0 0\nN 0 0 2.07", "O 0 0 0\nH 0 0.0757 0.0887\nH 0 -0.0757 0.0887":
        with pytest.raises(InputError, match="--unit"):
            read(wrong)
    for right in "Ar 0 0 0\nAr 0 0 3.76", "H 0 0 0\nH 0 0 1.1", "F 0 0 0\nF 0 0 2.0":
        assert len(read(right)) == 2
    assert read(in_bohr, unit="bohr")[1][1] == pytest.approx((0, 0.7567, 0.5874), abs=1e-4)


def test_a_comment_that_looks_like_an_atom_is_refused(read):
    with pytest.raises(InputError, match="line 2 looks like an atom"):
        read("3\nH 9 9 9\n" + BODY)
    assert read("3\n1 -536.2 0.01 300\n" + BODY) == ATOMS


@pytest.mark.parametrize("name", ["@O", "O:", "Gh(O)", "O-Bq", "@8"])
def test_the_ghosts_of_other_programs_get_our_spelling(read, name):
    with pytest.raises(InputError, match="written as ghost-O"):
        read(f"{BODY}{name} 3 0 0\n")


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        read_xyz(tmp_path / "absent.xyz")


@pytest.mark.parametrize("seed", range(10))
def test_any_bytes_give_atoms_or_an_input_error(read, seed):
    rng = random.Random(seed)
    pieces = [*"\n\r\t ,;.-+e09O#\0²٣", "\n3\n", "nan", "9" * 5000, "*^", "X-", "\ufeff", CLEAN, BODY, "118", "1e-400"]
    outcomes = set()
    for _ in range(300):
        sample = rng.choice(list(SAME.values()))
        data = bytearray(sample if isinstance(sample, bytes) else sample.encode())
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(data) + 1)
            data[start : start + rng.randint(0, 4)] = rng.choice([rng.choice(pieces).encode(), rng.randbytes(1), b""])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                atoms = read(bytes(data))
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert atoms
            assert np.isfinite([position for _, position in atoms]).all()
    assert outcomes == {"read", "refused"}


WATER = "O 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n"
TINKER = "3  water\n1  O  0 0 0  1  2  3\n2  H  0 0.757 0.587  2  1\n3  H  0 -0.757 0.587  2  1\n"


@pytest.mark.parametrize("text", [TINKER, "3\n\n" + WATER.replace("O ", "OW ").replace("H ", "HW1 ")])
def test_force_field_files(read, text):
    assert read(text) == read(WATER)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "CA 0 0 0\nH 0 0 1.09\nH 1.09 0 0\n",
            "line 1: 'CA' reads as the element Ca, which cannot be 1.09 Å from the H",
        ),
        ("Cd 0 0 0\nC 0 0 1.52\nH 1.09 0 0\n", "'Cd' reads as the element Cd"),
        ("O 0 0 0\nHO 0 0 0.96\n", "line 2: 'HO' reads as the element Ho"),
        ("N 0 0 0\nCR 0 0 1.34\n", "'CR' reads as the element Cr"),
        ("C 0 0 0\nNE 0 0 1.47\n", "'NE' reads as the element Ne"),
        ("C 0 0 0\nHE1 0 0 1.09\n", "'HE1' reads as the element He"),
        ("C 0 0 0\nHG21 0 0 1.09\n", "'HG21' reads as the element Hg"),
        (WATER + "SD 0 0 3\n", "unknown element 'SD'"),
        (WATER + "SOD 0 0 2.3\n", "unknown element 'SOD'"),
        (TINKER.replace("water", "water\n20.0 20.0 20.0 90 90 90"), "periodic box"),
    ],
)
def test_atom_names_that_are_not_their_element(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "pair",
    ["CA H 2.0", "CO C 1.7", "SC O 1.67", "CE O 1.82", "CR CR 1.68", "HE H 0.77", "CR N 1.56", "OS N 1.6", "PU O 1.7"],
)
def test_real_short_bonds_are_read(read, pair):
    first, second, distance = pair.split()
    assert read(f"{first} 0 0 0\n{second} 0 0 {distance}\n")[0][0] == first.title()


@pytest.mark.parametrize(
    ("comment", "message"),
    [
        ("multiplicity=0", "one spin state"),
        ("multiplicity=2.5", "one spin state"),
        ("multiplicity=3 uhf=0", "one spin state"),
        ("charge=0.5", "whole number"),
        ('Lattice="5 0 0 0 5 0 0 0 5"', "periodic"),
        ('pbc="F F T"', "periodic"),
    ],
)
def test_comments_that_name_another_kind_of_system(read, comment, message):
    with pytest.raises(InputError, match=f"line 2 .*{message}"):
        read(f"3\n{comment}\n{WATER}")


@pytest.mark.parametrize(
    "comment", ['Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"', "charge=0 mult=1", "partial charge 0.41", "surcharge=3"]
)
def test_harmless_comments(read, comment):
    assert read(f"3\n{comment}\n{WATER}") == read(WATER)


OTHER_FORMATS = {
    "PDB": "HETATM    1  O   HOH A   1       0.000   0.000   0.000  1.00  0.00           O\nEND\n",
    "SDF or MOL": "962\n  made up\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n    0.0    0.0    0.0 O   0  0\nM  END\n",
    "Gaussian input": "#p hf/6-31g\n\ntitle\n\n0 1\n" + WATER,
    "ORCA input": "! HF def2-SVP\n* xyz 0 1\n" + WATER + "*\n",
    "Turbomole": "$coord\n 0.0 0.0 0.0 o\n$end\n",
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_other_formats_are_refused_under_the_name_of_an_xyz_file(read, name):
    with pytest.raises(InputError, match="If the file is not XYZ, name its format with --input-format"):
        read(OTHER_FORMATS[name])
