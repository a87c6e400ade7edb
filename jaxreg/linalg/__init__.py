"""Matrix decompositions that work under jit, vmap and grad."""
