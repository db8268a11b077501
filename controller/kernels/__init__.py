"""The compiled code of `fast` and of the exact assignment. Importing a kernel imports numba, which is slow."""
