"""Run one feature in Python or Nipype, and print its seconds without the imports' time.

Usage: python -m benchmarks.speed.embedded FEATURE INTERFACE
"""

import sys

from benchmarks.measure import wall_time
from benchmarks.speed.features import FEATURES

if __name__ == "__main__":
    feature, interface = sys.argv[1:]
    call = getattr(FEATURES[feature], interface)()
    print(wall_time(call))
