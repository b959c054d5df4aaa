// Spectra of a part of a plane.

const MOST_LINES = 256, MOST_SAMPLES = 2048;

/** In place, for a length that is a power of two. */
function fft(real, imaginary) {
  const count = real.length;
  for (let n = 1, mirror = 0; n < count; n++) {
    let bit = count >> 1;
    for (; mirror & bit; bit >>= 1) mirror ^= bit;
    mirror ^= bit;
    if (n < mirror) {
      [real[n], real[mirror]] = [real[mirror], real[n]];
      [imaginary[n], imaginary[mirror]] = [imaginary[mirror], imaginary[n]];
    }
  }
  for (let half = 1; half < count; half *= 2) {
    for (let k = 0; k < half; k++) {
      const cos = Math.cos(Math.PI * k / half), sin = -Math.sin(Math.PI * k / half);
      for (let a = k, b = k + half; a < count; a += 2 * half, b += 2 * half) {
        const re = real[b] * cos - imaginary[b] * sin, im = real[b] * sin + imaginary[b] * cos;
        real[b] = real[a] - re;
        imaginary[b] = imaginary[a] - im;
        real[a] += re;
        imaginary[a] += im;
      }
    }
  }
}

/** The indices in view along an axis, or the middle `most` of them. */
function indicesInView([from, to], count, most) {
  const first = Math.min(Math.floor(from * count), count - 1), length = Math.max(Math.ceil(to * count) - first, 1);
  return {first: first + Math.max(0, (length - most) >> 1), count: Math.min(length, most)};
}

/** 1, but for a cosine over a tenth of the length at each end. */
function taper(index, count) {
  return Math.sin(Math.PI / 2 * Math.min(1, 10 * Math.min(index + 0.5, count - index - 0.5) / count)) ** 2;
}

/** The power by frequency, and as a plane by wavenumber and frequency. An event that dips towards later lines has k > 0. */
function powerSpectra(plane, across, down) {
  const padded = count => 2 ** Math.ceil(Math.log2(Math.max(count, 64)));
  const length = padded(down.count), lines = padded(across.count), frequencies = length / 2 + 1;
  const byFrequency = new Float64Array(frequencies), transformed = [];
  for (let i = 0; i < across.count; i++) {
    const line = lineOf(plane, across.first + i).subarray(down.first, down.first + down.count);
    const known = line.filter(Number.isFinite), mean = known.reduce((sum, value) => sum + value, 0) / known.length;
    const real = new Float64Array(length), imaginary = new Float64Array(length);
    line.forEach((value, j) => { real[j] = (value - mean || 0) * taper(j, down.count); });
    fft(real, imaginary);
    for (let f = 0; f < frequencies; f++) byFrequency[f] += real[f] ** 2 + imaginary[f] ** 2;
    transformed.push({real, imaginary, weight: taper(i, across.count)});
  }
  const values = new Float64Array(lines * frequencies);
  for (let f = 0; f < frequencies; f++) {
    const real = new Float64Array(lines), imaginary = new Float64Array(lines);
    transformed.forEach((line, i) => {
      real[i] = line.real[f] * line.weight;
      imaginary[i] = -line.imaginary[f] * line.weight;
    });
    fft(real, imaginary);
    for (let k = 0; k < lines; k++) values[(k + lines / 2) % lines * frequencies + f] = real[k] ** 2 + imaginary[k] ** 2;
  }
  return {byFrequency, fk: {lines, length: frequencies, values}};
}

/** The axis of a spectrum along `axis`. `first` and `step` are in cycles per sample, which an uneven axis keeps. */
function frequencyAxis(name, axis, count, first, step) {
  const physical = axis.step && axis.unit, spacing = physical ? Math.abs(axis.step) * (axis.seconds || 1) : 1;
  const unit = !physical ? "cycles/sample" : axis.seconds ? "Hz" : `cycles/${axis.unit}`;
  return {label: `${name} (${unit})`, count, first: first / spacing, step: step / spacing};
}

function decibels(values, peak) {
  return values.map(value => 10 * Math.log10(Math.max(value / (peak || 1), 1e-12)));
}

function largest(values) {
  return values.reduce((most, value) => value > most ? value : most, -Infinity);
}
