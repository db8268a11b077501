import re

import pytest

from testbed.bench.file import Bench
from testbed.devices.rig import open_rig
from testbed.experiments.doctor.streaming import check_streams

SLOW = {"topology": "link", "waveform.sample_rate_hz": 2e6}


def findings(changes, one_radio=False):
    bench = Bench().changed(changes)
    with open_rig(bench, charge_host=False) as rig:
        radios = rig.devices.radios
        found = list(
            check_streams(bench, dict.fromkeys(radios, radios["source"]) if one_radio else radios, rig.devices.clock)
        )
        assert all(radio.tx_gain_db == -89.75 for radio in rig.world.radios.values())
    return {finding.subject: f"{finding.status}: {finding.message}" for finding in found}


def test_radios_that_hold_the_rate_say_so():
    assert findings(SLOW) == {
        "source": "ok: sends 2.0 MS/s without gaps (modelled)",
        "destination": "ok: receives 2.0 MS/s without gaps (modelled)",
    }


@pytest.mark.parametrize(("changes", "one_radio"), [({"waveform.sample_rate_hz": 4e6}, False), ({}, True)])
def test_the_rate_that_it_advises_holds(changes, one_radio):
    advised = float(re.search(r"sample_rate_hz to (\S+)", findings(SLOW | changes, one_radio)["source"])[1])
    assert 3e6 < advised * (1 + one_radio) < 3.7e6
    assert "without gaps" in findings(SLOW | {"waveform.sample_rate_hz": advised}, one_radio)["source"]


def test_a_link_that_is_slower_or_quicker_than_expected_gets_its_key():
    slower = findings(SLOW | {"faults.usb_rate_hz": 1.5e6, "radios.source.stream_limit_hz": 3.7e6})
    assert re.match(r"warning: sends 1.4 MS/s of 2, with gaps.*radios.source.stream_limit_hz = 1.3e6", slower["source"])
    quicker = findings(SLOW | {"radios.source.stream_limit_hz": 1e6, "radios.destination.stream_limit_hz": 0})
    assert quicker["source"].endswith("set radios.source.stream_limit_hz = 2e6")
    assert "bursts" in quicker["destination"]


def test_a_relay_may_take_turns_and_a_radio_that_is_away_does_not_stop_the_others():
    found = findings({"waveform.sample_rate_hz": 2e6, "faults.radio_outages": [("source", 0, 1)]})
    assert found["source"].startswith("fault: the source radio stopped answering")
    assert re.match(r"ok: sends 1.\d and receives 1.\d MS/s of 2.*does not listen while it sends", found["relay"])
