import numpy as np
import pytest
from dolfinx import fem

import rrff_fenicsx as rf
from rrff_fenicsx.explorer.controls import Controls


def test_sliders_span_the_training_numbers(solid, solid_rows):
    modulus, load, material = Controls(solid, None).items
    for control, seen in zip((modulus, load), zip(*solid_rows, strict=True), strict=False):
        assert (control.low, control.high) == pytest.approx((min(seen), max(seen)), rel=1e-9)
    assert (modulus.name, modulus.logarithmic, load.logarithmic) == ("modulus", True, False)
    assert sorted(material.labels) == ["<b>{{ 6 * 7 }}", "oak"]


def test_a_number_that_never_varied_stays_at_its_value():
    rows = np.c_[np.linspace(0, 1, 10), np.full(10, 7.5)]
    moving, fixed = Controls(rf.Surrogate(2, 1).fit(rows, rows[:, :1]), None).items
    assert (moving.name, moving.low, moving.high) == ("input[0]", pytest.approx(0), 1)
    assert (fixed.low, fixed.start, fixed.high) == (7.5, 7.5, 7.5)


def test_modes_stay_in_the_family_of_the_training_fields(field_model, field_data, square):
    controls = Controls(field_model, None)
    first, second, *_, gain = controls.items
    gains = [sample["gain"][0] for sample in field_data.inputs]
    assert (first.name, second.name, gain.name) == ("k, mode 1", "k, mode 2", "gain")
    assert (gain.low, gain.high) == pytest.approx((min(gains), max(gains)))

    x, means = square.tabulate_dof_coordinates()[:, 0], []
    for amount in first.low, first.high:
        values = [amount, *(control.start for control in controls.items[1:])]
        logarithm = np.log(controls.input(values)["k"].x.array.real)
        assert np.polyval(np.polyfit(x, logarithm, 1), x) == pytest.approx(logarithm, abs=0.02)
        means.append(logarithm.mean())
    seen = [np.log(sample["k"].x.array.real).mean() for sample in field_data.inputs]
    assert sorted(means) == pytest.approx([min(seen), max(seen)], abs=0.1)


def test_a_history_as_an_input_follows_its_modes():
    times, gains = np.linspace(0, 1, 6), np.linspace(1, 3, 12)
    model = rf.Surrogate(1, 1, times=times).fit([g * times for g in gains], gains[:, None])
    controls = Controls(model, None)
    ends = [controls.input([end]) for end in (controls.items[0].low, controls.items[0].high)]
    assert np.sort(np.hstack(ends)) == pytest.approx(np.outer(times, [1, 3]), abs=1e-6)


def test_a_shape_mode_spans_the_training_shapes(shape_model):
    controls = Controls(shape_model, None)
    (mode,) = controls.items
    widths = [controls.positions([end])[:, 0].max() for end in (mode.low, mode.high)]
    assert sorted(widths) == pytest.approx([1, 2])


def test_a_field_without_effect_keeps_its_sliders(square):
    rng, fields = np.random.default_rng(0), [fem.Function(square) for _ in range(80)]
    for u in fields:
        u.x.array[:] = rng.normal(size=30)
    outputs = [[9 + u.x.array.real.sum()] for u in fields[:40]]
    model = rf.Surrogate({"k": square, "idle": square}, 1, rf.AutoRRFF(metric_rounds=0))
    model.fit({"k": fields[:40], "idle": fields[40:]}, outputs)
    assert Controls(model, None).items[-1].name == "idle, mode 4"


def test_a_dataset_gives_the_fields_and_leaves_the_numbers(field_model, field_data):
    controls = Controls(field_model, field_data)
    assert [control.name for control in controls.items] == ["sample", "gain"]
    chosen = controls.input([7, 0.25])
    assert chosen["gain"] == [0.25]
    assert np.array_equal(chosen["k"].x.array, field_data.inputs[7]["k"].x.array)


@pytest.mark.parametrize("values", [[40, 0], [0.5, 0], [0, "1"], [0, float("nan")], [0]])
def test_bad_values_are_refused(field_model, field_data, values):
    with pytest.raises(rf.InputError):
        Controls(field_model, field_data).checked(values)


def test_a_dataset_of_no_use_is_refused(solid, field_model, field_data):
    with pytest.raises(rf.InputError, match="all numbers"):
        Controls(solid, field_data)
    with pytest.raises(rf.InputError, match="no samples"):
        Controls(field_model, field_data[:0])
