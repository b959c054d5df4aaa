"""Traces are cut from a whole file, and `inpaint` must give its headers back, in its order."""

from pathlib import Path

import numpy as np
import pytest
import segyio

import qwpipe
from qwpipe.steps.inpaint.inserting import with_traces_of
from tests.helpers import snr
from tests.io import segy_files
from tests.io.segy_files import gather, grid, section, write

pytestmark = pytest.mark.filterwarnings("ignore:.*is read as plain traces")
SAMPLES = 64
CDP = np.arange(48)
GONE = [10, 11, 12, 25, 35, 36]


def cut(words, gone=(), name="a.sgy", data=None):
    count = max(np.size(values) for values in words.values())
    data = section(np.arange(count) % 24, SAMPLES) + 0.01 if data is None else data
    kept = np.delete(np.arange(count), gone)
    write(Path(name), data[kept], {key: np.broadcast_to(values, count)[kept] for key, values in words.items()})
    return name


def filled(name, read=None, **options):
    out = "out" + (Path(name).suffix if name.endswith(".su") else ".sgy")
    qwpipe.write(qwpipe.inpaint(qwpipe.read(name, **(read or {})), iterations=2, **options), out, overwrite=True)
    if out.endswith(".su"):
        return segyio.su.open(out, ignore_geometry=True, endian="little")
    return segyio.open(out, ignore_geometry=True)


def assert_restored(words, gone, read=None, name="a.sgy", slack=0):
    with filled(cut(words, gone, name), read) as file:
        assert file.tracecount == max(np.size(values) for values in words.values())
        for key, values in words.items():
            found = file.attributes(key[0] if isinstance(key, tuple) else key)[:]
            assert np.abs(found - values).max() <= (slack if key in (73, 81, 85, 181, 185) else 0), key
        assert set(file.attributes(29)[:]) <= {1, *np.ravel(words.get((29, "i2"), 1))}
        assert np.isfinite(file.trace.raw[:]).all() and file.trace.raw[:].any(axis=1).all()


def count_after(words, gone=(), **options):
    return qwpipe.inpaint(qwpipe.read(cut(words, gone)), **options).shape[0]


def shots(offsets, count=5, channels=None, roll=50):
    shot, n = grid(count, len(offsets))
    offset, source = np.asarray(offsets)[n], 5000 + roll * shot
    channel = n + 1 if channels is None else np.asarray(channels)[n]
    return {9: shot + 101, 13: channel, 37: offset, 73: source, 81: source + offset, (71, "i2"): 1}


SPLIT = 20 * np.arange(24) - 230
WITH_SOURCE_GAP = np.r_[-320:-99:20, 100:321:20]


@pytest.mark.parametrize("keys", [None, {"shot": 9, "receiver": 13}])
def test_a_missing_channel_gets_the_offset_that_it_has_in_other_shots(keys):
    segy_files.split_spread_gap(Path())
    qwpipe.write(qwpipe.inpaint(qwpipe.read("split_spread_gap.sgy", keys=keys)), "out.sgy")
    shot, channel = grid(6, 50)
    with segyio.open("out.sgy", ignore_geometry=True) as file:
        for byte, values in {9: shot + 1, 13: channel + 1, 37: np.abs(20 * channel - 490)}.items():
            assert np.array_equal(file.attributes(byte)[:], values)
        assert snr(file.trace[104], gather([410])[0]) > 15


@pytest.mark.parametrize("keys", [None, {"cdp": 21}, {"crossline": 21}])
def test_the_missing_cdps_of_a_line_are_filled(keys):
    segy_files.line_with_missing_cdps(Path())
    line = qwpipe.read("line_with_missing_cdps.sgy", keys=keys)
    qwpipe.write(qwpipe.inpaint(line), "out.sgy")
    with segyio.open("out.sgy") as file:
        assert np.array_equal(file.xlines, np.arange(1, 97)) and np.array_equal(file.attributes(21)[:], file.xlines)
        assert snr(file.trace.raw[:], section(np.arange(96))) > 30


@pytest.mark.parametrize("keys", [None, {"cdp": 21}, {"crossline": 21}])
@pytest.mark.parametrize("numbers", [100 + 2 * CDP, 500 - CDP], ids=["by 2", "descending"])
def test_new_traces_follow_a_crooked_line(numbers, keys):
    x, y = np.rint(40_000 + 5000 * np.sin(CDP / 20)), np.rint(90_000 + 5000 * np.cos(CDP / 20))
    words = {21: numbers, 181: x, 185: y, (71, "i2"): -10, 41: 300 + 2 * CDP, 233: 7 * CDP}
    assert_restored(words, GONE, {"keys": keys}, slack=26)  # the sag of a chord of four steps


SPREADS = {
    "signed": shots(SPLIT),
    "unsigned": shots(SPLIT) | {37: np.abs(shots(SPLIT)[37])},
    "source gap": shots(WITH_SOURCE_GAP),
    "skipped numbers": shots(WITH_SOURCE_GAP, channels=np.r_[1:13, 22:34]),
    "irregular": shots(np.cumsum(np.random.default_rng(0).integers(10, 60, 24))),
    "descending": shots(SPLIT[::-1], channels=np.arange(24, 0, -1)),
}


@pytest.mark.parametrize("name", SPREADS)
def test_channels_come_back_at_the_ends_and_beside_the_source(name):
    assert_restored(SPREADS[name], [0, 5, 6, 24 + 11, 48 + 12, 48 + 13, 72 + 23, 96 + 20])


@pytest.mark.parametrize("keys", [None, {"shot": 9, "receiver": 13}])
def test_a_rolling_spread_that_numbers_stations(keys):
    words = shots(SPLIT, roll=40)
    words[13] = words[13] + 2 * (words[9] - 101)
    with filled(cut(words, [30, 59]), {"keys": keys}) as file:
        assert all(np.array_equal(file.attributes(byte)[:], words[byte]) for byte in (9, 13, 37, 73, 81))


def test_a_channel_that_every_shot_lacks_is_missing_if_the_offsets_leave_room():
    assert_restored(shots(SPLIT), 4 + 24 * np.arange(5))


@pytest.mark.parametrize("gone", [[10], [11], [12], [3, 4]])
def test_one_shot_with_unsigned_offsets(gone):
    assert_restored({9: 1, 13: 1 + np.arange(24), 37: np.abs(SPLIT)}, gone)


def test_regular_offsets_of_cdp_gathers_in_seismic_unix():
    cdp, n = grid(6, 20)
    words = {21: cdp + 1, 37: 100 + 100 * n + 25 * (cdp % 4), 9: 50 + n + cdp // 4}
    assert_restored(words, [3, 27, 28, 110], name="a.su")


def test_in_a_file_sorted_by_offset_a_new_trace_keeps_that_order():
    n, cdp = grid(16, 6)
    assert_restored({21: cdp + 1, 37: 100 + 50 * n}, [14, 15, 30, 59], {"gathers": "cdp"})


def test_shuffled_channels_are_filled_among_their_neighbours():
    order = np.concatenate([24 * shot + np.random.default_rng(shot).permutation(24) for shot in range(5)])
    words = {key: np.broadcast_to(values, 120)[order] for key, values in shots(SPLIT).items()}
    gone = np.flatnonzero(order == 30)
    result = qwpipe.inpaint(qwpipe.read(cut(words, gone, data=gather(words[37], 128))))
    second = result.isel(trace=slice(24, 48)).sortby("gather_rank")
    assert np.array_equal(second.offset, SPLIT) and snr(second.values[6], gather(SPLIT, 128)[6]) > 15


def test_an_auxiliary_trace_is_no_gap():
    words = shots(SPLIT) | {(29, "i2"): np.where(np.arange(120) == 30, 4, 1)}
    assert_restored(words, [60])


def irregular_cdps():
    random = np.random.default_rng(1)
    offsets = [np.sort(random.choice(np.arange(50, 1500, 10), 24, replace=False)) for _ in range(5)]
    return {21: grid(5, 24)[0] + 1, 37: np.concatenate(offsets)}


def rolling_on():
    words = shots(SPLIT, count=12)
    kept = words[13] > 104 - words[9]
    return {key: np.broadcast_to(values, kept.size)[kept] for key, values in words.items()}


def through_a_fixed_spread():
    shot, station = grid(6, 40)
    offset = 20 * (station - 15 - 2 * shot)
    kept = np.abs(offset) > 50
    return {9: shot[kept] + 1, 13: station[kept] + 1, 37: offset[kept]}


COMPLETE = {
    "source gap": shots(WITH_SOURCE_GAP),
    "source gap with numbers": shots(WITH_SOURCE_GAP, channels=np.r_[1:13, 22:34]),
    "source gap in a fixed spread": through_a_fixed_spread(),
    "second cable": shots(50 + 20 * np.arange(24), channels=np.r_[1:13, 21:33]),
    "rolling on": rolling_on(),
    "irregular offsets": irregular_cdps(),
    "widening offsets": {21: grid(5, 12)[0] + 1, 37: np.tile(np.r_[25:200:25, 200:450:50], 5)},
    "two lines": {21: np.r_[1:25, 1:25]},
    "huge step": {21: np.r_[1:25, 1001:1025]},
    "two inlines": {21: np.r_[1:25, 31:55], 189: np.repeat([1, 2], 24), 193: CDP + 1},
    "renumbered": {21: np.r_[1:25, 31:55], 181: 1000 + 25 * CDP},
    "far apart": {21: np.r_[1:25, 31:55], 181: 1000 + 25 * CDP, 185: np.repeat([0, 9000], 24)},
    "oblique line": {189: 10 + CDP, 193: 10 + 3 * CDP // 2},
}


@pytest.mark.parametrize("name", COMPLETE)
def test_what_is_no_gap_is_not_filled(name, caplog):
    words = COMPLETE[name]
    assert count_after(words) == max(np.size(values) for values in words.values())
    assert "inpaint: inserted" not in caplog.text


def test_insertions_and_jumps_are_told_and_can_be_overruled(caplog):
    words = {21: np.r_[1:25, 65:89]}
    assert count_after(words, [5, 6]) == 48
    assert "inserted 2 traces that byte 21 (CDP)" in caplog.text and "jumps from 24 to 65" in caplog.text
    assert count_after(words, [5, 6], max_insert=0) == 46
    assert count_after(words, [5, 6], max_insert=40) == 88


def test_a_store_a_step_and_indexing_before_it_change_nothing():
    shot = qwpipe.read(cut(shots(SPLIT, count=2), [5]))
    expected = qwpipe.inpaint(shot, iterations=2).compute()
    qwpipe.write(shot, "a.zarr")
    for other in (qwpipe.read("a.zarr"), shot.isel(trace=np.arange(47)).chunk(trace=20)):
        result = qwpipe.inpaint(other, iterations=2).compute()
        assert np.array_equal(result, expected) and result.coords.equals(expected.coords)
    assert np.array_equal(qwpipe.inpaint(shot.transpose(), iterations=2).T, expected)
    cleaned = qwpipe.inpaint(shot, max_insert=0)
    qwpipe.write(qwpipe.inpaint(cleaned, iterations=2), "b.zarr")
    assert np.array_equal(qwpipe.read("b.zarr"), qwpipe.inpaint(cleaned.compute(), iterations=2))


def test_a_mask_is_that_of_the_input():
    data = section(CDP, SAMPLES)
    data[30] = 50
    line = qwpipe.read(cut({21: CDP + 1}, [10], data=data))
    assert snr(qwpipe.inpaint(line, mask=np.arange(47) == 29).values, section(CDP, SAMPLES)) > 25


def test_a_dead_trace_is_filled_from_its_own_gather():
    data = gather(np.tile(SPLIT, 5), SAMPLES) * np.repeat([1, 1000, 0, 1, 1], 24)[:, None]
    clean, data[23] = data[23].copy(), 0
    result = qwpipe.inpaint(qwpipe.read(cut(shots(SPLIT), data=data))).values
    assert snr(result[23], clean) > 5 and not result[48:72].any()


@pytest.mark.parametrize("tile", [None, 32])
def test_a_mute_stays_a_mute(tile):
    trace, time = np.indices((48, 128))
    muted = (time < 10 + 2 * trace) & (trace < 40) | (time > 125 - trace // 46) | ((time > 90) & (time < 110))
    data = np.where(muted, 0, 2 + np.sin(0.4 * time - 0.2 * trace))
    result = qwpipe.inpaint(qwpipe.read(cut({21: CDP + 1}, GONE, data=data)), tile=tile, iterations=4)
    assert np.array_equal(result.values == 0, muted)


def test_the_input_can_be_set_beside_the_result():
    line = qwpipe.read(cut({21: CDP + 1}, GONE))
    before = with_traces_of(line, qwpipe.inpaint(line, max_insert=2)).values
    assert before.shape[0] == 45 and np.flatnonzero(np.isnan(before[:, 0])).tolist() == [22, 32, 33]


def test_padding_traces_stay_where_they_were():
    padded = np.insert(CDP + 101, [20, 48], 0)
    data = section(padded, SAMPLES) * (padded > 0)[:, None]
    name = cut({21: padded, (29, "i2"): np.where(padded, 1, 2)}, [5, 30], data=data)
    for key in ("cdp", "crossline"):
        with filled(name, {"keys": {key: 21}}) as file:
            assert np.array_equal(file.attributes(21)[:], padded)
