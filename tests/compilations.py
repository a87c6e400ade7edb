"""Counting what JAX traces and compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations(*stages):
    """Yield a list that gathers the names of the functions compiled, or taken through stages."""
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith(stages or "backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
