"""Small products and lookups for a TPU, as elementwise work.

A TPU pads the last two axes of such an operation to whole tiles, and its compiler spends seconds
on each batched one. Elementwise work compiles fast, and lets XLA put the batch on the lanes.
"""

from jaxreg._runtime.tpu.lookups import pick
from jaxreg._runtime.tpu.rewriting import elementwise_on_tpu

__all__ = ["elementwise_on_tpu", "pick"]
