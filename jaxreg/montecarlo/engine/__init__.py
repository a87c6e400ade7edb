"""Running one function on many replicates: its program, its plan, and its results."""
