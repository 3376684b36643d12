"""The machine: JAX's settings, compiling, caches and memory. There is no statistics here."""
