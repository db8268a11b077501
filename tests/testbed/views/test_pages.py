"""The report and the live page, in headless Chromium."""

import csv
import http.client
import json
import re
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace
from urllib.parse import urlsplit
from xml.etree import ElementTree

import numpy as np
import pytest

from testbed.records import RunWriter, open_record
from testbed.records.entry import Entry
from testbed.records.telemetry import Publisher
from testbed.views import history, monitor, report
from testbed.views.monitor import Feed, serve_page
from testbed.views.report import write_report
from tests.testbed.records import made_up

playwright = pytest.importorskip("playwright.sync_api")
NAME = "<script>window.ran=1</script><!--<script><img src=x onerror='window.ran=1'>$data &amp; é"


def open_report(page, directory):
    page.goto((directory / "report.html").as_uri())
    page.locator("body[data-drawn]").wait_for()


def traces(page, chart):
    return page.evaluate("id => document.getElementById(id).data", chart)


def trace(page, chart, name):
    return next(found for found in traces(page, chart) if found.get("name") == name)


def check_cycle_shown(page, number):
    line = made_up.cycle(number).line
    playwright.expect(page.locator("#cycle-title")).to_have_text(f"Cycle {number}")
    page.wait_for_function("y => `${document.getElementById('matching').data?.[0].y}` == y", arg=line["matching"])
    phases = (90 * np.array(line["states"])).astype(object)
    phases[:, made_up.DEAD] = None
    assert [found["z"] for found in traces(page, "phases")] == phases.reshape(2, 2, 3).tolist()
    assert trace(page, "snrs", "at the relay")["y"] == pytest.approx(line["snr_db"]["relay"], abs=0.006)
    assert page.locator("#phases image").count() == 2
    assert page.locator("#matching .point").count() == made_up.SUBCARRIERS


def click_at(page, time_s):
    """Returns the tooltip there."""
    chart = page.locator("#value .nsewdrag").first
    left_s, right_s = page.evaluate("document.getElementById('value').layout.xaxis.range")
    position = {"x": chart.bounding_box()["width"] * (time_s - left_s) / (right_s - left_s), "y": 40}
    chart.hover(position=position, force=True)
    page.wait_for_function("x => Math.abs(document.getElementById('value')._hoverdata?.[0].x - x) < 1e-6", arg=time_s)
    tooltip = page.locator("#value .hovertext").text_content()
    chart.click(position=position, force=True, delay=100)
    return tooltip


def saved_words(page, chart):
    with page.expect_download() as saved:
        page.locator(f"#{chart} .modebar-btn").first.click(force=True)
    return "".join(ElementTree.parse(saved.value.path()).getroot().itertext())


def test_the_report_draws_the_record_and_keeps_text_as_text(page, cli, tmp_path):
    with RunWriter(tmp_path / "run", made_up.bench(name=NAME), 0) as writer:
        for number in range(20):
            writer.write(made_up.cycle(number))
        writer.write(Entry(made_up.cycle(20).line | {"note": NAME, "stage_s": {"<b>x</b>": 0.001}}))
    cli("report", "run")
    (tmp_path / "run" / "report.html").rename(tmp_path / "report.html")
    shutil.rmtree(tmp_path / "run")
    open_report(page, tmp_path)

    assert page.title() == page.locator("h1").text_content() == NAME
    assert page.locator("#notes td").all_text_contents() == ["2", "failed", "6", "no pilots", "1", "failed", "20", NAME]
    assert page.locator("#stages .legendtext").all_text_contents() == ["sound", "solve", "deadline"]
    assert re.search(r"3\.0 dB.*21.*18 ok, 3 failed.*20\.0 ms", page.locator("#totals").text_content())
    bits = [made_up.cycle(number).line["sum_bits_measured"] for number in range(21)]
    assert trace(page, "value", "measured")["y"] == pytest.approx([b and b * made_up.SPACING_HZ / 2e3 for b in bits])
    check_cycle_shown(page, 19)
    page.locator("#chosen").fill("3")
    check_cycle_shown(page, 3)
    assert re.fullmatch(r"Cycle 10measured: [\d.]+ kbit/s.*", click_at(page, 0.3))
    check_cycle_shown(page, 10)
    page.wait_for_timeout(400)  # two quick clicks would reset the zoom
    assert click_at(page, 0.39) == "Cycle 13, failed"
    playwright.expect(page.locator("#cycle-detail")).to_have_text("at 0.39 s, failed: no pilots")
    assert page.locator("#phases").is_hidden()
    page.locator("#notes button").first.click()
    playwright.expect(page.locator("#cycle-title")).to_have_text("Cycle 6")
    page.locator("#number").fill("5")
    page.locator("#number").press("Enter")
    check_cycle_shown(page, 5)
    words = saved_words(page, "phases")
    assert all(part in words for part in ("Slot 2", NAME[:40], "cycle 5", "Simulated bench"))


def bare(words):
    return re.sub(r"[\s,;:]+", " ", words).strip()


def facts_on(page):
    """Each fact's name and words, with no punctuation."""
    cards = page.locator("#totals > div, #caveats > div").all_inner_texts()
    return sorted(map(bare, cards))


def facts_in(printed):
    return sorted(bare(row) for row in printed.splitlines() if not row.startswith("Note"))


@pytest.mark.parametrize(
    ("kind", "lead", "charts"),
    [
        ("clean", "Rate bound", {"value", "stages", "phases", "snrs", "matching"}),
        ("held", "Rate bound", {"value", "stages", "phases", "snrs"}),
        ("failed", "Rate bound", {"value", "stages", "phases", "snrs"}),
        ("data", "Delivered", {"delivered", "losses", "latency", "value", "stages", "constellation", "phases", "snrs"}),
        ("broadcast", "Secrecy bound", {"value", "stages", "phases", "snrs"}),
    ],
)
def test_a_real_runs_report_shows_what_its_command_printed(page, finished_run, kind, lead, charts):
    run = finished_run(kind)
    write_report(open_record(run.folder), run.folder / "report.html")
    open_report(page, run.folder)
    assert facts_on(page) == facts_in(run.printed)
    assert page.locator("#totals dt").first.text_content() == lead
    assert {chart.get_attribute("id") for chart in page.locator(".chart:visible").all()} == charts
    assert int(page.locator("#chosen").get_attribute("max")) + 1 == len(run.lines)
    noted = sum(map(int, page.locator("#notes td:first-child").all_text_contents()))
    assert noted == sum(bool(line["note"]) for line in run.lines)
    if kind == "broadcast":
        assert page.locator("#snrs .legendtext").all_text_contents() == ["bob", "eve"]
    if kind == "clean":
        words = saved_words(page, "value")
        assert "random patterns" in words and "Simulated" in words and "perfect knowledge" not in words


def test_a_page_that_cannot_hold_every_cycle_says_so_and_can_be_given_any(page, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MAX_SHOWN_NUMBERS", 100)
    with RunWriter(tmp_path, made_up.bench(), 0) as writer:
        for number in range(30):
            writer.write(Entry(made_up.cycle(number).line | {"deadline_s": 20}))
    write_report(open_record(tmp_path), tmp_path / "report.html", from_cycle=16)
    page.set_viewport_size({"width": 420, "height": 800})
    open_report(page, tmp_path)
    assert "--from-cycle" in page.locator("#kept").text_content()
    page.locator("#number").fill("17")
    page.locator("#number").press("Enter")
    check_cycle_shown(page, 17)
    assert page.locator("#stages .annotation").text_content() == "Off the scale: deadline 20,000 ms"
    left, right = (page.locator(f"#phases .{axis}title").bounding_box() for axis in ("x", "x2"))
    assert left["x"] + left["width"] < right["x"] and page.evaluate("document.documentElement.scrollWidth") <= 420


def test_a_long_run_is_drawn_as_means_with_their_range(page, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_POINTS", 10)
    write_report(open_record(made_up.record(tmp_path, 40)), tmp_path / "report.html")
    open_report(page, tmp_path)
    assert "mean of 4 cycles" in page.locator("#points").text_content()
    least, greatest, mean = (np.array(found["y"]) for found in traces(page, "value")[:3])
    assert len(mean) == 10 and (least < mean).all() and (mean < greatest).all()
    page.locator("#range").select_option("recent")
    playwright.expect(page.locator("#points")).to_have_text("")
    assert len(trace(page, "value", "measured")["y"]) == 40


@pytest.mark.parametrize(("numbers", "text"), [([], "ended before its first cycle"), ([6], "1 failed")])
def test_a_run_with_no_answer_says_so(page, tmp_path, numbers, text):
    with RunWriter(tmp_path, made_up.bench(), 0) as writer:
        for number in numbers:
            writer.write(made_up.cycle(number))
    write_report(open_record(tmp_path), tmp_path / "report.html")
    open_report(page, tmp_path)
    shown = page.locator("body").inner_text()
    assert text in shown and not re.search("NaN|undefined|Phases", shown)


def publish_until_shown(page, publisher, number):
    for _ in range(600):
        publisher.publish(made_up.cycle(number))
        page.wait_for_timeout(100)
        if page.locator("#cycle-title").text_content() == f"Cycle {number}":
            break
    check_cycle_shown(page, number)


def test_the_live_page_follows_one_run_and_then_the_next(page):
    with Publisher("tcp://127.0.0.1:0", made_up.bench(name=NAME)) as first:
        command = [sys.executable, "-m", "testbed", "monitor", first.address, "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
            try:
                page.goto(server.stdout.readline().split()[-1])
                playwright.expect(page.locator("#feed")).to_contain_text("Waiting for")
                publish_until_shown(page, first, 0)
                publish_until_shown(page, first, 1)
                assert page.locator("h1").text_content() == NAME
                first.__exit__()
                with Publisher(first.address, made_up.bench(name="=1+1")) as second:
                    publish_until_shown(page, second, 2)
                assert page.locator("h1").text_content() == "=1+1"
                assert set(trace(page, "value", "measured")["x"]) == {0.06}
                playwright.expect(page.locator("#feed.ended")).to_contain_text("killed")
            finally:
                server.send_signal(signal.SIGTERM)
            assert (server.stderr.read(), server.wait()) == ("", 0)
    playwright.expect(page.locator("#feed")).to_have_text("The monitor has stopped")


def test_the_monitor_tells_live_stalled_failing_and_ended_apart(page, finished_run, monkeypatch):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(monitor, "time", clock)
    feed = Feed("tcp://127.0.0.1:1")

    def expect(state, words):
        playwright.expect(page.locator(f"#feed.{state}")).to_contain_text(words)

    with serve_page(feed, 0) as url:
        page.set_viewport_size({"width": 1400, "height": 900})
        page.goto(url)
        data = finished_run("data")
        for frames in data.messages[:-1]:
            feed.receive(frames)
        expect("live", "Live")
        page.locator("#constellation .point").first.wait_for()
        assert (page.locator("h1").text_content(), facts_on(page)) == ("data", facts_in(data.printed))
        clock.now_s += 4
        expect("stalled", "no cycle for 4 s")

        *cycles, end = finished_run("failed").messages
        for frames in cycles:
            feed.receive(frames)
        expect("failing", "destination")
        feed.receive(end)
        expect("ended", "Ended: finished")

        clean = finished_run("clean")
        for frames in clean.messages[3:]:
            feed.receive(frames)
        expect("ended", "3 cycles not received, but counted")
        page.locator("#matching .point").first.wait_for()
        assert facts_on(page) == facts_in(clean.printed)
        page.wait_for_function(  # after a plain link, a relay's charts have less room
            "() => [...document.querySelectorAll('.chart')].every(chart => !chart.clientWidth"
            " || Math.abs(chart.querySelector('.main-svg').clientWidth - chart.clientWidth) < 2)"
        )

        slow = json.loads(cycles[0][1])
        slow["line"]["planned_period_s"] = 8
        feed.receive([b"cycle", json.dumps(slow).encode()])
        clock.now_s += 9
        assert feed.data()["feed"]["state"] == "live"
        clock.now_s += 12
        assert feed.data()["feed"]["state"] == "stalled"


def test_the_monitor_serves_its_two_routes_under_its_own_name_only():
    feed = Feed("tcp://127.0.0.1:1")
    feed.receive([b"cycle", b'{"version": 9}'])
    with serve_page(feed, 0) as url:
        port = urlsplit(url).port

        def get(route, host="localhost"):
            connection = http.client.HTTPConnection("127.0.0.1", port)
            connection.request("GET", route, headers={"Host": f"{host}:{port}"})
            with connection.getresponse() as answer:
                return answer.status, answer.read()

        assert b"version 9" in get("/data.json")[1]
        assert [get("/")[0], get("/page.py")[0], get("/data.json", "other.invalid")[0]] == [200, 404, 403]
        with pytest.raises(OSError, match="another --port"), serve_page(feed, port):
            pass


@pytest.mark.parametrize(("name", "cell"), [("=1+1", "'=1+1"), ("<script>", "<script>")])
def test_the_table_keeps_a_name_as_text(cli, tmp_path, name, cell):
    cli("report", made_up.record(tmp_path / name, 7), "--csv", "cycles.csv")
    rows = list(csv.DictReader((tmp_path / "cycles.csv").read_text().splitlines()))
    assert [row["run"] for row in rows] == [cell] * 7
    assert float(rows[1]["rate_bps"]) == made_up.cycle(1).line["sum_bits_measured"] * made_up.SPACING_HZ / 2
    assert (rows[6]["status"], rows[6]["rate_bps"], rows[6]["note"]) == ("failed", "", "no pilots")


def test_a_report_cannot_replace_a_file_of_the_record(cli, tmp_path):
    made_up.record(tmp_path, 1)
    assert ".html" in cli("report", ".", "--out", "cycles.jsonl", status=2).stderr
    assert len(list(open_record(tmp_path).lines())) == 1
