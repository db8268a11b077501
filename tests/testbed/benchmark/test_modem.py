import json

import pytest

from testbed.benchmark import modem


@pytest.mark.slow
def test_the_report_counts_the_frames_overhead_and_the_peer_decodes_the_same_words(monkeypatch, capsys):
    monkeypatch.setattr(modem, "STREAMS", ((33.0, 4.0),))
    monkeypatch.setattr(modem, "PASSES", 1)
    modem.report(as_json=True)
    stream, ours, peer = map(json.loads, capsys.readouterr().out.splitlines())
    assert (stream["mcs"], stream["arrived"]) == ("256qam 11/12", 1)
    assert stream["air_mbps"] == pytest.approx(2 * 48 / 80 * 8 * 11 / 12 * 96 / 100, rel=0.005)
    assert peer["decoder"].startswith("ldpc ")
    assert ours["words_right"] == peer["words_right"] == modem.WORDS


@pytest.mark.slow
def test_the_measured_need_of_a_scheme_is_the_tables():
    mcs = modem.MCS[14]
    assert modem.needed_sinr_db(mcs) == pytest.approx(mcs.sinr_db, abs=0.3)
