// Each chart is a function from the page's data to Plotly's traces and layout.
// Plotly reads tags in labels, so text from a record goes into one only through `plain`.
"use strict";

const charts = (() => {
  // Okabe and Ito's palette, which colour-blind readers can tell apart.
  const BLUE = "#0072b2", ORANGE = "#e69f00", GREEN = "#009e73", RED = "#d55e00", SKY = "#56b4e9", PINK = "#cc79a7";
  const GREY = "#7b8494", INK = "#1c2430";
  // Phase wraps, so the scale ends where it starts.
  const PHASE_SCALE = [[0, "#25355f"], [0.25, "#4fa3c7"], [0.5, "#f2dd94"], [0.75, "#d9713c"], [1, "#25355f"]];
  const MARKS = [
    ["failed", RED, "x"], ["held", PINK, "square"], ["late", ORANGE, "triangle-up"],
    ["doubtful", INK, "diamond"], ["untrusted", GREY, "triangle-down"], ["stand-in", ORANGE, "circle-open"],
  ];
  const MOST_HEADROOM = 5; // a line this far above the slowest cycle would flatten the stages, so it is stated in words

  const plain = (text) => String(text).replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const capital = (text) => text[0].toUpperCase() + text.slice(1);
  const known = (value) => value !== null && value !== undefined;
  const greatest = (values) => Math.max(...values.filter(known));
  const digits = (value) => value.toLocaleString("en", { maximumSignificantDigits: 4 });
  const axis = (text, more) => ({
    title: { text, standoff: 6 }, gridcolor: "#eceef2", zeroline: false, automargin: true, ...more,
  });

  // One of the series' figures, times a factor. A gap is null.
  function column(series, key, factor = 1, kind = "mean") {
    const figure = series.figures[key];
    return (figure?.[kind] ?? figure?.mean ?? []).map((value) => (known(value) ? value * factor : null));
  }

  function timeAxis(series) {
    const seconds = column(series, "time_s");
    const length = seconds.at(-1) - seconds[0];
    const [unit, size] = length > 7200 ? ["h", 3600] : length > 600 ? ["min", 60] : ["s", 1];
    return { x: column(series, "time_s", 1 / size), xaxis: axis(`Time (${unit})`) };
  }

  // A line joins neighbours only, so a point between two gaps gets a dot of its own.
  function curve(x, y, name, line, symbol = "circle-open") {
    const size = y.map((_, point) => (known(y[point - 1]) || known(y[point + 1]) ? 0 : 8));
    const mode = y.some((value, point) => known(value) && size[point]) ? "lines+markers" : "lines";
    return { x, y, name, line, mode, marker: { color: line.color, size, symbol, opacity: 1, line: { width: 1, color: line.color } } };
  }

  const dots = (x, y, name, marker) => ({ x, y, name, marker, mode: "markers" });

  // Every point has one tooltip, with its own cycle's figures. Plotly's own would borrow a neighbour's to fill a gap.
  function withTooltips(series, x, curves, unit, layout) {
    const drawn = curves.filter(({ y }) => y.some(known));
    const text = series.first_cycle.map((first, point) => {
      const cycles = series.cycles_per_point > 1 ? `${digits(series.cycles_per_point)} cycles from ${first}` : `Cycle ${first}`;
      const marks = MARKS.map(([name]) => name).filter((name) => series.marks[name][point]);
      const values = drawn.filter(({ y, name, visible }) => name && visible !== "legendonly" && known(y[point]));
      return [[cycles, ...marks].join(", "), ...values.map(({ name, y }) => `${name}: ${digits(y[point])} ${unit}`)].join("<br>");
    });
    const tooltips = {
      x, y: x.map(() => 0.5), yaxis: "y2", text, meta: "tooltips", hoverinfo: "text", showlegend: false,
      mode: "markers", marker: { opacity: 0, color: "#fff" }, hoverlabel: { align: "left", bordercolor: GREY, font: { color: INK } },
    };
    return [[...drawn.map((trace) => ({ ...trace, hoverinfo: "skip" })), tooltips], {
      ...layout, showlegend: true, hovermode: "x", hoverdistance: -1,
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    }];
  }

  // Along the foot of the chart, each kind in a row of its own.
  function withMarks([traces, layout], series, x) {
    const marks = MARKS.filter(([name]) => series.marks[name].some(Boolean)).map(([name, color, symbol], row) => {
      const where = x.filter((_, point) => series.marks[name][point]);
      return { ...dots(where, where.map(() => 0.03 + 0.045 * row), name, { color, symbol, size: 6 }), yaxis: "y2", hoverinfo: "skip" };
    });
    return [[...traces, ...marks], layout];
  }

  function rateUnit(bps) {
    return greatest(bps) < 1e6 ? ["kbit/s", 1e-3] : ["Mbit/s", 1e-6];
  }

  // The range of the cycles that each point stands for.
  function band(series, x, key, factor, color) {
    if (series.cycles_per_point === 1) return [];
    const edge = (kind) => ({ x, y: column(series, key, factor, kind), mode: "lines", line: { width: 0 }, showlegend: false });
    return [edge("least"), { ...edge("greatest"), fill: "tonexty", fillcolor: `${color}26` }];
  }

  function value({ summary }, series) {
    const { x, xaxis } = timeAxis(series);
    const isRate = summary.unit === "bit/s";
    const [unit, factor] = isRate ? rateUnit(column(series, "all_cycles_value")) : [summary.unit, 1];
    const y = (key) => column(series, key, factor);
    const own = { color: BLUE, width: 2 };
    const inferred = y("inferred"), measured = y("measured");
    const traces = band(series, x, "value", factor, BLUE);
    if (inferred.length) traces.push(curve(x, inferred, "inferred", { ...own, color: SKY }), dots(x, measured, "measured", { color: BLUE, size: 6 }));
    else traces.push(curve(x, measured, "measured", own, "circle"));
    traces.push(
      curve(x, y("baseline_value"), "random patterns", { color: GREY, width: 1.5 }, "square-open"),
      curve(x, y("predicted"), "predicted", { color: ORANGE, width: 1, dash: "dot" }, "line-ew-open"),
      dots(x, y("not_counted"), "not counted", { color: GREY, size: 4, symbol: "circle-open" }),
    );
    for (const [key, name, color] of [
      ["truth.perfect_csi", "perfect knowledge", GREEN], ["truth.applied", "true", INK], ["truth.applied_mean", "true, over time", RED],
      ["truth.relay_only", "no surface", PINK], ["truth.direct_only", "no surface", PINK],
    ]) traces.push({ ...curve(x, y(key), name, { color, width: 1 }, "diamond-open"), visible: "legendonly" });
    const title = summary.unit ? `${capital(summary.quantity)} (${unit})` : summary.quantity;
    const yaxis = axis(plain(title), { rangemode: isRate ? "tozero" : "normal" });
    return withMarks(withTooltips(series, x, traces, unit, { xaxis, yaxis }), series, x);
  }

  function delivered(data, series) {
    const { x, xaxis } = timeAxis(series);
    const [unit, factor] = rateUnit([...column(series, "rate_bps"), ...column(series, "delivered_bps")]);
    // Data that waited for a lost frame is handed over at once, so one cycle can exceed the bound. The mean cannot.
    const elapsed = column(series, "data.elapsed_s");
    let bits = 0, seconds = 0;
    const mean = column(series, "delivered_bits", factor).map((more, point) => {
      bits += more;
      seconds += elapsed[point];
      return seconds ? bits / seconds : null;
    });
    const traces = [
      curve(x, column(series, "delivered_bps", factor), "handed over", { color: `${GREEN}80`, width: 1 }),
      curve(x, mean, "running mean", { color: GREEN, width: 2.5 }, "circle"),
      curve(x, column(series, "rate_bps", factor), "bound", { color: BLUE, width: 1, dash: "dash" }),
    ];
    const yaxis = axis(`Rate (${unit})`, { rangemode: "tozero" });
    return withMarks(withTooltips(series, x, traces, unit, { xaxis, yaxis }), series, x);
  }

  function losses(data, series) {
    const { x, xaxis } = timeAxis(series);
    const share = (key, wholes) => column(series, key, 100).map((part, point) => (wholes[point] ? part / wholes[point] : null));
    const traces = [
      curve(x, share("data.frames_lost", column(series, "data.frames")), "frames lost", { color: RED, width: 1.5 }),
      curve(x, share("payload.frame_errors", column(series, "payload.frames")), "payload frames lost", { color: RED, width: 1.5 }),
      curve(x, share("payload.bit_errors", column(series, "payload.bits")), "bits wrong", { color: ORANGE, width: 1 }, "square-open"),
    ];
    return withTooltips(series, x, traces, "%", { xaxis, yaxis: axis("Share (%)", { rangemode: "tozero" }) });
  }

  function latency(data, series) {
    const { x, xaxis } = timeAxis(series);
    const traces = [curve(x, column(series, "longest_latency_ms", 1, "greatest"), "longest latency", { color: INK, width: 1 })];
    return withTooltips(series, x, traces, "ms", { xaxis, yaxis: axis("Latency (ms)", { rangemode: "tozero" }) });
  }

  function stages(data, series) {
    const x = series.first_cycle;
    const [unit, factor] = greatest(column(series, "cycle_s")) > 2 ? ["s", 1] : ["ms", 1e3];
    const traces = data.timed_stages.map((name, index) => ({
      type: "bar", x, y: column(series, `stage_s.${name}`, factor), name, marker: { color: [SKY, GREEN, ORANGE, BLUE][index] },
    })).filter(({ y }) => y.some(Boolean));
    const slowest = column(series, "cycle_s", factor, "greatest");
    if (series.cycles_per_point > 1) traces.push(curve(x, slowest, "slowest cycle", { color: INK, width: 1 }));
    const top = MOST_HEADROOM * greatest(slowest), above = [];
    for (const [name, line] of [["period", { color: GREY, width: 1, dash: "dot" }], ["deadline", { color: RED, width: 1.5, dash: "dash" }]]) {
      const y = column(series, `${name}_s`, factor);
      if (y.some((time) => known(time) && time <= top)) traces.push(curve(x, y.map((time) => (time <= top ? time : null)), name, line, "line-ew-open"));
      if (greatest(y) > top) above.push(`${name} ${y.every((time) => !known(time) || time === greatest(y)) ? "" : "up to "}${digits(greatest(y))} ${unit}`);
    }
    const note = { xref: "paper", yref: "paper", x: 1, y: 1, showarrow: false, bgcolor: "#ffffffcc", font: { size: 11, color: "#566070" } };
    return withTooltips(series, x, traces, unit, {
      barmode: "stack", bargap: x.length > 40 ? 0 : 0.25,
      annotations: above.length ? [{ ...note, text: `Off the scale: ${above.join(", ")}` }] : [],
      xaxis: axis("Cycle", x.length < 8 ? { tickvals: x } : {}),
      yaxis: axis(`Time (${unit})`, { range: [0, 1.15 * greatest([1, ...slowest, ...traces.flatMap(({ y }) => y)])] }),
    });
  }

  function phases({ run, state_phases_deg }, cycle) {
    const dead = new Set(run.dead);
    const grid = (values) => Array.from({ length: run.rows }, (_, row) => values.slice(row * run.columns, (row + 1) * run.columns));
    const gap = Math.max(run.rows, run.columns) > 32 ? 0 : 1;
    const traces = cycle.states.map((states, slot) => ({
      type: "heatmap", x0: 1, y0: 1, xgap: gap, ygap: gap, xaxis: slot ? "x2" : "x", yaxis: slot ? "y2" : "y",
      z: grid(states.map((state, element) => (dead.has(element) ? null : state_phases_deg[state]))),
      customdata: grid(states), coloraxis: "coloraxis", hoverongaps: false,
      hovertemplate: "row %{y}, column %{x}<br>state %{customdata}: %{z}°<extra></extra>",
    }));
    const cells = (count) => ({ constrain: "domain", showgrid: false, tickvals: [1, count] });
    const across = (text, domain, anchor) => axis(text, { ...cells(run.columns), domain, anchor });
    const down = (anchor) => axis("", { ...cells(run.rows), autorange: "reversed", anchor, scaleanchor: anchor });
    return [traces, {
      ...(traces.length === 1 ? { xaxis: across("Column", [0, 1], "y"), yaxis: down("x") } : {
        xaxis: across("Slot 1:<br>source sends", [0, 0.46], "y"), yaxis: down("x"),
        xaxis2: across("Slot 2:<br>relay sends", [0.54, 1], "y2"), yaxis2: down("x2"),
      }),
      coloraxis: {
        cmin: 0, cmax: 360, colorscale: PHASE_SCALE,
        colorbar: { thickness: 10, len: 0.9, tickvals: [0, 90, 180, 270, 360], ticksuffix: "°", outlinewidth: 0 },
      },
    }];
  }

  function snrs({ run }, cycle) {
    const x = Array.from({ length: run.subcarriers }, (_, subcarrier) => subcarrier);
    const yaxis = axis(`SNR, ${cycle.snr_origin} (dB)`);
    if (cycle.links_db) {
      const symbols = ["circle", "diamond", "square", "triangle-up", "x", "triangle-down", "cross", "star"];
      const traces = cycle.links_db.map(([name, y], link) => ({
        ...dots(x, y, plain(name), { color: [BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY, INK][link], symbol: symbols[link], size: 6 }),
        hovertemplate: "%{y} dB",
      }));
      return [traces, { xaxis: axis("Subcarrier"), yaxis, hovermode: "x unified" }];
    }
    const [first, second] = cycle.hops_db;
    const secondName = run.case === 2 ? "matched, plus overheard" : "matched, at the destination";
    return [[
      {
        x: x.flatMap((p) => [p, p, null]), y: x.flatMap((p) => [first[p], second[p], null]),
        mode: "lines", line: { color: "#c3c9d3", width: 1 }, hoverinfo: "skip", showlegend: false,
      },
      { ...dots(x, first, "at the relay", { color: BLUE, size: 6 }), hovertemplate: "%{y} dB" },
      {
        ...dots(x, second, secondName, { color: ORANGE, size: 6, symbol: "diamond" }),
        customdata: cycle.matching, hovertemplate: "%{y} dB, on subcarrier %{customdata}",
      },
    ], { xaxis: axis("First-hop subcarrier"), yaxis, hovermode: "x unified" }];
  }

  function matching(data, cycle) {
    const trace = { y: cycle.matching, mode: "markers", marker: { color: INK, size: 5 }, hovertemplate: "%{x} to %{y}<extra></extra>" };
    return [[trace], { xaxis: axis("First-hop subcarrier"), yaxis: axis("Forwarded on") }];
  }

  function constellation(data, { constellation: points }) {
    const reach = 1.08 * greatest([1.25, ...points.flat().map(Math.abs)]);
    const range = { range: [-reach, reach], constrain: "domain", zeroline: true, zerolinecolor: "#c3c9d3" };
    const trace = { ...dots(points.map(([i]) => i), points.map(([, q]) => q), "symbols", { color: BLUE, size: 3 }), hoverinfo: "skip" };
    return [[trace], { xaxis: axis("In-phase", range), yaxis: axis("Quadrature", { ...range, scaleanchor: "x" }) }];
  }

  return { plain, capital, value, delivered, losses, latency, stages, phases, snrs, matching, constellation };
})();
