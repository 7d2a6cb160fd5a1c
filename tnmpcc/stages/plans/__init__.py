"""From a model to the plans of all stages.

`stage` plans one. `planning` plans all of the iterations, for the cheapest of the `schemes`, and `alone` a stage that
has the memory to itself. Both `reuse` earlier plans. `choice` decides between DF and CP by their prices.
"""
