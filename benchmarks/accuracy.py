"""Every public method on the default device, against float64 on the CPU."""

import jax
import numpy as np

from tests.contract.case import families

SEEDS = range(20)


def errors(found, expected):
    """Return, for each data set, the worst error of any field relative to its largest entry."""
    worst = np.zeros(len(SEEDS))
    for got, want in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if want.dtype.kind == "f":
            got, want = (np.asarray(a, float).reshape(len(SEEDS), -1) for a in (got, want))
            defined = np.isfinite(want)
            with np.errstate(invalid="ignore"):
                gap = np.nan_to_num(np.where(defined, abs(got - want), 0), nan=np.inf)
            size = np.max(np.where(defined, abs(want), 0), axis=1, initial=0)
            worst = np.maximum(worst, gap.max(axis=1, initial=0) / np.where(size > 0, size, 1))
    return worst


def evaluate(case, device, dtype):
    # Both precisions get the same stored data, so only the arithmetic differs.
    columns = zip(*(case.inputs(seed) for seed in SEEDS), strict=True)
    inputs = [np.stack(column).astype(np.float32).astype(dtype) for column in columns]
    inputs[-1][:] = 1
    with jax.enable_x64(dtype == np.float64), jax.default_device(device):
        return jax.device_get(jax.jit(jax.vmap(case))(*inputs))


def main(names=None, say=print):
    """Print the table; return whether each method's median error is within its tested bound."""
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    dtypes = [np.float32] + [np.float64] * (device.platform not in ("cpu", "tpu"))
    say(f"Relative error on {device.device_kind} over {len(SEEDS)} small data sets")
    say(f"{'family':16}{'precision':11}{'median':>9}{'worst':>9}  worst method")
    passed = True
    for family, cases in families().items():
        if names is not None and family not in names:
            continue
        expected = [evaluate(case, cpu, np.float64) for case in cases]
        for dtype in dtypes:
            found = [evaluate(case, device, dtype) for case in cases]
            table = np.array([errors(*pair) for pair in zip(found, expected, strict=True)])
            name = cases[table.max(axis=1).argmax()].name
            say(f"{family:16}{dtype.__name__:11}{np.median(table):9.0e}{table.max():9.0e}  {name}")
            for case, row in zip(cases, table, strict=True):
                if np.median(row) > (case.float32 if dtype == np.float32 else case.rtol):
                    passed = False
                    say(f"  FAILED {case.name}: {np.median(row):.0e}")
        jax.clear_caches()
    return passed


if __name__ == "__main__":
    raise SystemExit(not main())
