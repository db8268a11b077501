"""`time.perf_counter` as a C function, which a kernel reads with `lanes.call_address`."""

import ctypes
import time

_CLOCK = ctypes.CFUNCTYPE(ctypes.c_double)(time.perf_counter)
CLOCK_ADDRESS = ctypes.cast(_CLOCK, ctypes.c_void_p).value
