"""`doctor` and `calibrate` on a bench whose receiver is an instrument."""

import numpy as np
import pytest

from controller.estimation.surface.state_table import mismatch_loss_db
from testbed.bench.presets import preset
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.experiments.calibrate.calibration import calibrate_bench
from testbed.experiments.doctor.examine import examine

SMALL = {"surface.rows": 4, "surface.columns": 4}


def faults(bench):
    return {finding.check: finding.message for finding in examine(bench) if finding.status == "fault"}


def test_calibrate_tells_the_states_from_their_mirror_image_on_a_board_with_no_timer():
    """The bench file's table is nearer to the mirror image, so only the analyser's phase can tell."""
    true = np.array([[0, 0], [-2, -60], [-4, -150], [-1, -300]])
    keys = {"faults.true_states": true.tolist(), "surface.board": "text", "surface.text.boot_ms": 0}
    found = calibrate_bench(preset("analyser").changed(SMALL | keys))
    assert mismatch_loss_db(found.reflections, 10 ** (true[:, 0] / 20) * np.exp(1j * np.radians(true[:, 1]))) < 0.05


def test_an_element_that_fades_at_a_power_meters_one_frequency_is_not_called_dead():
    assert faults(preset("power-meter")) == {}


@pytest.mark.parametrize("name", ["analyser", "spectrum-analyser", "power-meter"])
def test_doctor_names_a_source_that_is_not_heard(name):
    assert "does not hear the source" in faults(preset(name).changed(SMALL | {"instrument.power_dbm": -80}))["snr"]


def test_doctor_names_faults_through_pyvisa():
    pytest.importorskip("pyvisa_py")
    settings = ["surface.rows=4", "surface.columns=1", "surface.bits=1"]
    settings += ["instrument.dialect=rohde-schwarz"]
    with emulate(bench_to_emulate(settings=settings, gear="analyser")) as served:
        findings = list(examine(served.bench))
        assert {"libraries", "snr", "surface"} <= {finding.check for finding in findings if finding.status == "ok"}
        assert "fault" not in [finding.status for finding in findings]
        assert any("ZNB" in finding.message for finding in findings)
        served.servers["source"].instrument.fault = "error"
        assert "overload" in faults(served.bench)["link"]
        assert served.servers["source"].instrument.silent
    assert "unreachable" in "".join(finding.message for finding in examine(served.bench))
