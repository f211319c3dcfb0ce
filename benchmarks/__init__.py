"""Speed, memory and statistical validation. Run each as `python -m benchmarks.<name>`."""

import os

# One thread for us and for the peers alike. NumPy reads these when it is first imported.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
