"""The axes of the constellations' tables, which the kernels share.

A cell is one subcarrier of one symbol. Its grade is its SINR to the nearest dB, counted from LOWEST_DB; grade 0 is an
erasure. The tables have a row for each grade, along which one axis of the cell's value runs in POINTS steps.
"""

LOWEST_DB, HIGHEST_DB = -16, 36  # 256-QAM makes no errors at the highest
GRADES = HIGHEST_DB - LOWEST_DB + 1
POINTS = 1024  # a step is then a fortieth of the distance between the points of 256-QAM

# The rows of `Constellation.facts`.
SCALE = 0  # steps in one unit of the value
PRECISION = 1  # the SINR
ENTROPY = 2  # a cell's mean -log likelihood
SHIFT_INFORMATION = 3  # Fisher's, on something added to the value; for a known point it would be the SINR
GAIN_INFORMATION = 4  # the same, on a factor of the value
