"""Tracing as for a GPU or TPU, on a machine that has neither."""

import contextlib
from unittest import mock

import jax

# Part of the key of every JAX cache, so that no trace for another device is reused.
_TRACING = jax.make_user_context("cpu")


@contextlib.contextmanager
def as_accelerator(platform="gpu"):
    with _TRACING(platform), mock.patch.object(jax, "default_backend", lambda: platform):
        yield
