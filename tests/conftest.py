import gc
import os

# The tests run in parallel processes, on molecules too small to gain from threads.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Plans are many small objects. At its default rate, the collector's search for cycles takes a fifth of the time.
gc.set_threshold(30_000)
