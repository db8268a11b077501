// Fills the page from its own data (a report) or from its server (the monitor). Text goes in as textContent only.
"use strict";

(() => {
  const POLL_MS = 500;
  const byId = (id) => document.getElementById(id);
  const element = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });
  const count = (number) => number.toLocaleString("en");
  const fixed = (value, digits, unit) => (Number.isFinite(value) ? `${value.toFixed(digits)} ${unit}` : "none");
  let data = JSON.parse(byId("data").textContent);

  // Zoom and hidden traces last until the run or the range changes.
  function plot(id, [traces, layout]) {
    const shared = {
      margin: { l: 10, r: 10, t: 28, b: 10 }, font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", font: { size: 11 } },
      uirevision: data.run.started + byId("range").value,
    };
    const modeBarButtons = [["toImage", "resetScale2d"]];
    return Plotly.react(id, traces.map((trace, index) => ({ uid: `${id}-${trace.name?.replace(/\W/g, "") ?? index}`, ...trace })),
      { ...shared, ...layout }, { responsive: true, displaylogo: false, modeBarButtons, toImageButtonOptions: { format: "svg", filename: id } });
  }

  function showTotals() {
    const { totals, statuses, cycles } = data;
    const rate = (key) => {
      const bps = totals[key]?.mean * data.bps_per_bit;
      return bps < 1e6 ? fixed(bps / 1e3, 1, "kbit/s") : fixed(bps / 1e6, 2, "Mbit/s");
    };
    const ms = (key, kind) => fixed(totals[key]?.[kind] * 1e3, 1, "ms");
    byId("totals").replaceChildren(...[
      ["Mean measured rate", rate("sum_bits_measured"), `random patterns: ${rate("sum_bits_baseline")}`
        + (statuses["by-sounding"] ? `; ${count(statuses["by-sounding"])} cycles read from the next sounding, the rest by pilots` : "")],
      ["Gain over random patterns", fixed(totals.gain_db?.mean, 1, "dB"), "per subcarrier, mean"],
      totals.mean_loss_db && ["Loss over time", fixed(totals.mean_loss_db.mean, 2, "dB"), "per subcarrier, under perfect knowledge of the simulated channel"],
      totals.period_s && ["Mean period", ms("period_s", "mean"),
        `a pattern in use is ${ms("pattern_age_s", "mean")} old, and is shown for ${fixed(totals.pushed_share?.mean * 100, 0, "%")} of the time`],
      ["Mean cycle", ms("cycle_s", "mean"), `slowest ${ms("cycle_s", "greatest")}, deadline ${ms("deadline_s", "least")}`],
      ["Cycles", count(cycles), ["late", "held", "failed"].map((name) => `${count(statuses[name] ?? 0)} ${name}`).join(", ")
        + (statuses["stand-in"] ? `; ${count(statuses["stand-in"])} by a stand-in, left out of the rate and the gain` : "")],
    ].filter(Boolean).map(([name, value, detail]) => {
      const card = element("div", "");
      card.append(element("dt", name), element("dd", value, "value"), element("dd", detail, "detail"));
      return card;
    }));
  }

  async function showHistory() {
    const series = data[byId("range").value];
    const cycles = series.cycles_per_point;
    byId("points").textContent = cycles > 1 ? `Each point is the mean of ${count(cycles)} cycles; the band is their range.` : "";
    byId("stages-title").textContent = `Time per stage (${data.run.simulated ? "device times modelled" : "measured"})`;
    await plot("rate", charts.rate(data, series));
    await plot("stages", charts.stages(data, series));
  }

  async function showCycle() {
    const cycle = data.shown[byId("chosen").value];
    byId("cycle").hidden = !cycle;
    if (!cycle) return;
    byId("cycle-title").textContent = `Cycle ${cycle.cycle}`;
    byId("cycle-detail").textContent = `at ${fixed(cycle.time_s, 2, "s")}, ${cycle.status}${cycle.stand_in ? `, by the stand-in ${cycle.stand_in}` : ""}`;
    const paired = "second_hop_db" in cycle;
    byId("pairs-title").textContent = paired ? "Paired SNRs, measured" : "SNR, measured";
    byId("matching").parentElement.hidden = !paired;
    await plot("phases", charts.phases(data, cycle));
    await plot("pairs", charts.pairs(data, cycle));
    if (paired) await plot("matching", charts.matching(cycle));
  }

  async function show() {
    const { run, notes, shown } = data;
    byId("name").textContent = document.title = run.name || "Unnamed run";
    byId("setup").textContent = [
      run.simulated ? "Simulated bench" : "Bench of devices", `${run.rows} × ${run.columns} elements`,
      `${data.state_phases_deg.length} states`, `${run.subcarriers} subcarriers`, `method ${run.method}`, run.topology === "link" ? "plain link" : `case ${run.case}`,
      `started ${run.started.slice(0, 19).replace("T", " ")} UTC`,
    ].join(" · ");
    byId("empty").hidden = data.cycles > 0;
    byId("views").hidden = !data.cycles;
    if (!data.cycles) return;
    showTotals();
    byId("notes").hidden = !notes.length;
    byId("notes").querySelector("ul").replaceChildren(...notes.map((note) =>
      element("li", `Cycle ${note.first_cycle}${note.count > 1 ? ` and ${count(note.count - 1)} more` : ""}: ${note.text}`)));
    const last = Math.max(shown.length - 1, 0);
    Object.assign(byId("chosen"), { max: last, value: last, hidden: !last });
    await showHistory();
    await showCycle();
  }

  function chooseNearest({ points: [point] }) {
    if (point.data.mode === "markers" && point.data.customdata) return; // a status marker is not numbered as the points are
    const wanted = data[byId("range").value].first_cycle[point.pointIndex];
    const distances = data.shown.map(({ cycle }) => Math.abs(cycle - wanted));
    byId("chosen").value = distances.indexOf(Math.min(...distances));
    showCycle();
  }

  async function report() {
    byId("about").hidden = false;
    byId("about").querySelector("pre").textContent = JSON.stringify(data.about, null, 2);
    await show();
    if (data.cycles) byId("rate").on("plotly_click", chooseNearest);
  }

  function showFeed(text, live = false) {
    Object.assign(byId("feed"), { textContent: text, className: live ? "live" : "", hidden: false });
  }

  async function poll() {
    const fresh = await fetch("data.json").then((answer) => answer.json()).catch(() => null);
    if (!fresh) return showFeed("The monitor has stopped");
    const { address, fault, missed, quiet_s } = fresh.feed;
    const gaps = missed > 0 ? `; ${count(missed)} cycles were not received` : "";
    if (fault) showFeed(`Cannot show this: ${fault}`);
    else if (!fresh.run) showFeed(`Waiting for: ris-testbed run --telemetry ${address}. If that has a key file, so must the monitor.`);
    else if (quiet_s > 3) showFeed(`No cycle for ${count(Math.round(quiet_s))} s${gaps}`);
    else showFeed(`Live${gaps}`, true);
    if (fresh.run && (fresh.cycles !== data?.cycles || fresh.run.started !== data.run.started)) {
      data = fresh;
      await show();
    }
  }

  async function monitor() {
    byId("range").value = "recent";
    for (;;) {
      if (!document.hidden) await poll().catch(console.error);
      await new Promise((resume) => setTimeout(resume, POLL_MS));
    }
  }

  byId("range").onchange = showHistory;
  byId("chosen").oninput = showCycle;
  if (data) report().then(() => { document.body.dataset.drawn = "true"; });
  else monitor();
})();
