"""Compile cases for an H100 and a TPU v5e, on a Linux machine that has neither.

Each case is a batch of the size that the engine would choose, and nothing runs. The command fails
if a program does not compile, or needs over 1.5 times the memory that the engine planned.
"""

import argparse
import json
import pathlib
import sys

from benchmarks.compilers import isolation

CHOICES = {
    "device": ["gpu", "tpu"],
    "dtype": ["float32", "float64"],
    "program": ["value", "gradient"],
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.compilers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="case", help="default: all, which takes hours")
    for name, values in CHOICES.items():
        parser.add_argument(f"--{name}", choices=values, help="default: both")
    parser.add_argument("--rows", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--columns", type=int, default=5, help="of the plain cases (default: 5)")
    parser.add_argument("--chunk", type=int, help="fits side by side (default: the engine's)")
    parser.add_argument(
        "--environments",
        type=pathlib.Path,
        default=pathlib.Path.home() / ".cache" / "jaxreg-compilers",
        help="where the plugins are installed, once (default: %(default)s)",
    )
    parser.add_argument("--save", type=pathlib.Path, help="a folder for the optimised programs")
    options = parser.parse_args()
    chosen = {name: [one] if (one := getattr(options, name)) else CHOICES[name] for name in CHOICES}
    work = {
        "names": options.names,
        "dtypes": chosen["dtype"],
        "programs": chosen["program"],
        "rows": options.rows,
        "columns": options.columns,
        "chunk": options.chunk,
        "folder": options.save and str(options.save.resolve()),
    }
    failed = []
    for platform in chosen["device"]:
        child = ["-m", "benchmarks.compilers.child", json.dumps(work | {"platform": platform})]
        if isolation.run(options.environments.resolve(), platform, child):
            failed.append(platform)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
