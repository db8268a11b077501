// Each chart is a function from the page's data to Plotly's traces and layout.
// Plotly reads tags in labels, so no text from a record goes into one.
"use strict";

const charts = (() => {
  // Okabe and Ito's palette, which colour-blind readers can tell apart.
  const BLUE = "#0072b2", ORANGE = "#e69f00", GREEN = "#009e73", RED = "#d55e00", SKY = "#56b4e9", PINK = "#cc79a7";
  const GREY = "#7b8494", INK = "#1c2430";
  // Phase wraps, so the scale ends where it starts.
  const PHASE_SCALE = [[0, "#25355f"], [0.25, "#4fa3c7"], [0.5, "#f2dd94"], [0.75, "#d9713c"], [1, "#25355f"]];

  const scaled = (values, factor) => values.map((value) => (value === null ? null : value * factor));
  const axis = (text, more) => ({
    title: { text, standoff: 6 }, gridcolor: "#eceef2", zeroline: false, automargin: true, ...more,
  });

  function timeAxis(series) {
    const seconds = series.figures.time_s?.mean ?? [];
    const length = seconds.at(-1) - seconds[0];
    const [unit, size] = length > 7200 ? ["h", 3600] : length > 600 ? ["min", 60] : ["s", 1];
    return { x: scaled(seconds, 1 / size), xaxis: axis(`Time (${unit})`), mode: seconds.length > 1 ? "lines" : "markers" };
  }

  function rate(data, series) {
    const { x, xaxis, mode } = timeAxis(series);
    const [unit, size] = data.totals.sum_bits_measured?.greatest * data.bps_per_bit < 1e6 ? ["k", 1e3] : ["M", 1e6];
    const values = (name, kind) => scaled(series.figures[name]?.[kind] ?? [], data.bps_per_bit / size);
    const range = { x, mode, line: { width: 0 }, hoverinfo: "skip", showlegend: false, legendgroup: "measured" };
    const traces = series.cycles_per_point === 1 ? [] : [
      { ...range, y: values("sum_bits_measured", "least") },
      { ...range, y: values("sum_bits_measured", "greatest"), fill: "tonexty", fillcolor: `${BLUE}26` },
    ];
    for (const [key, name, line, visible] of [
      ["sum_bits_measured", "measured", { color: BLUE, width: 2 }, true],
      ["sum_bits_baseline", "random patterns", { color: GREY, width: 1.5 }, true],
      ["sum_bits_predicted", "predicted", { color: SKY, width: 1, dash: "dot" }, true],
      ["truth.perfect_csi", "perfect knowledge", { color: GREEN, width: 1 }, "legendonly"],
      ["truth.applied", "true", { color: INK, width: 1 }, "legendonly"],
      ["truth.applied_mean", "true, over time", { color: RED, width: 1 }, "legendonly"],
      ["truth.relay_only", "no surface", { color: PINK, width: 1 }, "legendonly"],
      ["truth.direct_only", "no surface", { color: PINK, width: 1 }, "legendonly"],
      ["stand_in.sum_bits_measured", "measured, by the stand-in", { color: ORANGE, width: 1, dash: "dash" }, true],
    ]) {
      if (key in series.figures) traces.push({ x, y: values(key, "mean"), mode, name, legendgroup: name, line, visible });
    }
    for (const [name, color, symbol] of [["late", ORANGE, "triangle-up"], ["held", PINK, "square"], ["failed", RED, "x"], ["stand-in", ORANGE, "circle-open"]]) {
      const counts = series.statuses[name];
      const where = x.filter((_, point) => counts[point]);
      if (!where.length) continue;
      traces.push({
        x: where, y: where.map(() => 0), customdata: counts.filter(Boolean), hovertemplate: "%{customdata}",
        name, mode: "markers", marker: { color, symbol, size: 7 }, cliponaxis: false,
      });
    }
    const yaxis = axis(`Rate (${unit}bit/s)`, { rangemode: "tozero", hoverformat: ".4~r" });
    return [traces, { xaxis, yaxis, hovermode: "x unified" }];
  }

  function stages(data, series) {
    const { x, xaxis, mode } = timeAxis(series);
    const traces = data.timed_stages.flatMap((name, index) => {
      const stage = series.figures[`stage_s.${name}`], color = [SKY, GREEN, ORANGE, BLUE][index];
      return stage ? { x, y: scaled(stage.mean, 1e3), mode, name, stackgroup: "cycle", line: { color, width: 0 }, fillcolor: `${color}b3` } : [];
    });
    const { cycle_s: cycle, period_s: period, deadline_s: deadline } = series.figures;
    if (cycle) {
      const name = cycle.greatest ? "slowest cycle" : "cycle";
      traces.push({ x, y: scaled(cycle.greatest ?? cycle.mean, 1e3), mode, name, line: { color: INK, width: 1 } });
    }
    if (period) traces.push({ x, y: scaled(period.mean, 1e3), mode, name: "period", line: { color: GREY, width: 1, dash: "dot" } });
    if (deadline) {
      traces.push({ x, y: scaled(deadline.mean, 1e3), mode, name: "deadline", line: { color: RED, width: 1.5, dash: "dash" } });
    }
    return [traces, { xaxis, yaxis: axis("Time (ms)", { rangemode: "tozero", hoverformat: ".2f" }), hovermode: "x unified" }];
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
        xaxis: across("Slot 1: source sends", [0, 0.47], "y"), yaxis: down("x"),
        xaxis2: across("Slot 2: relay sends", [0.53, 1], "y2"), yaxis2: down("x2"),
      }),
      coloraxis: {
        cmin: 0, cmax: 360, colorscale: PHASE_SCALE,
        colorbar: { thickness: 10, len: 0.9, tickvals: [0, 90, 180, 270, 360], ticksuffix: "°", outlinewidth: 0 },
      },
    }];
  }

  function pairs({ run }, cycle) {
    const { first_hop_db: first, second_hop_db: second, matching } = cycle;
    const x = matching.map((_, subcarrier) => subcarrier);
    if (!second) {
      const trace = { x, y: first, mode: "markers", marker: { color: BLUE, size: 6 }, hovertemplate: "%{y} dB<extra></extra>" };
      return [[trace], { xaxis: axis("Subcarrier"), yaxis: axis("SNR (dB)"), hovermode: "x unified" }];
    }
    return [[
      {
        x: x.flatMap((p) => [p, p, null]), y: x.flatMap((p) => [first[p], second[p], null]),
        mode: "lines", line: { color: "#c3c9d3", width: 1 }, hoverinfo: "skip", showlegend: false,
      },
      { x, y: first, name: "at the relay", mode: "markers", marker: { color: BLUE, size: 6 }, hovertemplate: "%{y} dB" },
      {
        x, y: second, name: run.case === 2 ? "matched, plus overheard" : "matched, at the destination",
        mode: "markers", marker: { color: ORANGE, size: 6, symbol: "diamond" },
        customdata: matching, hovertemplate: "%{y} dB, on subcarrier %{customdata}",
      },
    ], { xaxis: axis("First-hop subcarrier"), yaxis: axis("SNR (dB)"), hovermode: "x unified" }];
  }

  function matching(cycle) {
    const trace = { y: cycle.matching, mode: "markers", marker: { color: INK, size: 5 }, hovertemplate: "%{x} to %{y}<extra></extra>" };
    return [[trace], { xaxis: axis("First-hop subcarrier"), yaxis: axis("Forwarded on") }];
  }

  return { rate, stages, phases, pairs, matching };
})();
