import csv
import shutil
import sys
from dataclasses import replace

import pytest
from batch_jobs import troubled_execute

import micmap
from micmap import InputError
from micmap.batches import batching, pools
from micmap.simulation import simulate_table

TABLES = {"scene": {"table": {"noise": 1e-6}}, "table": True, "no_report": True}
RUNS = """
[defaults]
no_report = true
[[run]]
name = "=measured"
input = "data/arrivals.csv"
truth = "data/truth"
[[run]]
name = "lost"
input = "nowhere.csv"
[[run]]
name = "made"
scene = "scene.toml"
table = true
sweep = { seed = [1, 2] }
"""


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    simulate_table({"table": {"noise": 1e-6}}).save(folder / "data")
    (folder / "scene.toml").write_text("temperature = 5\ntable.noise = 1e-6\n")
    (folder / "runs.toml").write_text(RUNS)
    return folder


def summary(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def named(*names):
    return {"defaults": TABLES, "run": [{"name": name} for name in names]}


def test_the_command_records_each_run_and_carries_on_after_a_failure(cli, project):
    out = project / "out"
    done = cli("batch", project / "runs.toml", "-o", out, "--workers", 1)
    assert done.status == 3
    assert "nowhere.csv: no such file" in done.err
    measured, lost, *made = summary(out)
    assert not measured["name"].startswith("=")
    assert measured["name"].endswith("=measured")
    assert (lost["verdict"], lost["mean_error"]) == ("error", "")
    assert "nowhere.csv" in lost["message"]
    assert [(row["name"], row["seed"]) for row in made] == [(f"made_seed={k}", k) for k in "12"]
    assert made[0]["mean_error"] != made[1]["mean_error"]
    # The scene's cold air must have reached the solver, or the scale would be 3% out.
    for row in [measured, *made]:
        assert row["verdict"] == "good"
        assert 0 < float(row["mean_error"]) < 0.003
    again = micmap.evaluate(out / "made_seed=2", out / "made_seed=2" / "simulated-truth")
    assert again.mean_error == pytest.approx(float(made[1]["mean_error"]))


def test_a_rerun_does_only_what_changed(project):
    def redone(folder=project):
        rows = micmap.batch(folder / "runs.toml", folder / "out", workers=1)
        return [row.name for row in rows if not row.reused and row.verdict != "error"]

    assert len(redone()) == 3
    first = summary(project / "out")
    (project / "scene.toml").write_text("# Only a remark.\ntemperature = 5\ntable.noise = 1e-6\n")
    assert redone() == []
    assert summary(project / "out") == first
    assert redone(shutil.copytree(project, project.with_name("moved"))) == []

    simulate_table(seed=8).save(project / "data")
    (project / "out" / "made_seed=2" / "mics.csv").unlink()
    shutil.copy(project / "data" / "arrivals.csv", project / "nowhere.csv")
    assert redone() == ["=measured", "lost", "made_seed=2"]

    (project / "scene.toml").write_text("temperature = 6\ntable.noise = 1e-6\n")
    (project / "runs.toml").write_text(RUNS.replace('"lost"', '"lost"\ndrift = "off"'))
    assert redone() == ["lost", "made_seed=1", "made_seed=2"]


def test_a_rendered_scene_is_calibrated_from_its_audio(tmp_path):
    scene = {"room": {"rt60": 0.25}, "devices": {"count": 9}, "sources": {"count": 20}}
    (row,) = micmap.batch({"run": [{"name": "room", "scene": scene}]}, tmp_path)
    assert row.mean_error < 0.01
    assert row.measured_rt60 == pytest.approx(0.25, rel=0.1)
    assert (tmp_path / "room" / "report.html").exists()


def test_crashes_bugs_and_bad_settings_stop_no_other_run(tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "execute", troubled_execute)
    runs = named("before", "crash", "bug", "after")
    runs["run"] += [
        {"name": "method", "method": "guess"},
        {"name": "room", "scene": {"room": {"rt60": -1}}},
    ]
    before, crash, bug, after, method, room = micmap.batch(runs, tmp_path, workers=2)
    assert (before.verdict, after.verdict) == ("good", "good")
    assert {row.verdict for row in (crash, bug, method, room)} == {"error"}
    assert "worker process died" in crash.message
    assert bug.message == "ZeroDivisionError: first line second line"
    assert "guess" in method.message
    assert "run[6].scene.room.rt60" in room.message


def test_an_interrupt_ends_the_workers_and_keeps_what_is_finished(tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if (stage, done) == ("Calibrating", 1):
            raise KeyboardInterrupt

    monkeypatch.setattr(batching, "execute", troubled_execute)
    with pytest.raises(KeyboardInterrupt):
        micmap.batch(named("quick", "slow"), tmp_path, workers=1, progress=interrupt)
    assert [row["verdict"] for row in summary(tmp_path)] == ["good", "error"]
    assert micmap.batch(named("quick"), tmp_path)[0].reused


def test_a_wrong_truth_does_not_lose_the_calibration(project):
    (project / "other.csv").write_text("name,x,y,z\na,0,0,0\nb,1,0,0\nc,0,1,0\n")
    run = {"name": "a", "input": project / "data" / "arrivals.csv", "truth": project / "other.csv"}
    (row,) = micmap.batch({"run": [run | {"no_report": True}]}, project / "out")
    assert (row.verdict, row.mean_error) == ("good", None)
    assert "not evaluated" in row.message


def test_no_run_overwrites_the_input_of_another(project):
    runs = named("data")
    runs["run"].append({"name": "other", "input": project / "data" / "arrivals.csv"})
    before = (project / "data" / "arrivals.csv").read_bytes()
    with pytest.raises(InputError, match=r"arrivals\.csv: is an input"):
        micmap.batch(runs, project)
    assert (project / "data" / "arrivals.csv").read_bytes() == before


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path / "dask",
    ) as running:
        yield running


def test_a_dask_cluster_gives_the_same_results(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "execute", troubled_execute)
    runs = named("crash", "made")
    runs["run"][1]["sweep"] = {"seed": [1, 2]}
    local = micmap.batch(runs, tmp_path / "local", workers=1)
    monkeypatch.delattr(pools, "on_this_machine")
    remote = micmap.batch(runs, tmp_path / "remote", scheduler=cluster.scheduler_address)
    assert [row.verdict for row in remote] == ["error", "good", "good"]
    assert [replace(row, seconds=0) for row in remote] == [replace(row, seconds=0) for row in local]
    files = [tmp_path / place / "made_seed=2" / "mics.csv" for place in ("local", "remote")]
    assert files[0].read_bytes() == files[1].read_bytes()


def test_a_scheduler_that_has_gone_is_named(cluster, tmp_path, monkeypatch):
    address = cluster.scheduler_address
    cluster.close()
    monkeypatch.setattr(pools, "CONNECT_TIME", 0.3)
    with pytest.raises(InputError, match=f"{address}: no Dask scheduler answers"):
        micmap.batch(named("a"), tmp_path, scheduler=address)


def test_without_dask_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install"):
        micmap.batch(named("a"), tmp_path, scheduler="unused")


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2, "scheduler": "unused"}])
def test_impossible_workers_are_refused(tmp_path, options):
    with pytest.raises(InputError, match="workers"):
        micmap.batch(named("a"), tmp_path, **options)
