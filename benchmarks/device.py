"""Check accuracy and speed on the default device, and write a report to share.

The report names the device and the versions, and nothing else about the machine.
"""

import argparse
import functools
import os
import pathlib
import platform

import jax
import numpy as np

import jaxreg
from benchmarks import accuracy, depth, harness
from tests.contract.case import families

FITS = {
    "ols": 100_000,
    "influence": 100_000,
    "huber": 100_000,
    "ridge by GCV": 100_000,
    "lasso": 100_000,
    "sur": 10_000,
    "sensitivity": 10_000,
    "spline by GCV": 10_000,
    "lts": 1000,
    "mm_estimate": 1000,
    "mcd": 1000,
}


def speed(names, say):
    say("Float32 fits of 100 x 4 by jaxreg.batch, from the host's memory and back")
    say(f"{'method':16}{'fits':>9}{'first call, s':>15}{'then, us a fit':>16}")
    for name in names:
        data = [a.astype(np.float32) for a in depth.data(FITS[name], 100, 4)]
        call = functools.partial(jaxreg.batch(depth.METHODS[name][0], progress=False), *data)
        first, warm = harness.timed(call)[1], harness.typical(call)[1]
        say(f"{name:16}{FITS[name]:9,}{first:15.1f}{1e6 * warm / FITS[name]:16.2f}")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("--families", nargs="*", choices=families(), help="to check; default: all")
    parser.add_argument("--methods", nargs="*", choices=FITS, default=FITS, help="to time")
    parser.add_argument("--report", type=pathlib.Path, default="device-report.txt")
    options = parser.parse_args()
    # A stored executable would hide the time of compiling.
    os.environ["JAXREG_CACHE"] = "off"
    jax.config.update("jax_enable_compilation_cache", False)
    with options.report.open("w", encoding="utf-8") as report:

        def say(line):
            print(line, flush=True)
            print(line, file=report, flush=True)

        versions = jaxreg.__version__, jax.__version__, platform.python_version()
        say("jaxreg {}, JAX {}, Python {}".format(*versions))
        say(f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}\n")
        passed = accuracy.main(options.families, say)
        say("")
        speed(options.methods, say)
    print(f"\nSaved in {options.report}")
    return passed


if __name__ == "__main__":
    raise SystemExit(not main())
