"""The process that loads a compiler. It checks its isolation before anything imports JAX."""

import importlib
import json
import sys

from benchmarks.compilers.isolation import require_isolation

if __name__ == "__main__":
    require_isolation()
    measure = importlib.import_module("benchmarks.compilers.measure")
    sys.exit(not measure.report(**json.loads(sys.argv[1])))
