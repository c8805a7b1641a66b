"""What the learners of releases 0.1.0 and 0.2.0 knew is known after loading."""

import numpy as np
import pytest

from pymamodels import InputError, load_checkpoint, save_checkpoint
from pymamodels.storage.encoding import encode
from pymamodels.storage.files import read_versioned, write_document
from pymamodels.storage.saved import decode
from tests.storage.make_samples import SAMPLES, advance, build
from tests.storage.test_samples import resumed, unpacked

pytestmark = pytest.mark.slow

WITH_SLOPES = """
    heater.late-offset-free heater.late-single-layer heater.late-two-layer heater.meter-offset-free
    learned.cstr learned.van-de-vusse-constrained learned.williams-otto
    learned.williams-otto-transient vessel.discrete-offset-free vessel.steady-adaptation
""".split()  # noqa: SIM905
LATE_HEATER = SAMPLES / "0.2.0-final" / "checkpoints" / "heater.late-offset-free.json.gz"


def content_of(path):
    return read_versioned(path, "checkpoint", 2)[1]


def in_scales(controller, slopes):
    return slopes * controller.process.input_ranges / controller.model.scales.outputs[:, None]


@pytest.mark.parametrize("name", WITH_SLOPES)
def test_the_errors_and_their_slopes_are_the_stored_ones(name, tmp_path):
    controller = resumed(next(SAMPLES.glob(f"0.2.0-*/checkpoints/{name}.json.gz")), tmp_path)[1]
    saved = decode(content_of(tmp_path / "checkpoint.json")["parts"]["controller"])
    if "optimizer" in saved:
        controller, saved = controller.optimizer, saved["optimizer"]
    old = saved["modifiers"].values.get("learned") or saved["modifiers"]["last_advice"]
    new = controller.modifiers.learned().about(old["reference"])
    used = controller.model.outputs_that_matter()
    slopes, stored = (in_scales(controller, each)[used] for each in (new.slopes, old["slopes"]))
    assert np.abs(slopes - stored).max() < 0.15 * np.abs(stored).max()
    assert (
        np.abs((new.offsets - old["offsets"]) / controller.model.scales.outputs)[used].max() < 0.02
    )


def test_the_points_of_release_0_1_0_give_the_plants_slopes(tmp_path):
    sample = SAMPLES / "0.1.0-vessel" / "checkpoints" / "vessel.flow-offset-free.json.gz"
    controller = resumed(sample, tmp_path)[1]
    # The plant's gain is 0.2 above the model's, in the level and in half the feed's square.
    expected = [0.2, 0.2 * controller.inputs[0], 0.0]
    assert controller.modifiers.learned().slopes[:, 0] == pytest.approx(expected, abs=0.01)


def test_the_regression_of_release_0_1_0_is_read_as_release_0_2_0_read_it(tmp_path):
    name = "williams-otto-transient.transient-regression.json.gz"
    controller = resumed(SAMPLES / "0.1.0" / "checkpoints" / name, tmp_path)[1]
    learned = controller.modifiers.learned()
    slopes, errors = (
        in_scales(controller, each)[[1, 3]] for each in (learned.slopes, learned.errors)
    )
    stored = np.array([[0.069, 0.077], [0.273, 0.304]])
    assert learned.offsets[[1, 3]] == pytest.approx([-0.080, 0.039], abs=2e-3)
    assert (np.abs(slopes - [[-0.277, 0.248], [-0.449, 0.472]]) < stored / 2).all()
    assert errors == pytest.approx(stored, rel=0.4)


def test_a_change_since_the_last_settled_point_is_kept(tmp_path):
    """Only the observer knew of it. Without it, the plant would be led back over its limit."""
    content = content_of(path := unpacked(LATE_HEATER, tmp_path))
    estimate = content["parts"]["controller"]["keys"]["estimate"]["keys"]
    estimate["output_offsets"] = encode(decode(estimate["output_offsets"]) + 0.15)
    write_document(path, "checkpoint", content, 2)
    plant, controller = build("heater", "late-offset-free")
    load_checkpoint(path, controller, plant)
    warmer = advance(plant, controller, 1).frame["T"].iloc[0] + 0.15
    readings = []
    for _ in range(12):
        move = controller.step({"T": warmer} | plant.inputs)
        readings.append(warmer := plant.step(move.inputs)["T"] + 0.15)
    assert max(readings[-3:]) < 1.41


def test_a_migrated_run_resumes_exactly_from_its_next_checkpoint(tmp_path):
    first = resumed(LATE_HEATER, tmp_path)
    advance(*first, 3)
    save_checkpoint(tmp_path / "next.json", first[1], first[0])
    second = build("heater", "late-offset-free")
    load_checkpoint(tmp_path / "next.json", second[1], second[0])
    moves = [advance(*each, 10).frame["duty"] for each in (first, second)]
    np.testing.assert_allclose(*moves, rtol=0, atol=1e-6)


def test_a_refused_load_leaves_the_learner_fresh(tmp_path):
    controller = build("heater", "late-offset-free")[1]
    other_plant = build("heater", "meter-offset-free")[0]
    with pytest.raises(InputError, match="the plant has a different model"):
        load_checkpoint(unpacked(LATE_HEATER, tmp_path), controller, other_plant)
    assert controller.modifiers.learned() is None
    assert controller.modifiers.mismatch.unread == ["T"]
