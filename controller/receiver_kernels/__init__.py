"""The receiver's inner loops, compiled by numba. Importing a module compiles or loads it, so callers import late.

numba notices a change only in the file of the function that it loads, so no kernel calls one in another file.
"""
