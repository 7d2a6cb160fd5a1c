"""From a model to the plans of all stages.

`stage` plans one, and `planning` all of them within the `memory` that is left, for the cheapest of the `schemes`,
unless it can `reuse` earlier ones. `choice` decides between DF and CP by their prices.
"""
