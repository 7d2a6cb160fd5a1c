"""From a model to the plans of all stages.

`stage` plans one, and `planning` all of them within the `memory` that is left, for the cheapest of the `schemes`,
unless it can `reuse` earlier ones. `report` gives their costs, `choice` compares those of DF and CP, and `estimates`
makes them from bare sizes.
"""
