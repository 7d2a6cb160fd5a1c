"""From a model to the plans of all stages.

`planning` makes them within the `memory` that is left, unless it can `reuse` earlier ones. `estimates` does the same
from bare sizes.
"""
