"""What a run writes down: the `history` of its iterations, its `log`, and a `checkpoint`.

MPCC's checkpoint has the `contents`, which a `resumption` takes over. Tiles keep other contents in the same way.
"""
