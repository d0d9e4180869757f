"""All compiled code: serial Numba kernels on plain arrays."""
