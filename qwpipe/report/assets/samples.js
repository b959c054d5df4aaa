// Planes of samples. A plane is {lines, length, values}: its lines stand side by side, and each runs downward.

const RUN = 32, MISSING = 255;

/** The inverse of `packed` in packing.py. */
function unpack({shape: [lines, length], scale, data}) {
  const text = atob(data), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  const limits = new DataView(bytes.buffer), perLine = Math.ceil(length / RUN), runs = lines * perLine;
  const values = new Float64Array(lines * length);
  for (let i = 0; i < lines; i++) {
    for (let j = 0; j < length; j++) {
      const run = i * perLine + Math.floor(j / RUN), code = bytes[8 * runs + i * length + j];
      const step = limits.getFloat32(4 * (runs + run), true), value = limits.getFloat32(4 * run, true) + code * step;
      values[i * length + j] = code === MISSING ? NaN : Math.abs(value) < step / 100 ? 0 : value * scale;
    }
  }
  return {lines, length, values};
}

function mapPlane(plane, change) {
  return {...plane, values: plane.values.map(change)};
}

/** The input, the output and the removed part, with the maps if there are any. */
function unpackOutput(packed) {
  const output = unpack(packed.output), removed = unpack(packed.removed);
  const planes = {output, removed, input: mapPlane(removed, (value, n) => value + (output.values[n] || 0))};
  for (const key of ["rms", "correlation"]) if (packed[key]) planes[key] = unpack(packed[key]);
  return planes;
}

function lineOf(plane, line) {
  return plane.values.subarray(line * plane.length, (line + 1) * plane.length);
}

/** Sorted values for percentiles, without gaps and mutes. */
function sortedSample(values) {
  const count = Math.min(values.length, 40000), golden = (Math.sqrt(5) - 1) / 2;
  const sample = count === values.length ? values
    : Float64Array.from({length: count}, (_, n) => values[Math.floor((n * golden % 1) * values.length)]);
  const live = sample.filter(Boolean);
  return (live.length || sample === values ? live : values.filter(Boolean)).sort();
}

function percentile(sorted, percent) {
  return sorted.length ? sorted[Math.round((sorted.length - 1) * percent / 100)] : 0;
}

/** The gain that brings the RMS in a sliding window along each line to 1. Mutes do not count. */
function agcGain(plane, half) {
  const gain = new Float64Array(plane.values.length);
  const energy = new Float64Array(plane.length + 1), live = new Float64Array(plane.length + 1);
  for (let i = 0; i < plane.lines; i++) {
    lineOf(plane, i).forEach((value, j) => {
      energy[j + 1] = energy[j] + (value * value || 0);
      live[j + 1] = live[j] + (value ? 1 : 0);
    });
    for (let j = 0; j < plane.length; j++) {
      const first = Math.max(j - half, 0), last = Math.min(j + half + 1, plane.length);
      const sum = energy[last] - energy[first];
      gain[i * plane.length + j] = sum > 0 ? Math.sqrt((live[last] - live[first]) / sum) : 0;
    }
  }
  return gain;
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function coordinate(axis, index) {
  return axis.values ? axis.values[index] : axis.first + index * axis.step;
}

function format(value, digits = 8) {
  if (Number.isNaN(value)) return "no data";
  const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 10 ** Math.max(digits, 5)) ? rounded.toExponential().replace("+", "") : String(rounded);
}
