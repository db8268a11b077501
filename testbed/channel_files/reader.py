"""The one entry to every kind of channel file."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from controller import Channels, InputError
from testbed.channel_files.arrays import SCALARS, read_arrays

PATTERNS = "patterns.csv"
LOW_SNR_DB = -20


def read_channels(
    path: str | Path, axes: str | None = None, *, names: Mapping[str, str] | None = None, **scalars: float | None
) -> Sequence[Channels]:
    """Reads stored channels, and returns one `Channels` for each draw or recorded cycle. There is at least one.

    path: a `.npz` or `.mat` file, the record of a run or a scan, or a folder of a network analyser's sweeps. A file
        with `g_sd` and `h_sid` alone holds a plain link.
    axes: the order of the axes of `h_sir` (or `h_sid`) where the shapes leave it open, such as `nm` or `knm`, with k
        for draws, n for subcarriers and m for elements.
    names: the file's own names for variables, as in `{"h_sir": "link.H1"}`.
    scalars: values that replace the file's `source_power_w`, `relay_power_w`, `noise_power_w` (all in watts per
        subcarrier) and `subcarrier_spacing_hz`.

    Raises InputError for a file that is missing, damaged or too large, or whose axes could be read in two ways.
    """
    from testbed.records import is_record, open_record
    from testbed.records.scan_record import scan_folder

    path = Path(path)
    given = {name: value for name, value in scalars.items() if value is not None}
    if unknown := set(given) - set(SCALARS):
        raise InputError(f"{unknown.pop()} is not one of {', '.join(SCALARS)}")
    if is_record(path) or scan_folder(path):
        if axes or names or given:
            raise InputError(f"{path} is a record, which knows its own axes, names and powers; leave out those options")
        if folder := scan_folder(path):
            from testbed.channel_files.scan_channels import channels_of_scan

            return channels_of_scan(folder)
        return open_record(path).channels()
    if path.is_dir() or path.suffix.lower() == ".csv":
        from testbed.channel_files.analyser import read_measurements

        if axes or names:
            raise InputError(f"{path}: --axes and --var are for .npz and .mat files; leave them out")
        if path.is_dir() and not (path / PATTERNS).exists():
            raise InputError(
                f"{path} is not a run's record, and has no {PATTERNS} to list Touchstone files; name a file"
            )
        draws = [read_measurements(path / PATTERNS if path.is_dir() else path, given)]
    else:
        try:
            draws = read_arrays(path, axes, names or {}, given)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; check the path") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if draws[0].slots == 1 and "relay_power_w" in given:
        raise InputError(f"{path} holds a plain link, which has one transmitter; give only source_power_w")
    _warn_if_faint(path, draws)
    return draws


def read_two_hops(path: Path, axes: str | None) -> Sequence[Channels]:
    """For the commands that study both hops together."""
    draws = read_channels(path, axes)
    if draws[0].slots == 1:
        raise InputError(f"{path} holds a plain link, and this command needs two hops; use `ris-testbed solve`")
    return draws


def _warn_if_faint(path: Path, draws: Sequence[Channels]) -> None:
    """Raw gains read as if they were normalised give SNRs near -60 dB, and rates of nothing."""
    reach = max(np.abs(channels.links[:2]).sum(-1).max(-1).min() for channels in draws[:100])
    relayed = draws[0].slots > 1
    if 0 < reach < 10 ** (LOW_SNR_DB / 20):
        logging.getLogger(__name__).warning(
            "warning: %s: %s SNR cannot exceed %.0f dB. If these are raw gains, give the powers per subcarrier: "
            "%s and noise_power_w, as variables or as options of solve",
            path,
            "one hop's" if relayed else "the link's",
            20 * np.log10(reach),
            "source_power_w, relay_power_w" if relayed else "source_power_w",
        )
