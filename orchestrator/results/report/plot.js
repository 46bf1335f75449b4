// Draws the figures of plot.py with plotly.js: each as it comes into view, and all of them before printing.
"use strict";

const Plots = (() => {
  const LONGEST_LABEL = 60;
  const CONFIG = {
    displaylogo: false,
    showTips: false,
    doubleClick: "autosize",
    // Named in full, because the default buttons include one that uploads the data.
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
  };
  const inView = new Set();
  const outdated = new Set();
  const root = document.documentElement;
  const frameOf = (figure) => figure.querySelector(".frame");
  const figuresIn = (element) => (element.matches("figure") ? [element] : [...element.querySelectorAll("figure")]);

  // plotly.js reads tags, entities, %{templates} and $formulas$ in its labels.
  function literal(text) {
    const short = text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL)}…` : text;
    return short.replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
  }

  function tracesOf(series, plot, { width, xDigits }) {
    const { name, x, y, colour: color, style } = series;
    const lines = [`${literal(plot.y.label)}: %{y:.5~g}`, `${literal(plot.x.label)}: %{x:.${xDigits}~g}`];
    if (name) lines.unshift(`<b>${literal(name)}</b>`);
    const trace = { x, y, hovertemplate: `${lines.join("<br>")}<extra></extra>` };
    const dots = (size) => ({ ...trace, mode: "markers", marker: { color, size } });
    if (style === "dots") return [dots(7)];
    if (style === "specks") return [dots(3.5)];
    if (style === "band") return [{ x, y, mode: "none", fill: "toself", fillcolor: `${color}33`, hoverinfo: "skip" }];
    const line = { ...trace, mode: "lines", line: { color, width, dash: style === "dashed" ? "5px,5px" : "solid" } };
    // A point between two breaks is part of no line, so it gets a dot.
    const present = (at) => x[at] != null && y[at] != null;
    const alone = [...x.keys()].filter((at) => present(at) && !present(at - 1) && !present(at + 1));
    return alone.length ? [line, { ...dots(3), x: alone.map((at) => x[at]), y: alone.map((at) => y[at]) }] : [line];
  }

  function shapeOf({ axis, at, until, colour }) {
    const across = axis === "x" ? "y" : "x";
    const place = { [`${axis}0`]: at, [`${axis}1`]: until ?? at, [`${across}ref`]: "paper", [`${across}0`]: 0, [`${across}1`]: 1 };
    if (until === null) return { ...place, type: "line", line: { color: colour, width: 1.5, dash: "5px,5px" } };
    return { ...place, type: "rect", fillcolor: colour, opacity: 0.2, line: { color: colour, width: 1 } };
  }

  function axisOf({ log, whole, covers }) {
    const look = { gridcolor: "#e8ebef", linecolor: "#aab3bd", mirror: true, zeroline: false, automargin: true, tickangle: 0 };
    if (log) {
      const decades = Math.log10(covers[1] / covers[0]);
      const nticks = Math.min(Math.max(Math.ceil(1.15 * decades), 3), 7); // more would label every digit
      return { ...look, type: "log", nticks, exponentformat: "SI", minorloglabels: "complete" };
    }
    return { ...look, type: "linear", exponentformat: "power", minexponent: 6, separatethousands: true, dtick: whole ? 1 : undefined };
  }

  function hiddenNames(figure) {
    const legend = figure.querySelector(".legend") ?? figure.closest(":has(> .legend)")?.querySelector(":scope > .legend");
    return new Set([...(legend?.querySelectorAll('[aria-pressed="false"]') ?? [])].map((button) => button.textContent));
  }

  function draw(figure) {
    outdated.delete(figure);
    const plot = JSON.parse(figure.dataset.plot);
    const frame = frameOf(figure);
    const hidden = hiddenNames(figure);
    const shown = (each) => !hidden.has(each.name);
    const range = figure.closest(".strips")?.timeRange;
    const look = { width: figure.closest(".strips, .spectra") ? 1 : 1.5, xDigits: figure.closest(".strips") ? 8 : 5 };
    const traces = plot.series.filter(shown).flatMap((series) => tracesOf(series, plot, look));
    // Two invisible points make the axes cover what plot.py asks for. With a series hidden, y fits the rest.
    const y = plot.series.every(shown) ? plot.y.covers : [null, null];
    traces.push({ x: plot.x.covers, y, mode: "markers", marker: { size: 1, opacity: 0 }, hoverinfo: "skip" });
    const font = { family: getComputedStyle(frame).fontFamily, size: root.matches(".paper") ? 9 : 11.5, color: "#55616d" };
    const layout = {
      width: frame.clientWidth,
      height: frame.clientHeight,
      margin: { l: 48, r: 10, t: 4, b: 40 },
      font,
      showlegend: false,
      hovermode: "closest",
      hoverdistance: 60,
      hoverlabel: { bgcolor: "#fff", align: "left", font: { color: "#17212b" } },
      modebar: { bgcolor: "#fff", color: "#8a949e", activecolor: "#005a8f" },
      // A finger scrolls the page until a tool is chosen.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      uirevision: "keep the reader's zoom",
      xaxis: { ...axisOf(plot.x), title: { text: literal(plot.x.label), font, standoff: 4 }, range: range?.slice(), uirevision: String(range) },
      yaxis: { ...axisOf(plot.y), scaleanchor: plot.equal ? "x" : undefined },
      shapes: plot.marks.filter(shown).map(shapeOf),
    };
    const first = !frame.layout;
    Plotly.react(frame, traces, layout, CONFIG);
    if (first) frame.on("plotly_relayout", (change) => shareZoom(figure, change));
  }

  // The plots in one `.strips` share their time axis. Its `timeRange` is null when they show everything.
  function shareZoom(figure, change) {
    const strips = figure.closest(".strips");
    if (!strips || !Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
    strips.timeRange = change["xaxis.autorange"] ? null : frameOf(figure).layout.xaxis.range.slice();
    redraw(strips);
  }

  // One figure at a time, so that the page answers in between.
  let timer;
  function drawSoon() {
    clearTimeout(timer);
    timer = setTimeout(() => {
      const next = [...inView].find((figure) => outdated.has(figure));
      if (!next) return;
      drawSoon();
      draw(next);
    });
  }

  function redraw(element) {
    figuresIn(element).forEach((figure) => outdated.add(figure));
    drawSoon();
  }

  const viewWatcher = new IntersectionObserver(
    (entries) => {
      for (const { target, isIntersecting } of entries) isIntersecting ? inView.add(target) : inView.delete(target);
      drawSoon();
    },
    { rootMargin: "200px" },
  );
  const sizeWatcher = new ResizeObserver((entries) => entries.forEach(({ target }) => redraw(target.parentElement)));

  function add(element) {
    for (const figure of figuresIn(element)) {
      viewWatcher.observe(figure);
      sizeWatcher.observe(frameOf(figure));
    }
  }

  function remove(element) {
    for (const figure of figuresIn(element)) {
      viewWatcher.unobserve(figure);
      sizeWatcher.unobserve(frameOf(figure));
      inView.delete(figure);
      outdated.delete(figure);
      Plotly.purge(frameOf(figure));
    }
  }

  document.addEventListener("click", (event) => {
    const button = event.target.closest(".legend button");
    if (!button) return;
    button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") === "false");
    redraw(button.closest(".legend").parentElement);
  });
  addEventListener("beforeprint", () => {
    root.classList.add("paper");
    figuresIn(root).filter((figure) => !figure.closest("details:not([open])")).forEach(draw);
  });
  addEventListener("afterprint", () => {
    root.classList.remove("paper");
    redraw(root);
  });

  add(root);
  return { add, remove, redraw };
})();
