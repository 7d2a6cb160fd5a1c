"""The spaces of the method, and the indices that its equations are written in."""

from ..algebra import Space

occupied = Space("O", "i j k l m n", meaning="occupied orbitals")
virtual = Space("V", "a b c d e f", meaning="virtual orbitals")
auxiliary = Space("X", "Q P", meaning="auxiliary functions")
fragment_occupied = Space(
    "O_F", "I J K L M N", grows=False, parent=occupied, meaning="the fragment's occupied orbitals"
)
fragment_virtual = Space("V_F", "A B C D E F", grows=False, parent=virtual, meaning="the fragment's virtual orbitals")
stack = Space("n_F", "x y", grows=False, meaning="fragments")
member_occupied = Space(
    "O_f", "p q", grows=False, meaning="one fragment's occupied orbitals, as many as the largest has"
)
member_virtual = Space("V_f", "r s", grows=False, meaning="one fragment's virtual orbitals, as many as the largest has")
bath_occupied = Space("O_B", "m n", grows=False, meaning="the bath's occupied orbitals, the fragment's included")
bath_virtual = Space("V_B", "e f", grows=False, meaning="the bath's virtual orbitals, the fragment's included")
other_occupied = Space("O'", "m n", meaning="another set of occupied orbitals")
other_virtual = Space("V'", "e f", meaning="another set of virtual orbitals")
quadrature = Space("α", "α β", grows=False, meaning="points of the Laplace quadrature")

i, j, k, l = occupied.indices("i j k l")
a, b, c, d = virtual.indices("a b c d")
I, J, K, L = fragment_occupied.indices("I J K L")
A, B, C, D = fragment_virtual.indices("A B C D")
Q = auxiliary.index("Q")
alpha = quadrature.index("α")
