"""Run each job beside its peers: ``python -m benchmarks [job ...]``."""

import argparse
import importlib
import json
import os
import pathlib
import subprocess
import sys

import jax

from benchmarks import harness, table

DISTURBED = 0.03
"""The share of processor time, taken by a virtual machine's host, that spoils a run."""


def load_jobs():
    for path in sorted((pathlib.Path(__file__).parent / "jobs").glob("*.py")):
        importlib.import_module(f"benchmarks.jobs.{path.stem}")
    return harness.JOBS


def run_here(job):
    device = jax.local_devices()[0]
    # TPUs have no float64.
    jax.config.update("jax_enable_x64", device.platform != "tpu")
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["JAXREG_CACHE"] = "off"
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()  # Start-up is no part of compile time.
    run = harness.Run()
    job(run)
    print(json.dumps([record | {"device": device.device_kind} for record in run.records]))


def processor_ticks():
    """Return the ticks that a hypervisor took from this machine, and all ticks; 0 off Linux."""
    stat = pathlib.Path("/proc/stat")
    ticks = list(map(int, stat.read_text().split()[1:9])) if stat.exists() else [0] * 8
    return ticks[7], sum(ticks)


def run_apart(name, tries):
    """Run a job in a process of its own, again if the host took the cores; None if it fails.

    The run that is kept is the least disturbed one, whatever it measured.
    """
    runs = []
    while len(runs) < tries and (not runs or runs[-1][0] > DISTURBED):
        before = processor_ticks()
        command = [sys.executable, "-m", "benchmarks", "--child", name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        if done.returncode:
            return None
        stolen, ticks = (b - a for a, b in zip(before, processor_ticks(), strict=True))
        runs.append((stolen / max(ticks, 1), json.loads(done.stdout.splitlines()[-1])))
    stolen, records = min(runs, key=lambda run: run[0])
    return [record | {"stolen": stolen} for record in records]


def main():
    jobs = load_jobs()
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"jobs: {', '.join(jobs)}")
    parser.add_argument("names", nargs="*", metavar="job", help="default: all")
    parser.add_argument("--json", type=pathlib.Path, help="also save the measurements here")
    parser.add_argument("--accuracy", action="store_true", help="first check this device's results")
    parser.add_argument("--tries", type=int, default=3, help="the most runs of a disturbed job")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(jobs):
        parser.error(f"no job named {', '.join(sorted(unknown))}")
    if options.child:
        return run_here(jobs[options.names[0]])
    results, failed = {}, []
    # This process never starts JAX, since an accelerator serves one process at a time.
    if (
        options.accuracy
        and subprocess.run([sys.executable, "-m", "benchmarks.accuracy"]).returncode
    ):
        failed.append("accuracy")
    for name in options.names or jobs:
        records = run_apart(name, options.tries)
        if records is None:
            failed.append(name)
            continue
        results[name] = records
        if not records:
            continue
        machine = f"{records[0]['device']}, {os.cpu_count()} host cores"
        print(f"\n== {name} ({machine}, {records[0]['stolen']:.0%} of their time stolen)")
        print("\n".join(map(table.describe, records)), flush=True)
        if options.json:
            options.json.write_text(json.dumps(results, indent=1) + "\n")
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
