"""The spaces of the method, and the indices that its equations are written in."""

from ..algebra import Space

occupied = Space("O", "i j k l m n")
virtual = Space("V", "a b c d e f")
auxiliary = Space("X", "Q P")
fragment_occupied = occupied.subspace("O_F", "I J K L M N")
fragment_virtual = virtual.subspace("V_F", "A B C D E F")
bath_occupied = Space("O_B", "m n", grows=False)
bath_virtual = Space("V_B", "e f", grows=False)
quadrature = Space("α", "α β", grows=False)

i, j, k, l = occupied.indices("i j k l")
a, b, c, d = virtual.indices("a b c d")
I, J, K, L = fragment_occupied.indices("I J K L")
A, B, C, D = fragment_virtual.indices("A B C D")
Q = auxiliary.index("Q")
alpha = quadrature.index("α")
