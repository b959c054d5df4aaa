// From a slice and the settings to what each panel shows: gains, limits and bitmaps.

const PARTS = ["input", "output", "removed"];
const AGC_SECONDS = 0.5, AGC_SAMPLES = 125;

function agcLength(axis) {
  return axis.seconds && axis.step ? Math.round(AGC_SECONDS / axis.seconds / Math.abs(axis.step)) : AGC_SAMPLES;
}

/** Whether amplitudes differ so much that a plain display would be blank but for the first breaks. */
function needsGain(plane) {
  const sorted = sortedSample(plane.values), sizes = sorted.map(Math.abs).sort();
  return percentile(sorted, 25) < 0 && percentile(sizes, 99) > 15 * percentile(sizes, 50);
}

/** One gain for every panel, so that the input stays the sum of the other two. */
function withGain(outputs, source, axis) {
  if (source === "off") return outputs;
  const gain = agcGain(outputs[0][source], Math.max(agcLength(axis) >> 1, 5));
  const gained = planes => PARTS.map(part => [part, mapPlane(planes[part], (value, n) => value * gain[n])]);
  return outputs.map(planes => ({...planes, ...Object.fromEntries(gained(planes))}));
}

function channelsOf(plane, count) {
  const size = plane.values.length / count;
  return Array.from({length: count}, (_, n) => plane.values.subarray(n * size, (n + 1) * size));
}

function reachOf(values, clip) {
  return percentile(sortedSample(values).map(Math.abs).sort(), clip);
}

/** Even about zero for what swings about it. */
function limitsOf(values, clip) {
  const sorted = sortedSample(values), low = percentile(sorted, 100 - clip), high = percentile(sorted, clip);
  if (low < high && !(percentile(sorted, 10) < 0 && percentile(sorted, 90) > 0)) return [low, high];
  const reach = reachOf(values, clip) || 1;
  return [-reach, reach];
}

/** The samples of one channel that are in view. */
function valuesInView(plane, channel, channels, spans) {
  const width = plane.lines / channels;
  const across = indicesInView(spans.across, width, Infinity), down = indicesInView(spans.down, plane.length, Infinity);
  const values = new Float64Array(across.count * down.count);
  for (let i = 0; i < across.count; i++) {
    values.set(lineOf(plane, channel * width + across.first + i).subarray(down.first, down.first + down.count), i * down.count);
  }
  return values;
}

/** The round gain at which the largest of the removed parts fills the input's scale. A few bursts do not hold it down. */
function ownGain(outputs, limits, clip, spans) {
  const shares = outputs.flatMap(({removed}) => limits.map(([low, high], channel) => {
    const sizes = sortedSample(valuesInView(removed, channel, limits.length, spans)).map(Math.abs).sort();
    return 2 * Math.min(percentile(sizes, clip), 2 * percentile(sizes, 90)) / (high - low);
  }));
  const most = 1 / largest(shares), power = 10 ** Math.floor(Math.log10(most));
  if (!Number.isFinite(most) || (most < 1 && most > 0.5)) return 1;
  return power * [7, 5, 3, 2, 1.5, 1].find(n => n === 1 || n * power <= most);
}

class Display {
  /** `raw` has the planes of each output. */
  constructor(slice, raw, {channels, agc, clip, boost, colours}) {
    Object.assign(this, {slice, raw, colours: PALETTES[colours], pictures: new Map()});
    this.outputs = withGain(raw, agc, slice.down);
    const reference = this.outputs[0][agc === "output" ? "output" : "input"];
    this.limits = channelsOf(reference, channels).map(values => limitsOf(values, clip));
    this.gainFor = spans => boost === "auto" ? ownGain(this.outputs, this.limits, clip, spans) : Number(boost);
  }

  /** The removed part's own gain follows what is in view, so that a faint leak shows when one zooms to it. */
  focus(spans) {
    if (spans === this.spans) return;
    const boost = this.gainFor(spans);
    if (boost !== this.boost) this.outputs.forEach((_, output) => this.pictures.delete(`${output} removed`));
    Object.assign(this, {spans, boost});
  }

  picture(output, part) {
    const key = `${output} ${part}`;
    if (!this.pictures.has(key)) {
      const style = this.style(output, part);
      this.pictures.set(key, {...style, bitmap: paint(this.outputs[output][part], style.limits, style.colours)});
    }
    return this.pictures.get(key);
  }

  style(output, part) {
    const {cell} = this.slice.outputs[output];
    if (part === "correlation") return {limits: [[-1, 1]], colours: PALETTES.polar, cell};
    if (part === "rms") {
      return {limits: [[0, largest(this.raw.map(({rms}) => reachOf(rms.values, 99))) || 1]], colours: PALETTES.heat, cell};
    }
    const narrowed = ([low, high]) => [(low - high) / 2 / this.boost, (high - low) / 2 / this.boost];
    return {limits: part === "removed" ? this.limits.map(narrowed) : this.limits, colours: this.colours};
  }

  title(output, part) {
    const {leakage, cells} = this.slice.outputs[output];
    if (part === "correlation") return `Leakage (red): ${cells ? `mean ${leakage.toFixed(2)}` : "none to measure"}`;
    if (part === "rms") return "Noise map: RMS removed";
    if (part !== "removed") return part === "input" ? "Input" : "Output";
    return this.raw[output].removed.values.some(Boolean) ? `Removed, gain × ${format(this.boost, 2)}` : "Nothing was removed";
  }
}
