"""Serial Numba kernels that release the GIL. All compiled code lives in this folder."""
