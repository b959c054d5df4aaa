"""Small SEG-Y and Seismic Unix files as they come from the field. Each case writes its input into a folder.

Where noise is to be measured, NAME.truth.npy holds the clean traces in file order. Byte positions count from 1.
"""

import struct

import numpy as np

CASES = []
LINE = np.arange(96)


def case(function):
    CASES.append(function)
    return function


def write(path, data, words=None, *, binary=None, dt=4000, code=5, stored=">f4", revision=1, extra=None, tail=b""):
    """`words` maps a byte, or (byte, NumPy type), to values; `binary` maps (byte, struct type) to one value."""
    su = path.suffix == ".su"
    count, samples = data.shape
    fields = {1: np.arange(count) + 1, (29, "i2"): 1, (115, "u2"): samples % 2**16, (117, "u2"): dt, **(words or {})}
    headers = np.zeros((count, 240), np.uint8)
    for key, values in fields.items():
        byte, kind = key if isinstance(key, tuple) else (key, "i4")
        column = np.broadcast_to(values, count).astype(("<" if su else ">") + kind)
        headers[:, byte - 1 : byte - 1 + column.itemsize] = column[:, None].view(np.uint8)
    head = bytearray("C 1 SYNTHETIC".ljust(3200).encode("cp037") + bytes(400))
    usual = {(3217, "H"): dt, (3221, "H"): samples % 2**16, (3225, "h"): code, (3501, "B"): revision}
    for (byte, kind), value in {**usual, (3503, "h"): int(revision > 0), **(binary or {})}.items():
        struct.pack_into(">" + kind, head, byte - 1, value)
    parts = [headers] if extra is None else [headers, np.tile(np.frombuffer(extra, np.uint8), (count, 1))]
    rows = np.hstack([*parts, np.ascontiguousarray(data.astype(stored)).view(np.uint8)])
    path.write_bytes((b"" if su else bytes(head)) + rows.tobytes() + tail)


def ricker(time, peak=25):
    square = (np.pi * peak * time) ** 2
    return (1 - 2 * square) * np.exp(-square)


def section(position, samples=250):
    time, x = np.arange(samples) * 0.004, np.asarray(position, float)[:, None]
    events = [(1, 0.2, 5e-4), (-0.8, 0.4, -3e-4), (0.7, 0.6, 1e-3), (0.9, 0.8, 0)]
    return sum(size * ricker(time - start - dip * x) for size, start, dip in events)


def gather(offset, samples=250):
    time, x = np.arange(samples) * 0.004, np.asarray(offset, float)[:, None]
    events = [(1, 0.2, 1900), (-0.8, 0.4, 2200), (0.7, 0.6, 2600), (0.9, 0.8, 3000)]
    return sum(size * ricker(time - np.hypot(start, x / speed)) for size, start, speed in events)


def noisy(clean, path=None, sigma=0.2):
    if path:
        np.save(path.with_suffix(".truth.npy"), clean.astype("f4"))
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)


def grid(*lengths):
    return [index.ravel() for index in np.indices(lengths)]


@case
def trace_weights(folder):
    """16-bit samples, each trace with its own power of two at byte 169 (amplitude = sample * 2**-N)."""
    path = folder / "trace_weights.sgy"
    power = np.random.default_rng(1).integers(8, 14, LINE.size)
    data = np.rint(noisy(section(LINE), path) * 2.0 ** power[:, None])
    write(path, data, {(169, "i2"): power}, code=3, stored=">i2")


@case
def auxiliary_traces(folder):
    """Four shots of 48 channels, each led by a sweep (byte 29 = 6) and a time break (4), 100 times as strong."""
    path = folder / "auxiliary_traces.sgy"
    shot, slot = grid(4, 50)
    time = np.arange(250) * 0.004
    data = noisy(gather((slot - 1) * 15.0), path)
    data[slot == 0] = 100 * np.sin(2 * np.pi * (8 + 30 * time) * time)
    data[slot == 1] = 100 * (np.arange(250) == 5)
    kind = np.select([slot == 0, slot == 1], [6, 4], 1)
    write(path, data, {9: shot + 1, 13: slot + 1, (29, "i2"): kind}, binary={(3213, "h"): 48, (3215, "h"): 2})


@case
def delay_changes(folder):
    """The delay (byte 109) is 0 ms in the first 48 traces and 200 ms in the rest."""
    delay = np.where(LINE < 48, 0, 200)
    data = np.array([trace[start // 4 :][:250] for trace, start in zip(section(LINE, 300), delay, strict=True)])
    write(folder / "delay_changes.sgy", noisy(data), {(109, "i2"): delay})


@case
def time_scalar(folder):
    """Byte 215 is -10, so the delay is 100 ms, the static (103) 12.5 ms and the mute's end (113) 80 ms."""
    words = {(103, "i2"): 125, (109, "i2"): 1000, (113, "i2"): 800, (215, "i2"): -10}
    write(folder / "time_scalar.sgy", noisy(section(LINE)), words)


@case
def ieee_marked_ibm(folder):
    """IEEE floats in a revision 0 file whose format code is 1."""
    write(folder / "ieee_marked_ibm.sgy", 1000 * noisy(section(LINE)), code=1, revision=0)


@case
def mixed_line_steps(folder):
    """24 whole inlines, numbered in steps of 3 and then of 4."""
    path = folder / "mixed_line_steps.sgy"
    line, cross = grid(24, 32)
    numbers = 1000 + np.r_[0:36:3, 36:84:4]
    write(path, noisy(section(cross + line / 2), path), {189: numbers[line], 193: cross + 1})


@case
def key_named_channel(folder):
    """Ten shots of 48 channels."""
    path = folder / "key_named_channel.sgy"
    shot, channel = grid(10, 48)
    write(path, noisy(gather(15.0 * (channel + 1)), path), {9: shot + 1, 13: channel + 1})


@case
def split_spread_gap(folder):
    """Six split-spread shots with unsigned offsets at byte 37. Shot 3 lacks channel 5, whose offset is 410."""
    shot, channel = grid(6, 50)
    offset = np.abs(20 * channel - 490)
    kept = (shot != 2) | (channel != 4)
    words = {9: shot[kept] + 1, 13: channel[kept] + 1, 37: offset[kept]}
    write(folder / "split_spread_gap.sgy", gather(offset[kept]), words)


@case
def line_with_missing_cdps(folder):
    """One inline that lacks 6 of its 96 crosslines; bytes 21 and 193 both show the gaps."""
    kept = np.delete(LINE, [20, 21, 22, 50, 70, 71])
    write(folder / "line_with_missing_cdps.sgy", section(kept), {21: kept + 1, 189: 5, 193: kept + 1})


@case
def dogleg_line(folder):
    """A 2D line cut from a cube: four steps across the inlines, and then along one."""
    path = folder / "dogleg_line.sgy"
    write(path, noisy(section(LINE), path), {189: 100 + np.minimum(LINE, 4), 193: 200 + np.maximum(LINE - 4, 0)})


@case
def amplitude_decay(folder):
    """Signal and noise both fall by 40 dB down the trace, as before gain recovery."""
    path = folder / "amplitude_decay.sgy"
    gain = 10 ** (-2 * np.arange(750) / 750)
    clean = np.tile(section(LINE), 3)
    noisy(clean * gain, path)
    write(path, noisy(clean) * gain)


@case
def noisy_shots(folder):
    """Twelve shots of 48 channels; every fourth has six times the noise of the others."""
    path = folder / "noisy_shots.sgy"
    shot, channel = grid(12, 48)
    sigma = np.where(shot % 4 == 3, 0.6, 0.1)[:, None]
    write(path, noisy(gather(15.0 * (channel + 1)), path, sigma), {9: shot + 1, 13: channel + 1})


@case
def depth_in_metres(folder):
    """Revision 2 depth data with 5 as the interval, which that revision defines as metres."""
    write(folder / "depth_in_metres.sgy", noisy(section(LINE)), dt=5, revision=2, binary={(3255, "h"): 1})


@case
def su_float_axes(folder):
    """Seismic Unix depth data: dt is 0, and the floats d1, f1, d2, f2 (bytes 181 to 196) are 5, 100, 12.5, 1000."""
    words = {(181, "f4"): 5, (185, "f4"): 100, (189, "f4"): 12.5, (193, "f4"): 1000}
    write(folder / "su_float_axes.su", noisy(section(LINE)), words, dt=0, stored="<f4")


@case
def su_mixed_byte_order(folder):
    """Little-endian headers with big-endian samples."""
    write(folder / "su_mixed_byte_order.su", noisy(section(LINE)), stored=">f4")


@case
def interval_varies(folder):
    """The fixed-length flag is off, and byte 117 says 4 ms in the first 48 traces and 2 ms in the rest."""
    words = {(117, "u2"): np.where(LINE < 48, 4000, 2000)}
    write(folder / "interval_varies.sgy", noisy(section(LINE)), words, binary={(3503, "h"): 0})


@case
def revision_0_word_215(folder):
    """Revision 0, where byte 215 is unassigned, with -100 there and a delay of 400 ms."""
    write(folder / "revision_0_word_215.sgy", noisy(section(LINE)), {(109, "i2"): 400, (215, "i2"): -100}, revision=0)


def extension(samples):
    block = bytearray(240)
    struct.pack_into(">I", block, 136, samples)
    block[232:] = b"SEG00001"
    return bytes(block)


@case
def extension_sample_count(folder):
    """Revision 2, with the sample count also at byte 137 of trace header extension 1, which overrides the others."""
    data = noisy(section(LINE))
    write(folder / "extension_sample_count.sgy", data, revision=2, binary={(3507, "i"): 1}, extra=extension(250))


@case
def stale_sample_count(folder):
    """104 traces of 750 samples under a binary header that still says 1500. The size also fits 54 such traces."""
    write(folder / "stale_sample_count.sgy", noisy(section(np.arange(104), 750)), binary={(3221, "H"): 1500})


@case
def irregular_offsets(folder):
    """24 CDP gathers of 18 to 29 traces with unbinned offsets."""
    path, random = folder / "irregular_offsets.sgy", np.random.default_rng(2)
    folds = random.integers(18, 30, 24)
    cdp = np.repeat(np.arange(24), folds)
    offset = np.concatenate([np.sort(random.choice(np.arange(50, 800), fold, replace=False)) for fold in folds])
    write(path, noisy(gather(offset), path), {21: cdp + 1, 37: offset, 189: 10 + cdp // 6, 193: 1 + cdp % 6})


@case
def wrapped_sample_count(folder):
    """Three traces of 70,000 samples in revision 1, so that the 16-bit counts have wrapped to 4,464."""
    write(folder / "wrapped_sample_count.sgy", noisy(np.zeros((3, 70_000))), dt=1000)


@case
def count_only_in_extension(folder):
    """Revision 2, 40,000 samples: the 16-bit counts say 32,767, and only extension 1 has the true one."""
    data, binary = noisy(np.zeros((4, 40_000))), {(3221, "H"): 32767, (3507, "i"): 1}
    path = folder / "count_only_in_extension.sgy"
    write(path, data, {(115, "u2"): 32767}, dt=1000, revision=2, binary=binary, extra=extension(40_000))


@case
def junk_in_binary_header(folder):
    """Two sound files with stray values: revision 0 with 1 at byte 3505; a revision byte of 2 with junk in its words."""
    data = noisy(section(LINE))
    write(folder / "junk_revision_0.sgy", data, revision=0, binary={(3505, "h"): 1})
    write(folder / "junk_revision_2.sgy", data, revision=2, binary={(3269, "i"): 123456, (3507, "i"): 77})


@case
def late_window(folder):
    """A record of 540 s at 20 ms."""
    write(folder / "late_window.sgy", noisy(np.zeros((4, 27_000))), dt=20_000)


@case
def fractional_interval(folder):
    """Revision 2 at 48 kHz, with the interval as a double at byte 3273."""
    write(folder / "fractional_interval.sgy", noisy(section(LINE)), dt=0, revision=2, binary={(3273, "d"): 20.8333})
