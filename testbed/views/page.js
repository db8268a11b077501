// Fills the page from its own data (a report) or from its server (the monitor). Text goes in as textContent only.
// It works out no total: the facts arrive in the words that the terminal prints.
"use strict";

(() => {
  const POLL_MS = 500;
  const SAVED = { format: "svg", width: 520, height: 400 }; // at one column of a paper, its text is about 7 pt
  const CAPTION_LETTERS = 84;
  const byId = (id) => document.getElementById(id);
  const element = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });
  const count = (number) => number.toLocaleString("en");
  let data = JSON.parse(byId("data").textContent);

  function setup() {
    const { run } = data;
    return [
      run.simulated ? "Simulated bench" : "Bench of devices", `${run.rows} × ${run.columns} elements`,
      `${data.state_phases_deg.length} states`, `${run.subcarriers} subcarriers`, `method ${run.method}`,
      { relay: `relay, case ${run.case}`, link: "plain link" }[run.topology] ?? run.topology,
      run.relay === "amplify" && "amplify and forward", run.power === "optimal" && "power allocated",
      run.matching !== "best" && `matching ${run.matching}`, run.objective !== "sum-rate" && `objective ${run.objective}`,
      `started ${run.started.slice(0, 19).replace("T", " ")} UTC`,
    ].filter(Boolean);
  }

  // A saved chart leaves the page, so it takes along what produced it, and only the curves that are drawn.
  function save(chart) {
    const lines = [""];
    const parts = [data.run.name || "Unnamed run", chart.dataset.caption, ...setup()].filter(Boolean);
    for (const part of parts) {
      if (lines.at(-1) && lines.at(-1).length + part.length > CAPTION_LETTERS) lines.push("");
      lines[lines.length - 1] += (lines.at(-1) ? " · " : "") + part.slice(0, CAPTION_LETTERS);
    }
    const title = {
      text: lines.map(charts.plain).join("<br>"), font: { size: 11, color: "#566070" },
      x: 0.02, xanchor: "left", y: 0.96, yref: "container", yanchor: "top",
    };
    const font = { family: "Helvetica, Arial, sans-serif", size: 14, color: "#000" };
    const layout = { ...structuredClone(chart.layout), title, font, margin: { l: 10, r: 20, t: 84 + 14 * lines.length, b: 10 } };
    const drawn = chart.data.filter(({ visible, meta }) => visible !== "legendonly" && meta !== "tooltips");
    return Plotly.downloadImage({ data: drawn, layout }, { ...SAVED, filename: `${data.run.name || "run"}-${chart.id}` });
  }

  // Draws a chart, or hides its section if `given` is nothing. Zoom and hidden traces last until the run or the range changes.
  async function plot(id, given, caption = "") {
    const chart = byId(id);
    chart.parentElement.hidden = !given;
    if (!given) return;
    chart.dataset.caption = caption;
    const [traces, layout] = charts[id](data, given);
    const shared = {
      margin: { l: 10, r: 28, t: 28, b: 10 }, modebar: { orientation: "v" },
      font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", font: { size: 11 } },
      uirevision: data.run.started + byId("range").value,
    };
    const saveButton = { name: "save", title: "Save as SVG", icon: Plotly.Icons.camera, click: save };
    const isNew = !chart.data;
    await Plotly.react(chart, traces.map((trace, index) => ({ uid: `${id}-${trace.name?.replace(/\W/g, "") || index}`, ...trace })),
      { ...shared, ...layout }, { displaylogo: false, modeBarButtons: [[saveButton, "resetScale2d"]] });
    if (!isNew) return;
    // A chart's width changes when its neighbours come and go, and not only with the window.
    new ResizeObserver(() => chart.clientWidth && Plotly.Plots.resize(chart)).observe(chart);
    chart.on("plotly_click", ({ points }) => {
      const point = points.find((each) => each.data.meta === "tooltips");
      if (point && !data.feed) choose(data[byId("range").value].first_cycle[point.pointIndex]);
    });
  }

  function showFacts() {
    const entry = ([name, figure, detail]) => {
      const card = element("div", "");
      card.append(element("dt", name), ...(figure ? [element("dd", figure, "value")] : []), element("dd", detail, "detail"));
      return card;
    };
    byId("totals").replaceChildren(...data.facts.filter(([, figure]) => figure).map(entry));
    byId("caveats").replaceChildren(...data.facts.filter(([, figure]) => !figure).map(entry));
  }

  function showReasons() {
    const { reasons, unlisted_reasons: unlisted } = data.summary;
    byId("notes").hidden = !reasons.length;
    byId("notes").querySelector("tbody").replaceChildren(...reasons.map((reason) => {
      const row = element("tr", ""), first = element("td", "");
      first.append(data.feed ? reason.first_cycle : Object.assign(element("button", reason.first_cycle), {
        onclick: () => choose(reason.first_cycle).then(() => byId("cycle").scrollIntoView()),
      }));
      const status = reason.status + (reason.causes.length ? `: ${reason.causes.join(", ")}` : "");
      row.append(element("td", count(reason.cycles)), element("td", status), first, element("td", reason.note));
      return row;
    }));
    byId("unlisted").textContent = unlisted ? `${count(unlisted)} more cycles have other notes. report --csv lists every one.` : "";
  }

  async function showHistory() {
    const { summary } = data, series = data[byId("range").value], has = (key) => key in series.figures && series;
    const means = series.cycles_per_point > 1 ? `Each point is the mean of ${count(series.cycles_per_point)} cycles` : "";
    const times = data.facts.find(([name]) => name === "Times")[2];
    byId("points").textContent = means && `${means}; the band is their range.`;
    byId("value-title").textContent = `${summary.unit ? charts.capital(summary.quantity) : summary.quantity}, against random patterns`;
    byId("stages-title").textContent = `Time per stage (${times})`;
    await plot("delivered", has("delivered_bps"), [times, means].filter(Boolean).join(" · "));
    await plot("losses", has("data.frames") || has("payload.frames"), means);
    await plot("latency", has("longest_latency_ms"), times);
    await plot("value", series, means);
    await plot("stages", has("cycle_s"), [times, means].filter(Boolean).join(" · "));
  }

  async function showCycle() {
    const index = Number(byId("chosen").value), cycle = data.shown[index];
    byId("cycle").hidden = !cycle;
    if (!cycle) return;
    const caption = `cycle ${cycle.cycle}${cycle.outcome === "counted" ? "" : `, ${cycle.outcome}`}`;
    byId("cycle-title").textContent = `Cycle ${cycle.cycle}`;
    byId("number").value = cycle.cycle;
    const onePower = data.run.one_power && cycle.links_db;
    byId("cycle-detail").textContent = [
      `at ${cycle.time_s.toFixed(2)} s`, cycle.status, ![cycle.status, "counted"].includes(cycle.outcome) && cycle.outcome,
      cycle.stand_in && `by the stand-in ${cycle.stand_in}`, onePower && `one power, ${onePower[0][1][0]} dB over the noise level`,
    ].filter(Boolean).join(", ") + (cycle.note ? `: ${cycle.note}` : "");
    byId("snrs-title").textContent = `${cycle.hops_db ? "Paired SNRs" : "SNRs"}, ${cycle.snr_origin}`;
    const symbols = data.shown.findLast((each, at) => each.constellation && at <= index);
    if (symbols) byId("constellation-title").textContent = `Constellation of cycle ${symbols.cycle}, ${symbols.modulation}`;
    await plot("constellation", symbols, symbols && `cycle ${symbols.cycle}, ${symbols.modulation}`);
    await plot("phases", cycle.states && cycle, caption);
    await plot("snrs", (cycle.hops_db || cycle.links_db) && !onePower && cycle, caption);
    await plot("matching", cycle.matching && cycle, caption);
  }

  // The nearest cycle that the page holds.
  function choose(wanted) {
    const distances = data.shown.map(({ cycle }) => Math.abs(cycle - wanted));
    byId("chosen").value = distances.indexOf(distances.reduce((one, other) => Math.min(one, other)));
    return showCycle();
  }

  async function show() {
    const { run, summary, shown } = data;
    byId("name").textContent = document.title = run.name || "Unnamed run";
    byId("setup").textContent = setup().join(" · ");
    byId("empty").hidden = summary.cycles > 0;
    byId("views").hidden = !summary.cycles;
    if (!summary.cycles) return;
    showFacts();
    showReasons();
    const last = Math.max(shown.length - 1, 0), lastAnswer = shown.findLastIndex(({ states }) => states);
    Object.assign(byId("chosen"), { max: last, value: lastAnswer < 0 || data.feed ? last : lastAnswer });
    byId("chosen").hidden = byId("number").hidden = Boolean(data.feed) || !last;
    await showHistory();
    await showCycle();
  }

  async function report() {
    byId("about").hidden = byId("hints").hidden = false;
    byId("about").querySelector("pre").textContent = JSON.stringify(data.about, null, 2);
    if (data.shown.length < data.summary.cycles) {
      byId("kept").textContent = `This page holds ${count(data.shown.length)} of the cycles. For any other, use report --from-cycle N.`;
    }
    await show();
  }

  function showFeed({ state, text }) {
    Object.assign(byId("feed"), { textContent: text, className: state, hidden: false });
  }

  async function poll() {
    const fresh = await fetch("data.json").then((answer) => answer.json()).catch(() => null);
    showFeed(fresh?.feed ?? { state: "waiting", text: "The monitor has stopped" });
    const progress = (each) => [each?.run.started, each?.cycles, each?.feed.has_ended].join();
    if (fresh?.run && progress(fresh) !== progress(data)) {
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
  byId("number").onchange = ({ target }) => choose(Number(target.value));
  if (data) report().then(() => { document.body.dataset.drawn = "true"; });
  else monitor();
})();
