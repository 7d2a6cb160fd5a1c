"""What a calculation needs, from numbers of orbitals alone. `run`, `cost` and the check before the SCF all ask here.

`dimensions` has those numbers, and makes every model from them. They are known once the orbitals are, and until then
there is an `estimate`. The `outline` plans all stages for them, and `refusals` turns a failure into advice.
"""
