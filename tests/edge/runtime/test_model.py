from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import celltide
from celltide import _native
from celltide.data.times import utc_offsets
from celltide.runtime.bundle import Bundle
from celltide.runtime.starter import STARTER
from celltide.runtime.window import filled, realigned
from making import COMPACT, ORIGIN, panel_of, resealed, saved, tampered, waves, with_fields


@pytest.mark.parametrize("isa", _native.isas())
@pytest.mark.parametrize("precision", ["fp32", "int8"])
@pytest.mark.parametrize("name", [*COMPACT, "auto", "slotmix", "moq"])
def test_a_forecast_is_the_same_bits_in_any_batch(bundle, monkeypatch, name, precision, isa):
    monkeypatch.setenv("CELLTIDE_ISA", isa)
    model, threaded = (celltide.load(bundle(name), "native", precision, threads=threads) for threads in (1, 2))
    history = waves(531, model.window)
    whole = model.predict(history, ORIGIN)
    for part in (slice(0, 1), slice(5, 7), slice(3, 40), slice(None, None, -7)):
        np.testing.assert_array_equal(model.predict(history[part], ORIGIN), whole[part])
    np.testing.assert_array_equal(threaded.predict(history, ORIGIN), whole)


def test_one_model_serves_many_threads(bundle):
    model = celltide.load(bundle("tdanet"))
    histories = [waves(20, model.window, seed) for seed in range(40)]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda history: model.predict(history, ORIGIN), histories))
    np.testing.assert_array_equal(found, [model.predict(history, ORIGIN) for history in histories])


@pytest.mark.parametrize("engine", ["native", "onnxruntime"])
def test_bad_arguments_are_named(bundle, engine):
    model = celltide.load(bundle("fmlp"), engine)
    assert (model.window, model.horizon, model.step) == (336, 2, np.timedelta64(1, "h"))
    assert model.predict(np.zeros((0, 336)), ORIGIN).shape == (0, 2)
    wrong = [{"history": own} for own in (waves(1, 9)[0], [["a"]], [[1], [1, 2]], np.zeros((1, 0)), None)]
    wrong += [
        {"origin": 5},
        {"origin": "soon"},
        {"horizon": 3},
        {"horizon": 0},
        {"horizon": 1.5},
        {"coverage": 1},
        {"coverage": "a"},
    ]
    for arguments in wrong:
        with pytest.raises(celltide.CelltideError, match=f"{next(iter(arguments))}|not a time"):
            model.forecast(**{"history": waves(2, 336), "origin": ORIGIN} | arguments)


def test_a_history_is_padded_or_cut_and_a_masked_value_is_a_gap(bundle):
    model, history = celltide.load(bundle("fmlp")), waves(2, 400)
    np.testing.assert_array_equal(model.predict(history, ORIGIN), model.predict(history[:, -336:].tolist(), ORIGIN))
    gappy = np.where(np.arange(400) < 300, np.nan, history)
    for same in (history[:, 300:], np.ma.masked_where(np.isnan(gappy), history)):
        np.testing.assert_array_equal(model.predict(same, ORIGIN), model.predict(gappy, ORIGIN))


def test_a_gap_holds_the_last_value_for_an_hour_and_then_follows_the_day_before():
    window = np.arange(96 * 3, dtype=np.float32)
    window[:96], window[200:207] = np.nan, np.nan
    found = filled(window[None], 900)[0]
    assert found[199:208].tolist() == [199, 199, 199, 199, 199, 108, 109, 110, 207]
    np.testing.assert_array_equal(found[:96], found[96:192])


@pytest.mark.parametrize("engine", ["native", "onnxruntime"])
@pytest.mark.parametrize("origin", ["2026-03-27T12:00", "2026-03-31T12:00", "2026-10-23T12:00", "2026-10-27T12:00"])
def test_the_rhythm_keeps_local_time_with_a_clock_change_ahead_or_behind(origin, engine):
    times = np.datetime64(origin, "s").astype(np.int64) + 3600 * np.arange(-671, 97)
    busy = np.where((times + utc_offsets("Europe/Rome", times)) // 3600 % 24 == 18, 100.0, 30.0)
    model = celltide.load(engine=engine, step="1h", timezone="Europe/Rome")
    np.testing.assert_allclose(model.predict(busy[None, :672], origin, horizon="4d")[0], busy[672:], rtol=0.15)


def test_a_zones_rules_travel_in_the_plan(cli, data, tmp_path):
    cli("train", data, "--model", "mlp", "--steps", 5, "--timezone", "Asia/Kolkata", "--out", tmp_path / "m.ckpt")
    cli("export", tmp_path / "m.ckpt", "--out", tmp_path / "m.ctide")
    assert np.int64(5 * 3600 + 1800).tobytes() in Bundle(tmp_path / "m.ctide").read("model.plan")


def test_the_band_the_flag_and_a_chance_are_read_from_the_same_quantiles():
    model, history = celltide.load(step="1h"), waves(20, 672)
    band = model.forecast(history, ORIGIN, horizon=30)
    levels = model.quantiles(history, ORIGIN, [0.1, 0.5, 0.9, 0.75], horizon=30)
    np.testing.assert_allclose(np.dstack([band.lower, band.forecast, band.upper]), levels[:, :, :3], rtol=1e-5)
    np.testing.assert_allclose(model.chance(history, ORIGIN, band.upper[:, 7], horizon=30)[:, 7], 0.1, atol=1e-3)
    np.testing.assert_array_equal(band.peak, levels[:, :, 3] >= np.quantile(history, 0.95, axis=1, keepdims=True))
    assert band.peak.any()
    np.testing.assert_array_equal(model.predict(history, ORIGIN, horizon=2), band.forecast[:, :2])


def test_an_engine_that_cannot_run_is_an_error(bundle, monkeypatch):
    with pytest.raises(celltide.CelltideError, match="not in fp16"):
        celltide.load(bundle("gtcn"), "native", "fp16")
    assert celltide.load(bundle("fmlp"), "onnxruntime").precision == "fp32"
    monkeypatch.setenv("CELLTIDE_ISA", "sparc")
    with pytest.raises(celltide.CelltideError, match="sparc"):
        celltide.load(bundle("fmlp"))


@pytest.mark.parametrize(("origin", "skipped"), [("2026-04-02T12:00", 1), ("2026-10-29T12:00", 0)])
def test_yesterday_stays_the_same_local_time(origin, skipped):
    times = np.datetime64(origin, "s").astype(np.int64) + 3600 * np.arange(-335, 1)
    local_hour = ((times + utc_offsets("Europe/Rome", times)) // 3600 % 24).astype(np.float32)
    moved = realigned(local_hour[None], int(times[-1]), 3600, "Europe/Rome")[0]
    assert np.nanmax(np.abs(moved[24:] - moved[:-24])) == 0
    assert np.isnan(moved[1:]).sum() == skipped


def test_bands_widen_with_coverage(bundle):
    model, history = celltide.load(bundle("slotmix")), waves(30, 336)
    narrow, wide = (model.forecast(history, ORIGIN, coverage=coverage) for coverage in (0.5, 0.95))
    assert (np.diff([wide.lower, narrow.lower, narrow.forecast, narrow.upper, wide.upper], axis=0) >= 0).all()
    assert (wide.upper > narrow.upper).all()


def test_expert_weights_add_up_to_one(bundle):
    weights = celltide.load(bundle("moq")).expert_weights(waves(5, 336), ORIGIN)
    assert weights.shape == (5, 2, 4)
    np.testing.assert_allclose(weights.sum(axis=2), 1, atol=1e-5)


def flipped(plan):
    return plan[:-2000] + bytes(byte ^ 0x55 for byte in plan[-2000:])


DAMAGE = {
    "cut or damaged": lambda path: path.read_bytes()[:5000],
    "model.plan was altered": lambda path: tampered(path, "model.plan", flipped),
    "manifest.json was altered": lambda path: tampered(path, "manifest.json", with_fields(step=900)),
    "newer format version 99": lambda path: tampered(path, "manifest.json", with_fields(format_version=99)),
    "MiB in all": lambda path: tampered(path, "model.onnx", lambda _: bytes(257 << 20)),
    "expected outputs": lambda path: resealed(path, {"model.int8.plan": flipped(Bundle(path).read("model.int8.plan"))}),
    "plan": lambda path: resealed(path, {"model.int8.plan": b"CTPL" + bytes(200)}),
}


@pytest.mark.parametrize("named", DAMAGE)
def test_a_damaged_bundle_is_refused(bundle, tmp_path, named):
    with pytest.raises(celltide.CelltideError, match=named):
        celltide.load(saved(tmp_path / "bad.ctide", DAMAGE[named](bundle("fmlp"))))


def test_no_changed_byte_of_a_bundle_changes_a_forecast(bundle, tmp_path):
    good, rng, history = bundle("dlinear").read_bytes(), np.random.default_rng(0), waves(2, 336)
    expected, refused = celltide.load(bundle("dlinear")).predict(history, ORIGIN), 0
    for at in np.r_[rng.integers(len(good), size=100), len(good) - np.arange(1, 700)]:
        try:
            model = celltide.load(saved(tmp_path / "bad.ctide", good[:at] + bytes([good[at] ^ 0xFF]) + good[at + 1 :]))
        except celltide.CelltideError:
            refused += 1
        else:
            np.testing.assert_array_equal(model.predict(history, ORIGIN), expected)
    assert refused > 100


@pytest.mark.parametrize("noise", [0, 0.001, 0.05])
def test_the_starter_follows_sharp_bursts_at_the_same_times_each_day(noise):
    usual = np.where(np.isin(np.arange(15 * 96) % 96, [30, 49, 93]), 200, 60)
    past = usual[:-96] * np.random.default_rng(0).lognormal(0, noise, (1, 14 * 96))
    found = celltide.load(step="15min").predict(past, ORIGIN, horizon="1d")[0]
    np.testing.assert_allclose(found, usual[-96:], rtol=0.02 + 2 * noise)


def test_the_starters_file_takes_the_step_of_the_data(cli, tmp_path):
    data = saved(tmp_path / "t.csv", panel_of(waves(2, 300), period=900))
    assert cli("forecast", data, "--bundle", STARTER).out == cli("forecast", data).out
