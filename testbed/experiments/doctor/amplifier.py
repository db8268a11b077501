"""Whether a transmitter is linear: twice the pilots' amplitude must arrive 6 dB stronger.

The data's peaks reach that level, and beyond. The two levels alternate, so that a drifting room cancels.
"""

import numpy as np

from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.tester import LinkTester

LOUDER = 2.0  # the pilots' peaks are then at about 0.6 of the DAC's full scale
ROUNDS, BATCHES = 9, 8
COMPRESSED_DB = 0.25  # the 1 dB point is then under 10 dB above the mean power, where an OFDM signal's peaks lie
SIGMAS = 4.0
MAD_TO_DEVIATION = 1.86  # of a median, for normal errors


def check_amplifier(tester: LinkTester, pattern: np.ndarray) -> Findings:
    sender = tester.sender
    levels = (tester.pilot, np.float32(LOUDER) * tester.pilot)
    short_db = np.zeros(0)
    for _ in range(BATCHES):
        powers = np.array([tester.read(pattern[None], levels[index % 2]).mean() for index in range(2 * ROUNDS + 1)])
        powers_db = 10 * np.log10(np.maximum(powers, 1e-12))
        rises_db = powers_db[1::2] - (powers_db[:-1:2] + powers_db[2::2]) / 2
        short_db = np.append(short_db, 20 * np.log10(LOUDER) - rises_db)
        median_db = float(np.median(short_db))
        deviation_db = MAD_TO_DEVIATION * np.median(np.abs(short_db - median_db)) / len(short_db) ** 0.5
        if abs(median_db - COMPRESSED_DB) > SIGMAS * deviation_db:
            break
    found = f"pilots 6 dB louder arrive {round(median_db, 1) + 0.0:.1f} dB short"
    if median_db > max(COMPRESSED_DB, SIGMAS * deviation_db):
        cure = f"lower radios.{sender}.tx_gain_db, or put an attenuator before any amplifier at either end"
        yield Finding("warning", "amplifier", sender, f"compression: {found}, so data would be distorted; {cure}")
    elif median_db > COMPRESSED_DB:
        yield Finding("skipped", "amplifier", sender, "noise or movement hides whether it is linear")
    else:
        yield Finding("ok", "amplifier", sender, f"linear: {found}")
