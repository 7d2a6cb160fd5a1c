"""What a run tells and keeps on the way.

It has a `history`, a `journal` that the user reads, and a `checkpoint`, whose `contents` have a versioned format.
"""
