"""What most commands need, loaded once for all that `tests.commands` forks."""

from importlib import import_module

from controller.beamforming import fast
from controller.tracking import doppler
from testbed.lab import estimators

for name in ("testbed.cli.main", "testbed.experiments.run", "matplotlib.figure", "scipy.optimize", "h5py"):
    import_module(name)
fast.load_kernels(1)
fast.load_kernels(2)
estimators.load_kernels(sweeps=True)
doppler.kernels()
