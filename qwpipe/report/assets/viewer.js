// The state of the page, and its controls.

const byId = id => document.getElementById(id);
const content = JSON.parse(byId("content").textContent), names = content.outputs;
const AXES = ["across", "down"], MOST_PLACES = 8, FEWEST_IN_VIEW = 4;
const state = {view: null, slice: null, raw: null, display: null, spans: WHOLE, mark: null, flickered: false, panels: []};
let chartTimer;

const hasTraces = () => ["traces", "gathers"].includes(state.view.kind);

/** The window of a scene that is in view, which holds the spectra. */
function sceneArea() {
  if (state.view.kind !== "bands") return state.slice.spectra && state.slice;
  const same = area => AXES.every(key => JSON.stringify(area[key]) === JSON.stringify(state.slice[key]));
  const areas = content.views.find(view => view.kind === "colour")?.slices ?? [], middle = areas[areas.length >> 1];
  return middle && same(middle) ? middle : null;
}

function showView(view, index = view.slices.length >> 1) {
  Object.assign(state, {view, spans: WHOLE, mark: null});
  content.views.forEach((other, n) => byId("views").children[n].setAttribute("aria-pressed", other === view));
  Object.assign(byId("slice"), {max: view.slices.length - 1, value: index, hidden: view.slices.length < 2});
  byId("agc").disabled = !hasTraces();
  byId("colours").disabled = ["colour", "line"].includes(view.kind);
  byId("clip").disabled = view.kind === "line";
  for (const box of byId("shown").querySelectorAll("input")) box.disabled = view.kind === "colour" && !PARTS.includes(box.value);
  layOut();
  showSlice();
}

function showSlice() {
  const {slices, total} = state.view, index = Number(byId("slice").value);
  state.slice = slices[index];
  state.raw = state.slice.outputs.map(unpackOutput);
  const count = total > 1 ? `(${index + 1} of ${slices.length}${total > slices.length ? `, out of ${total}` : ""})` : "";
  byId("where").textContent = `${state.slice.label} ${count}`;
  if (state.mark?.some((index, n) => index >= state.slice[AXES[n]].count)) state.mark = null;
  restyle();
}

function restyle() {
  const clip = Number(byId("clip").value);
  byId("clipped").textContent = `${clip}%`;
  state.display = new Display(state.slice, state.raw, {
    channels: state.view.kind === "colour" ? 3 : 1,
    agc: hasTraces() ? byId("agc").value : "off",
    boost: byId("boost").value,
    colours: byId("colours").value,
    clip,
  });
  redraw();
}

/** A row of panels for each output. */
function layOut() {
  const parts = [...byId("shown").querySelectorAll(":checked:enabled")].map(box => box.value);
  const grid = byId("panels"), isLine = state.view.kind === "line";
  grid.replaceChildren();
  grid.style.setProperty("--columns", isLine ? 1 : parts.length);
  grid.style.setProperty("--height", isLine ? "200px" : names.length > 1 ? "380px" : "max(380px, 100vh - 330px)");
  state.panels = names.flatMap((_, output) => parts.map(part => ({output, part, plot: new Plot(grid)})));
  for (const {plot, output, part} of state.panels) {
    plot.figure.dataset.part = part;
    listen(plot, output);
  }
}

function redraw() {
  drawPanels();
  clearTimeout(chartTimer);
  chartTimer = setTimeout(drawCharts, 150);  // so that a slider or a drag does not wait for FFTs
}

function drawPanels() {
  const {display, slice: {across, down}, spans, mark, view} = state;
  display.focus(spans);
  const shape = across.count / down.count, isMap = ["colour", "bands", "plane"].includes(view.kind);
  for (const {plot, output, part: own} of state.panels) {
    const part = own === "output" && state.flickered ? "input" : own;
    const prefix = names.length > 1 && own !== "input" ? `${names[output]}: ` : "";
    plot.caption.textContent = prefix + display.title(output, part);
    plot.figure.classList.toggle("flickered", part !== own);
    if (view.kind === "line") drawLine(plot, output, part);
    else {
      const aspect = isMap && shape > 0.25 && shape < 4 ? shape : null;
      plot.picture(display.picture(output, part), across, down, {spans, mark, aspect, smooth: hasTraces()});
    }
  }
}

/** Data of one dimension, which runs across. */
function drawLine(plot, output, part) {
  const {raw, display, slice, spans} = state, {values} = raw[output][part];
  const [low, high] = rangeOf([raw[0].input, raw[output].output]), reach = (high - low) / 2 / display.boost;
  const limits = {input: [low, high], output: [low, high], removed: [-reach, reach], correlation: [-1, 1]}[part];
  const cell = PARTS.includes(part) ? 1 : slice.outputs[output].cell[1];
  const bySample = Float64Array.from({length: slice.down.count}, (_, n) => values[Math.floor(n / cell)]);
  const colour = INK[part] ?? INK.outputs[0];
  plot.curves([{name: "", colour, values: bySample}], slice.down, "", {span: spans.down, limits});
}

function drawCharts() {
  const {slice, display, spans, view} = state, area = sceneArea(), curves = byId("curves");
  const mark = state.mark ?? AXES.map(key => slice[key].count >> 1), withFk = !area && view.kind !== "line";
  const scrolled = scrollY;
  curves.replaceChildren();
  byId("fk").replaceChildren();
  byId("fk-section").hidden = !withFk;
  if (area) drawPixel(curves, names, area, nearestSpectrum(area, mark));
  else {
    if (view.kind !== "line") drawTrace(curves, names, display, mark[0], spans.down);
    byId("fk-title").textContent = drawSpectra(curves, withFk && byId("fk"), names, display, spans);
  }
  scrollTo(scrollX, scrolled);
}

function spanFrom(first, width) {
  const start = clamp(first, 0, 1 - width);
  return [start, start + width];
}

function setSpans(change) {
  state.spans = Object.fromEntries(AXES.map(key => [key, change(key, state.spans[key][0], state.spans[key][1] - state.spans[key][0])]));
  redraw();
}

/** The place `at` stays where it is. */
function zoom(factor, at = {across: 0.5, down: 0.5}, axes = AXES) {
  setSpans((key, first, width) => {
    const next = axes.includes(key) ? clamp(width / factor, FEWEST_IN_VIEW / state.slice[key].count, 1) : width;
    return spanFrom(first + at[key] * (width - next), next);
  });
}

function showWhole() {
  setSpans(() => [0, 1]);
}

function flicker() {
  state.flickered = !state.flickered;
  byId("flicker").setAttribute("aria-pressed", state.flickered);
  drawPanels();
}

function step(count) {
  byId("slice").stepUp(count);
  showSlice();
}

function sampleAt(at) {
  return AXES.map(key => {
    const [from, to] = state.spans[key], {count} = state.slice[key];
    return clamp(Math.floor((from + at[key] * (to - from)) * count), 0, count - 1);
  });
}

function readOut(output, [i, j]) {
  const {slice, raw, view} = state, words = [placeOf(slice.down, j)];
  if (view.kind !== "line") words.unshift(placeOf(slice.across, i));
  if (view.kind !== "colour") words.push(...PARTS.map(part => `${part} ${format(lineOf(raw[output][part], i)[j], 3)}`));
  byId("readout").textContent = words.join(" · ");
}

function listen(plot, output) {
  const {canvas} = plot, inside = at => AXES.every(key => at[key] >= 0 && at[key] <= 1);
  const locate = event => {
    const at = plot.locate(event);
    return state.view.kind === "line" ? {across: at.down, down: at.across} : at;
  };
  let drag = null;
  canvas.addEventListener("wheel", event => {
    if (!inside(locate(event))) return;
    event.preventDefault();
    const axes = event.shiftKey ? ["across"] : event.altKey ? ["down"] : AXES;
    const pixels = (event.deltaY || event.deltaX) * (event.deltaMode ? 30 : 1);
    zoom(2 ** (-clamp(pixels, -300, 300) / 300), locate(event), axes);
  }, {passive: false});
  canvas.addEventListener("pointerdown", event => {
    if (event.button || !inside(locate(event))) return;
    drag = {at: locate(event), spans: state.spans, moved: false};
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", event => {
    const at = locate(event);
    if (inside(at)) readOut(output, sampleAt(at));
    if (!drag) return;
    drag.moved ||= AXES.some(key => Math.abs(at[key] - drag.at[key]) > 0.01);
    if (drag.moved) setSpans((key, _, width) => spanFrom(drag.spans[key][0] - (at[key] - drag.at[key]) * width, width));
  });
  canvas.addEventListener("pointerup", () => {
    if (drag && !drag.moved) {
      const area = sceneArea(), sample = sampleAt(drag.at);
      state.mark = area ? nearestSpectrum(area, sample) : sample;
      redraw();
    }
    drag = null;
  });
  canvas.addEventListener("pointercancel", () => { drag = null; });
  canvas.addEventListener("dblclick", showWhole);
}

/** The worst of each output, so that a sweep shows what each value costs. */
function listWorstPlaces() {
  const places = names.flatMap((_, output) => content.views
    .flatMap(view => view.slices.flatMap((slice, index) => (slice.outputs[output].worst ?? [])
      .slice(0, view.slices.length > MOST_PLACES ? 1 : undefined)
      .map(([value, ...mark]) => ({view, slice, index, output, value, mark}))))
    .sort((a, b) => b.value - a.value)
    .slice(0, Math.ceil(MOST_PLACES / names.length)));
  if (!places.length) byId("worst").textContent = "No place stands out.";
  for (const place of places) {
    const {view, slice, output, value, mark} = place;
    const words = [names.length > 1 && names[output], slice.label, view.kind !== "line" && placeOf(slice.across, mark[0])];
    const text = `${value.toFixed(2)} at ${[...words, placeOf(slice.down, mark[1])].filter(Boolean).join(", ")}`;
    element(byId("worst"), "button", text).addEventListener("click", () => visit(place));
  }
}

function visit({view, slice, index, mark}) {
  byId("shown").querySelector("[value=correlation]").checked = true;
  showView(view, index);
  state.mark = mark;
  setSpans(key => {
    const width = Math.min(1, (view.kind === "line" ? 600 : 120) / slice[key].count);
    return spanFrom((mark[AXES.indexOf(key)] + 0.5) / slice[key].count - width / 2, width);
  });
  if (byId("panels").getBoundingClientRect().top < byId("controls").offsetHeight) scrollTo(0, 0);
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const ownsArrows = event.target.matches("select, [type=range]");
  const arrows = ownsArrows ? {} : {arrowleft: () => step(-1), arrowright: () => step(1)};
  const action = {f: flicker, 0: showWhole, "+": () => zoom(2), "-": () => zoom(0.5), ...arrows}[event.key.toLowerCase()];
  if (!action) return;
  event.preventDefault();
  action();
}

function start() {
  for (const view of content.views) element(byId("views"), "button", view.name).addEventListener("click", () => showView(view));
  byId("views").hidden = content.views.length < 2;
  byId("slice").addEventListener("input", showSlice);
  for (const id of ["clip", "boost", "agc", "colours"]) byId(id).addEventListener("input", restyle);
  const buttons = {flicker, reset: showWhole, "zoom-in": () => zoom(2), "zoom-out": () => zoom(0.5)};
  for (const [id, action] of Object.entries(buttons)) byId(id).addEventListener("click", action);
  byId("shown").addEventListener("input", () => { layOut(); drawPanels(); });
  addEventListener("keydown", onKey);
  addEventListener("resize", () => { redraw(); drawNoise(content.noise); });

  const [first] = content.views;
  if (needsGain(unpackOutput(first.slices[first.slices.length >> 1].outputs[0]).input)) byId("agc").value = "input";
  listWorstPlaces();
  showView(first);
  drawCharts();
  drawNoise(content.noise);
}

start();
