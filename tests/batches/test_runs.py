import inspect
import re
from pathlib import Path

import pytest

import micmap
from micmap import InputError
from micmap.batches.runs import OPTIONS, read_runs
from micmap.simulation.settings import Settings

EXAMPLES = Path(__file__).parents[2] / "examples"


def runs(*entries, **defaults):
    document = Settings.load({"defaults": defaults, "run": list(entries)}, "runs")
    return read_runs(document, Path("out"))


def test_every_option_of_calibrate_can_be_given():
    _, *options = inspect.signature(micmap.calibrate).parameters
    assert set(OPTIONS) == set(options) - {"progress"}


def test_a_run_overrides_the_defaults_and_their_alternatives():
    first, second = runs(
        {"name": "a"},
        {"name": "b", "scene": {}, "speed_of_sound": 340, "planar": False},
        input="x.csv",
        temperature=20,
        planar=True,
    )
    assert first.options == {"temperature": 20, "planar": True}
    assert second.options == {"speed_of_sound": 340, "planar": False}
    assert (first.inputs, second.inputs) == ([Path("x.csv").absolute()], [])


def test_sweeps_make_every_combination_and_reach_the_scene():
    sweep = {"seed": [1, 2], "scene": {"room": {"rt60": [0.2, 0.5]}}, "scene.devices.count": [6]}
    made = runs({"name": "a", "scene": {"room": {"size": [9, 9, 3]}}, "sweep": sweep})
    assert made[1].name == "a_seed=1_room.rt60=0.5_devices.count=6"
    scenes = [run.read_scene() for run in made]
    pairs = [(scene.seed, scene.room.requested_rt60) for scene in scenes]
    assert pairs == [(1, 0.2), (1, 0.5), (2, 0.2), (2, 0.5)]
    assert {(len(scene.mics), scene.room.size[0]) for scene in scenes} == {(6, 9)}


def test_a_default_sweep_applies_where_it_can():
    made = runs(
        {"name": "real", "input": "x.csv"},
        {"name": "made", "scene": {}, "seed": 5},
        sweep={"seed": [1, 2], "scene.room.rt60": [0.3]},
    )
    assert [run.name for run in made] == ["real_seed=1", "real_seed=2", "made_room.rt60=0.3"]


def test_swept_paths_and_lists_are_numbered_in_names():
    made = runs({"name": "a", "sweep": {"input": ["../../x.csv", ["p.wav", "q.wav"]]}})
    assert [run.folder for run in made] == [Path(f"out/a_input=#{k}").absolute() for k in (1, 2)]


def test_paths_are_relative_to_the_file():
    made = read_runs(Settings.load(EXAMPLES / "runs.toml", "runs"), Path("out"))
    assert made[0].inputs[0].resolve() == (EXAMPLES.parent / "recordings" / "office").resolve()
    assert [len(run.read_scene().sources) for run in made[1:]] == [24] * 4 + [16, 24, 48]


@pytest.mark.parametrize("name", ["..", "../up", "/tmp/x", "a\\b", ".hidden", "Summary.csv", "a\n"])
def test_a_name_cannot_leave_the_folder(name):
    with pytest.raises(InputError, match="cannot name a folder"):
        runs({"name": name, "input": "x.csv"})


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([], "lists no [[run]]"),
        ([{"input": "x"}], "run[1].name is missing"),
        ([{"name": "a"}], "run[1].input is missing"),
        ([{"name": "a", "input": "x", "scene": {}}], "cannot both be given"),
        ([{"name": "a", "scene": {}, "truth": "x"}], "cannot both be given"),
        ([{"name": "a", "input": "x", "shared-clock": True}], "did you mean shared_clock?"),
        ([{"name": "a", "input": "x", "planar": "no"}], "run[1].planar must be true or false"),
        ([{"name": "a", "input": "x"}, {"name": "A", "input": "y"}], "two runs are named A"),
        ([{"name": "a", "scene": {}, "sweep": {"seed": 3}}], "sweep.seed must be a list"),
        ([{"name": "a", "scene": {}, "sweep": {"seeds": [3]}}], "did you mean seed?"),
        ([{"name": "a", "scene": {}, "sweep": {"room.rt60": [1]}}], "write scene.room.rt60"),
        ([{"name": "a", "input": "x", "sweep": {"scene.room.rt60": [1]}}], "has no scene"),
    ],
)
def test_a_mistake_in_the_file_is_named(entries, message):
    with pytest.raises(InputError, match=re.escape(message)):
        runs(*entries)
