import os

# The tests run in parallel processes, on molecules too small to gain from threads.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
