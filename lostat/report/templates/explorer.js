// The explorer's controls, figure and table. explorer.py writes the data that this reads.
// A row is one cell, method and estimand. Labels reach the page as text nodes, or through `plain`.
(async () => {
  "use strict";

  const COLOURS = [
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#000000",
    "#7b3294",
    "#8c6d31",
    "#808080",
  ];
  const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "x"];
  const MOST_PANELS = 24;
  const MOST_COLOURS = 30;
  const MOST_BOXES = 16; // a factor of more numbers is filtered by a range
  const MOST_MARKERS = 600; // each is an element; beyond this, one path draws all of a colour
  const PAGE_ROWS = 50;

  const $ = (id) => document.getElementById(id);
  const data = JSON.parse($("data").textContent);
  const column = await readColumns(data.columns, data.rows);
  const dims = data.dims.map((dim) => ({
    ...dim,
    codes: column(dim.codes),
    kept: dim.labels.map(() => true),
  }));
  const measures = data.measures.map((measure) => {
    const keys = ["value", "error", "count", "target", "mark"];
    return { ...measure, ...Object.fromEntries(keys.map((key) => [key, column(measure[key])])) };
  });
  const failed = column(data.failed);
  const isDifference = column(data.isDifference);
  const varying = dims.filter((dim) => dim.labels.length > 1);
  const method = dims.find((dim) => dim.role === "method");
  const table = { rows: [], columns: [], sortBy: null, descending: false, page: 0 };

  // Data

  async function readColumns(encoded, rows) {
    const text = atob(encoded);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
    const buffer = await new Response(stream).arrayBuffer();
    return (place) => new Float64Array(buffer, 8 * rows * place, rows);
  }

  /** The 95% Monte Carlo interval, as `limits` in nominal.py: Wilson's for a rate. */
  function limits(measure, row) {
    const [value, error, n, z] = [
      measure.value[row],
      measure.error[row],
      measure.count[row],
      data.z,
    ];
    if (!measure.isRate || isDifference[row]) {
      return [value - z * error, value + z * error].map((x) => (Number.isFinite(x) ? x : NaN));
    }
    const center = (value + (z * z) / (2 * n)) / (1 + (z * z) / n);
    const reach = (z * Math.sqrt(error ** 2 + (z * z) / (4 * n * n))) / (1 + (z * z) / n);
    return [
      Math.min(Math.max(center - reach, 0), value),
      Math.max(Math.min(center + reach, 1), value),
    ];
  }

  function rounded(value, decimals) {
    if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : value > 0 ? "inf" : "-inf";
    const size = Math.abs(value);
    if (value && (size >= 1e7 || (decimals > 7 && size < 1e-3))) return value.toExponential(2);
    return value.toFixed(Math.min(decimals, 15)).replace(/^-(?=[0.]*$)/, "");
  }

  /** The rows by a key, each in its first order. */
  function grouped(rows, keyOf) {
    const groups = new Map();
    for (const row of rows) {
      const key = keyOf(row);
      if (!groups.has(key)) groups.set(key, []);
      groups.get(key).push(row);
    }
    return groups;
  }

  function extent(values) {
    let [low, high] = [Infinity, -Infinity];
    for (const value of values) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
    return low <= high ? [low, high] : [0, 1];
  }

  // Controls

  function element(tag, properties = {}, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  function buildControls() {
    const ofDims = (some) => some.map((dim) => new Option(dim.name, `dim${dims.indexOf(dim)}`));
    const ofMeasures = (some) =>
      some.map((x) => new Option(x.label, `measure${measures.indexOf(x)}`));
    const group = (label, options) =>
      options.length ? [element("optgroup", { label }, ...options)] : [];
    const upTo = (most) => varying.filter((dim) => dim.labels.length <= most || dim === method);
    $("measure").append(
      ...group("Main", ofMeasures(measures.filter((x) => x.isMain))),
      ...group("Others", ofMeasures(measures.filter((x) => !x.isMain))),
    );
    $("x").append(
      ...group("Factors", ofDims(varying.length ? varying : dims.slice(0, 1))),
      ...(dims.length ? [] : [new Option("none", "")]),
      ...group("Another measure", ofMeasures(measures)),
    );
    $("colour").append(new Option("none", ""), ...ofDims(upTo(MOST_COLOURS)));
    for (const id of ["panels", "more-panels"]) {
      $(id).append(new Option("none", ""), ...ofDims(upTo(4 * MOST_PANELS)));
    }
    const methodFirst = [...varying].sort((a, b) => (b === method) - (a === method));
    $("filters").append(...methodFirst.map(buildFilter));
    chooseDefaults();
  }

  /** The longest factor goes across, methods get the colours, and what is left gets panels. */
  function chooseDefaults() {
    const choose = (id, dim) => dim && ($(id).value = `dim${dims.indexOf(dim)}`);
    const size = (dim) => dim.labels.length;
    const hasNames = varying.some((dim) => dim.role === "scenario");
    const factors = varying.filter(
      (dim) => ["factor", "scenario"].includes(dim.role) || (dim.role === "column" && !hasNames),
    );
    const weight = (dim) =>
      dim.name === "estimand" && !dim.numbers ? 0 : size(dim) + 0.5 * !!dim.numbers;
    const [x, ...rest] = factors.sort((a, b) => weight(b) - weight(a));
    const left = [...varying.filter((dim) => dim.role === "cube"), ...rest.reverse()];
    choose("x", x ?? (varying.includes(method) ? method : undefined));
    const hasFew = left.length > 0 && size(left[0]) <= COLOURS.length;
    choose("colour", varying.includes(method) ? method : hasFew && left.shift());
    let room = 8;
    for (const id of ["panels", "more-panels"]) {
      const dim = left.shift();
      if (!dim || size(dim) > room) continue;
      choose(id, dim);
      room /= size(dim);
    }
  }

  function buildFilter(dim) {
    const tally = element("span");
    const keep = (isKept) => {
      dim.kept = dim.labels.map((_, level) => isKept(level));
      const count = dim.kept.filter(Boolean).length;
      tally.textContent = count < dim.kept.length ? ` ${count} of ${dim.kept.length}` : "";
    };
    const levels = element("div", { className: "levels" });
    const open = innerWidth > 800 && (dim === method || varying.length <= 5);
    const filter = element("details", { open }, element("summary", {}, dim.name, tally), levels);
    filter.dataset.name = dim.name;
    if (dim.numbers && dim.labels.length > MOST_BOXES) {
      const ends = extent(dim.numbers).map((x) =>
        element("input", { type: "number", step: "any", placeholder: x }),
      );
      levels.append(element("label", {}, "from ", ends[0]), element("label", {}, "to ", ends[1]));
      // An empty field is NaN, which excludes nothing.
      const isOutside = (x) => x < ends[0].valueAsNumber || x > ends[1].valueAsNumber;
      // A level such as 0.1 + 0.2 counts as it is shown, too.
      const forms = (level) => [dim.numbers[level], Number(dim.labels[level])];
      levels.onchange = () =>
        keep((level) => dim.numbers[level] === null || !forms(level).every(isOutside));
      return filter;
    }
    const boxes = dim.labels.map(() => element("input", { type: "checkbox", checked: true }));
    boxes.forEach((box, level) => levels.append(element("label", {}, box, " ", dim.labels[level])));
    levels.onchange = () => keep((level) => boxes[level].checked);
    for (const [text, checked] of [
      ["all", true],
      ["none", false],
    ]) {
      const onclick = () => {
        boxes.forEach((box) => (box.checked = checked));
        levels.dispatchEvent(new Event("change", { bubbles: true }));
      };
      filter.append(element("button", { type: "button", onclick }, text));
    }
    return filter;
  }

  /** What the controls ask for, with the rows that pass the filters and have a value. */
  function currentView() {
    const chosen = (id) => {
      const [, kind, place] = /(dim|measure)(\d+)/.exec($(id).value) ?? [];
      return kind && (kind === "dim" ? dims : measures)[place];
    };
    const [measure, x] = [chosen("measure"), chosen("x")];
    const narrowed = dims.filter((dim) => dim.kept.includes(false));
    const rows = [];
    for (let row = 0; row < data.rows; row++) {
      const hasValue = !Number.isNaN(measure.value[row]) || failed[row] > 0;
      if (hasValue && narrowed.every((dim) => dim.kept[dim.codes[row]])) rows.push(row);
    }
    $("log-x").disabled = !(x?.value || x?.numbers);
    return {
      measure,
      x,
      rows,
      colour: chosen("colour"),
      panels: [...new Set([chosen("panels"), chosen("more-panels")])].filter(Boolean),
      intervals: $("intervals").checked,
      logX: $("log-x").checked && !$("log-x").disabled,
      logY: $("log-y").checked,
    };
  }

  // The figure

  /** Plotly reads tags in its texts. */
  function plain(text, longest = 60) {
    const letters = [...text];
    const short = letters.length > longest ? `${letters.slice(0, longest - 1).join("")}…` : text;
    return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  }

  /** A scale works in logarithms if asked, so that offsets and paths are linear in it. */
  function scale(isLog) {
    return {
      type: isLog ? "log" : "linear",
      to: isLog ? (x) => (x > 0 ? Math.log10(x) : NaN) : (x) => x ?? NaN,
      from: isLog ? (x) => 10 ** x : (x) => x,
    };
  }

  function padded([low, high], share) {
    const margin = (high - low || Math.abs(high) || 1) * share;
    return [low - margin, high + margin];
  }

  /** Where each row lies across, and the `room` in which the colours stand side by side there. */
  function horizontal({ x, rows, logX }, width) {
    const across = scale(logX);
    if (x?.value) {
      const at = (row) => across.to(x.value[row]);
      return {
        ...across,
        at,
        room: 0,
        title: x.label,
        axis: { range: padded(extent(rows.map(at)), 0.06) },
      };
    }
    const levels = x ? [...new Set(rows.map((row) => x.codes[row]))].sort((a, b) => a - b) : [];
    if (x?.numbers) {
      const places = levels.map((level) => across.to(x.numbers[level])).filter(Number.isFinite);
      places.sort((a, b) => a - b);
      const [low, high] = extent(places);
      const gap = extent(places.slice(1).map((place, i) => place - places[i]))[0];
      const ticked = levels.filter((level) => x.numbers[level] !== null);
      const ticks = places.length <= 8 &&
        gap * width > 24 * (high - low) && {
          tickvals: ticked.map((level) => x.numbers[level]),
          ticktext: ticked.map((level) => plain(x.labels[level])),
        };
      const span = high - low || Math.abs(high) || 1;
      return {
        ...across,
        at: (row) => across.to(x.numbers[x.codes[row]]),
        room: places.length > 1 ? Math.min(0.5 * gap, 0.1 * span) : 0.1 * span,
        title: x.name,
        axis: { range: padded([low, high], 0.08), ...ticks },
      };
    }
    const places = new Map(levels.map((level, place) => [level, place]));
    const step = Math.ceil(levels.length / (width / 16));
    const ticked = levels.filter((_, place) => place % step === 0);
    const ticktext = ticked.map((level) => plain(x.labels[level], 20));
    const longest = Math.min(extent(ticked.map((level) => x.labels[level].length))[1], 20);
    const isUpright = 7 * longest * ticked.length > width;
    return {
      ...across,
      at: (row) => (x ? places.get(x.codes[row]) : 0),
      room: 0.65,
      title: x?.name ?? "",
      depth: isUpright ? 6.5 * longest : 0,
      axis: {
        range: [-0.6, Math.max(levels.length, 1) - 0.4],
        tickvals: ticked.map((level) => places.get(level)),
        ticktext,
        tickangle: isUpright ? -90 : 0,
        showgrid: false,
      },
    };
  }

  /** The series in the legend. Along a method's setting, its variants are one series. */
  function series({ colour, x, rows }) {
    if (!colour) return { of: () => 0, used: [0], label: () => "" };
    const byFamily = colour === method && x?.role === "setting";
    const names = byFamily ? [...new Set(method.families)] : colour.labels;
    const places = byFamily ? method.families.map((name) => names.indexOf(name)) : null;
    const of = (row) => (places ? places[colour.codes[row]] : colour.codes[row]);
    const used = [...new Set(rows.map(of))].sort((a, b) => a - b);
    return { of, used, label: (place) => names[place] };
  }

  /** The dimensions in which two rows at one place, colour and panel may still differ. */
  function others({ x, colour, panels }) {
    const shown = [x, colour, ...panels].filter(Boolean);
    const follows = { setting: "method", column: "scenario" };
    return varying.filter(
      (dim) =>
        !shown.includes(dim) &&
        !shown.some((other) => other.role === follows[dim.role]) &&
        dim.role !== follows[x?.role],
    );
  }

  function drawFigure(view) {
    const { measure, colour } = view;
    const panelKey = (row) =>
      view.panels.reduce((key, dim) => key * dim.labels.length + dim.codes[row], 0);
    const allPanels = [...grouped(view.rows, panelKey)]
      .sort((a, b) => a[0] - b[0])
      .map((x) => x[1]);
    const panels = allPanels.slice(0, MOST_PANELS);
    const rows = panels.flat();
    const width = $("figure").clientWidth;
    const fit = Math.max(Math.floor((width - 60) / (panels.length > 12 ? 160 : 230)), 1);
    const inner = view.panels.length > 1 && view.panels[1].kept.filter(Boolean).length;
    const across = Math.max(inner > 1 && inner <= fit ? inner * Math.floor(fit / inner) : fit, 1);
    const down = Math.max(Math.ceil(panels.length / across), 1);
    const columns = Math.max(
      inner ? Math.min(across, panels.length) : Math.ceil(panels.length / down),
      1,
    );
    const panelWidth = (width - 70) / columns;

    const x = horizontal({ ...view, rows }, panelWidth);
    const y = scale(view.logY);
    const colours = series({ ...view, rows });
    const room = view.x === colour && !view.x?.numbers ? 0 : x.room;
    const offsets = new Map(
      colours.used.map((place, i) => [place, (i + 0.5) / colours.used.length - 0.5]),
    );
    const xOf = (row) => x.at(row) + room * offsets.get(colours.of(row));
    const yOf = (row) => y.to(measure.value[row]);
    const isDrawn = (row) => Number.isFinite(x.at(row) + yOf(row));
    const drawn = rows.filter(isDrawn);
    const isDense = drawn.length > MOST_MARKERS;
    const reach = new Map(
      view.intervals ? drawn.map((row) => [row, limits(measure, row).map(y.to)]) : [],
    );
    const targets = (some) =>
      [...new Set(some.map((row) => y.to(measure.target[row])))].filter(Number.isFinite);
    const yRange = padded(extent([drawn.map(yOf), ...reach.values(), targets(drawn)].flat()), 0.05);
    const apart = others(view);
    const isFamily = view.x?.role === "setting";
    const lineKey = (row) =>
      apart.map((dim) => dim.codes[row]).join() +
      (isFamily ? method.families[method.codes[row]] : "");

    const legendWidth =
      colours.used.length *
      (Math.min(extent(colours.used.map((i) => colours.label(i).length))[1], 40) * 7 + 45);
    const top = 8 + (colour ? 24 * Math.ceil(legendWidth / (width - 60)) + 8 : 0);
    // Of many panels, only the lowest in each column has its axis labelled.
    const isShared = panels.length > 6 && columns > 2;
    const [head, labels] = [view.panels.length ? 24 : 6, 46 + (x.depth ?? 0)];
    const foot = isShared ? 6 : labels;
    const body = down === 1 ? Math.min(380, 0.9 * width) : down === 2 ? 210 : 160;
    const inside = down * (head + body + foot) - foot + labels;
    const layout = {
      width,
      height: top + inside,
      margin: { l: 62, r: 6, t: top, b: 0, autoexpand: false },
      font: { family: "system-ui, sans-serif", size: 12, color: "#1a1a1a" },
      showlegend: Boolean(colour),
      legend: {
        orientation: "h",
        x: 0,
        y: 1,
        yanchor: "bottom",
        maxheight: top,
        itemclick: false,
        itemdoubleclick: false,
      },
      hovermode: "closest",
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      shapes: [],
      annotations: [],
    };
    const style = (place) => ({
      color: COLOURS[place % COLOURS.length],
      symbol: SYMBOLS[place % SYMBOLS.length],
      size: 7,
    });
    // These are empty, and give the legend its order whatever the first panel holds.
    const traces = colours.used.map((place) => ({
      x: [null],
      y: [null],
      mode: "markers",
      name: plain(colours.label(place), 40),
      marker: { ...style(place), ...(isDense && { symbol: "square" }) },
    }));
    // Plotly parses a path's text, so it repeats no coordinate, and a dense one has no more digits
    // than a zoom can show.
    const shortened = (scale, [low, high]) => {
      const unit = 10 ** (5 - Math.floor(Math.log10(high - low)));
      return isDense && scale.type === "linear"
        ? (value) => Math.round(value * unit) / unit
        : scale.from;
    };
    const [xText, yText] = [shortened(x, x.axis.range), shortened(y, yRange)];
    const point = (a, b) => `${xText(a)},${yText(b)}`;
    const dash = (2 * (x.axis.range[1] - x.axis.range[0])) / panelWidth;

    (panels.length ? panels : [[]]).forEach((panel, number) => {
      const [left, line, id] = [
        number % columns,
        Math.floor(number / columns),
        number ? number + 1 : "",
      ];
      const domain = [left / columns, (left + 1) / columns - 12 / width];
      const upper = 1 - (line * (head + body + foot) + head) / inside;
      const frame = {
        showline: true,
        linecolor: "#999",
        gridcolor: "#eee",
        zeroline: false,
        exponentformat: "e",
      };
      const title = (text, standoff) => ({ text: plain(text), standoff, font: { size: 13 } });
      const isLabelled = !isShared || number + columns >= panels.length;
      layout[`xaxis${id}`] = {
        ...frame,
        ...x.axis,
        type: x.type,
        domain,
        anchor: `y${id}`,
        showticklabels: isLabelled,
        title: title(isLabelled ? x.title : "", 6),
      };
      layout[`yaxis${id}`] = {
        ...frame,
        type: y.type,
        range: [...yRange],
        domain: [upper - body / inside, upper],
        anchor: `x${id}`,
        showticklabels: left === 0,
        title: title(left ? "" : measure.label, 6),
        ...(number && { matches: "y" }),
      };
      if (view.panels.length && panel.length) {
        const words = view.panels.map((dim) => {
          const label = dim.labels[dim.codes[panel[0]]];
          return ["method", "cube", "scenario"].includes(dim.role)
            ? label
            : `${dim.name} = ${label}`;
        });
        const text = plain(words.join(", "), Math.floor(panelWidth / 6.5));
        const where = {
          x: (domain[0] + domain[1]) / 2,
          y: upper,
          xanchor: "center",
          yanchor: "bottom",
        };
        layout.annotations.push({ text, xref: "paper", yref: "paper", ...where, showarrow: false });
      }
      const path = (parts, line, opacity) =>
        parts.length &&
        layout.shapes.push({
          type: "path",
          path: parts.join(""),
          xref: `x${id}`,
          yref: `y${id}`,
          layer: "above", // Plotly leaves those of the layer "between" behind when it redraws
          line,
          opacity,
        });
      const level = (target) =>
        `M${point(x.axis.range[0], target)}L${point(x.axis.range[1], target)}`;
      path(targets(panel).map(level), { color: "#444", width: 1, dash: "dash" }, 1);
      const byColour = grouped(panel.filter(isDrawn), colours.of);
      const pointsOf = (some) => ({
        x: some.map((row) => x.from(xOf(row))),
        y: some.map((row) => measure.value[row]),
        customdata: some,
        xaxis: `x${id}`,
        yaxis: `y${id}`,
        hoverinfo: "none",
        showlegend: false,
      });
      for (const [place, own] of byColour) {
        const [marker, thin] = [style(place), []];
        for (const row of view.intervals ? own : []) {
          const [low, high] = reach.get(row);
          const from = Number.isNaN(low) ? yRange[0] : low; // below zero, on a log scale
          if (Number.isFinite(high)) thin.push(`M${point(xOf(row), from)}V${yText(high)}`);
        }
        for (const curve of view.x?.numbers ? grouped(own, lineKey).values() : []) {
          curve.sort((a, b) => x.at(a) - x.at(b));
          if (curve.length > 1)
            thin.push(`M${curve.map((row) => point(xOf(row), yOf(row))).join("L")}`);
        }
        path(thin, { color: marker.color, width: isDense ? 1 : 1.4 }, isDense ? 0.3 : 0.8);
        if (isDense) {
          const dots = own.map(
            (row) => `M${point(xOf(row) - dash, yOf(row))}H${xText(xOf(row) + dash)}`,
          );
          path(dots, { color: marker.color, width: 3 }, 0.85);
        }
        if (!isDense) traces.push({ ...pointsOf(own), mode: "markers", marker });
      }
      // A line that is not seen lets the pointer find the points, and keeps an empty panel.
      if (isDense || !byColour.size) {
        traces.push({
          ...pointsOf([...byColour.values()].flat()),
          mode: "lines",
          line: { width: 0 },
        });
      }
    });

    const cube = dims.find((dim) => dim.role === "cube");
    const present = new Set(cube && view.rows.map((row) => cube.codes[row]));
    const absent = cube?.labels.filter((_, level) => cube.kept[level] && !present.has(level)) ?? [];
    const lacking = view.rows.length ? absent.join(", ") : "";
    const notes = [
      view.rows.length ? "" : `No row that passes the filters has a ${measure.label}.`,
      lacking && `No row of ${lacking} that passes the filters has a ${measure.label}.`,
      view.intervals && drawn.length ? "Bars are 95% Monte Carlo intervals." : "",
      room && view.x?.numbers && colours.used.length > 1
        ? "The colours are set a little apart sideways."
        : "",
      targets(drawn).length
        ? `The dashed line is ${targets(drawn).every((x) => y.from(x) === 0) ? "zero" : "the nominal level"}.`
        : "",
      apart.some((dim) => new Set(drawn.map((row) => dim.codes[row])).size > 1)
        ? `Points also differ in ${apart.map((dim) => dim.name).join(", ")}; nothing is averaged.`
        : "",
      allPanels.length > panels.length
        ? `These are the first ${panels.length} of ${allPanels.length} panels.`
        : "",
      rows.length > drawn.length
        ? `${(rows.length - drawn.length).toLocaleString("en")} rows have no place on these axes.`
        : "",
      measure.note,
    ];
    $("caption").textContent = notes.filter(Boolean).join(" ");
    $("figure").ariaLabel = `${measure.label} by ${x.title}. The table below has the numbers.`;
    return Plotly.react("figure", traces, layout, {
      displayModeBar: false,
      doubleClick: false,
      showTips: false,
    });
  }

  function showTip({ points, event }) {
    const [row, measure] = [points[0].customdata, table.measure];
    const [low, high] = limits(measure, row).map((x) => rounded(x, measure.decimals));
    $("tip").textContent = [
      varying.map((dim) => `${dim.name} = ${dim.labels[dim.codes[row]]}`).join(", "),
      `${measure.label} ${rounded(measure.value[row], measure.decimals)} (${low} to ${high})`,
    ].join("\n");
    $("tip").hidden = false;
    $("tip").style.left =
      `${Math.max(Math.min(event.clientX + 12, innerWidth - $("tip").offsetWidth - 20), 0)}px`;
    $("tip").style.top = `${event.clientY + 14}px`;
  }

  // The table

  function tableColumns({ measure, x, rows }) {
    const labels = dims.map((dim) => ({
      key: `dim ${dim.name}`,
      title: dim.name,
      name: dim.header,
      isLabel: true,
      isHidden: !varying.includes(dim),
      number: (row) => (dim.numbers ? (dim.numbers[dim.codes[row]] ?? NaN) : dim.codes[row]),
      text: (row) => dim.labels[dim.codes[row]],
      field: (row) => dim.forCsv[dim.codes[row]],
    }));
    const numbers = (key, title, name, number, decimals) => ({
      key,
      title,
      name,
      number,
      text: (row) => rounded(number(row), decimals),
      field: (row) => String(number(row)).replace("NaN", "").replace("Infinity", "inf"),
    });
    const { name, decimals } = measure;
    return [
      ...labels,
      ...(x?.value && x !== measure
        ? [numbers("x", x.label, x.name, (row) => x.value[row], x.decimals)]
        : []),
      numbers("value", measure.label, name, (row) => measure.value[row], decimals),
      numbers("error", "Monte Carlo SE", `${name}_mcse`, (row) => measure.error[row], decimals),
      numbers("low", "95% from", `${name}_low`, (row) => limits(measure, row)[0], decimals),
      numbers("high", "to", `${name}_high`, (row) => limits(measure, row)[1], decimals),
      numbers("count", "replications", `n_${name}`, (row) => measure.count[row], 0),
      ...(rows.some((row) => failed[row])
        ? [numbers("failed", "failed", "n_failed", (row) => failed[row], 0)]
        : []),
    ];
  }

  /** Rows without a value go last, either way. */
  function sortedRows() {
    const by = table.columns.find((x) => x.key === table.sortBy);
    if (!by) return table.rows;
    const sign = table.descending ? -1 : 1;
    const pairs = table.rows.map((row) => [sign * by.number(row), row]);
    pairs.sort(([a], [b]) => Number.isNaN(a) - Number.isNaN(b) || (a > b) - (a < b));
    return pairs.map((pair) => pair[1]);
  }

  function drawTable() {
    const columns = table.columns.filter((x) => !x.isHidden);
    const heading = (x) => {
      const onclick = () => {
        Object.assign(table, {
          descending: table.sortBy === x.key && !table.descending,
          sortBy: x.key,
          page: 0,
        });
        drawTable();
        $("table").querySelector("[aria-sort] button").focus();
      };
      const ariaSort =
        table.sortBy !== x.key ? null : table.descending ? "descending" : "ascending";
      return element(
        "th",
        { className: x.isLabel ? "label" : "", ariaSort },
        element("button", { onclick }, x.title),
      );
    };
    const cell = (x, row) => {
      if (x.isLabel) return element("td", { className: "label", title: x.text(row) }, x.text(row));
      if (x.key !== "value") return element("td", {}, x.text(row));
      const mark = table.measure.mark[row];
      const className = ["", "liberal", "conservative"][mark];
      return element("td", { className }, x.text(row), element("sup", {}, ["", "*", "†"][mark]));
    };
    const first = table.page * PAGE_ROWS;
    const rows = sortedRows().slice(first, first + PAGE_ROWS);
    $("table").tHead.replaceChildren(element("tr", {}, ...columns.map(heading)));
    $("table").tBodies[0].replaceChildren(
      ...rows.map((row) => element("tr", {}, ...columns.map((x) => cell(x, row)))),
    );
    const total = table.rows.length;
    const part = total > PAGE_ROWS ? `${first + 1} to ${first + rows.length} of ` : "";
    $("count").textContent = `${part}${total.toLocaleString("en")} ${total === 1 ? "row" : "rows"}`;
    $("previous").hidden = $("next").hidden = total <= PAGE_ROWS;
    $("previous").disabled = first === 0;
    $("next").disabled = first + PAGE_ROWS >= total;
    const marked = rows.filter((row) => table.measure.mark[row]);
    const fixed = dims
      .filter((dim) => !varying.includes(dim))
      .map((dim) => `${dim.name} = ${dim.labels[0]}`);
    $("legend").textContent = [
      fixed.length ? `For ${fixed.join(", ")}.` : "",
      marked.some((row) => !isDifference[row])
        ? "* Liberal, † conservative: off the nominal level by more than Monte Carlo error."
        : "",
      marked.some((row) => isDifference[row])
        ? "* on a difference: more than 1.96 standard errors from zero."
        : "",
      table.columns.some((x) => x.key === "failed")
        ? "The measures leave out the replications that failed."
        : "",
    ].join(" ");
  }

  // Downloads

  function fileName() {
    return `${document.title}-${table.measure.name}`
      .replace(/[^\p{L}\p{N}_-]+/gu, "-")
      .slice(0, 120);
  }

  /** Every row that passes the filters, in the table's order, with every digit. */
  function downloadCsv() {
    const quoted = (text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
    const lines = [
      table.columns.map((x) => x.name),
      ...sortedRows().map((row) => table.columns.map((x) => x.field(row))),
    ];
    // Excel takes a file for UTF-8 only if it starts with this mark.
    const text = `\ufeff${lines.map((line) => line.map(quoted).join(",")).join("\n")}\n`;
    const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
    element("a", { href, download: `${fileName()}.csv` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }

  function downloadImage(format) {
    const { width, height } = $("figure").layout;
    return Plotly.downloadImage("figure", {
      format,
      width,
      height,
      scale: format === "png" ? 2 : 1,
      filename: fileName(),
    });
  }

  // Putting it together

  async function redraw() {
    const [main, view] = [document.querySelector("main"), currentView()];
    main.ariaBusy = "true";
    $("tip").hidden = true;
    Object.assign(table, { rows: view.rows, measure: view.measure, columns: tableColumns(view) });
    drawTable();
    await drawFigure(view);
    main.ariaBusy = "false";
  }

  buildControls();
  await redraw();
  const turnTo = (page, draw = drawTable) => {
    table.page = page;
    draw();
  };
  $("controls").onchange = () => turnTo(0, redraw);
  $("controls").onsubmit = (event) => event.preventDefault();
  $("previous").onclick = () => turnTo(table.page - 1);
  $("next").onclick = () => turnTo(table.page + 1);
  $("csv").onclick = downloadCsv;
  $("png").onclick = () => downloadImage("png");
  $("svg").onclick = () => downloadImage("svg");
  $("figure").on("plotly_hover", showTip);
  $("figure").on("plotly_unhover", () => ($("tip").hidden = true));
  $("figure").on("plotly_doubleclick", redraw); // undoes a zoom
  // A hidden scroll bar or a turned phone changes the width.
  new ResizeObserver(() => {
    if ($("figure").clientWidth !== $("figure").layout.width) requestAnimationFrame(redraw);
  }).observe($("figure"));
})();
