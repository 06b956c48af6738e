"""`micmap.batch`: do the runs that are not yet done, and summarise them all."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from micmap.batches import pools
from micmap.batches.executing import execute
from micmap.batches.outcomes import (
    RECORD_FILE,
    Outcome,
    fingerprint,
    input_files,
    recall,
    remember,
    summary_text,
)
from micmap.batches.runs import SUMMARY_FILE, Run, read_runs
from micmap.batches.worker import Failure
from micmap.errors import InputError
from micmap.formats.atomic import refuse_overwrite, require_writable, write_text
from micmap.formats.results import CALIBRATION_FILE
from micmap.pipeline.saving import CALIBRATION_FILES
from micmap.records import AnyPath, Progress, no_progress
from micmap.simulation.settings import Settings, Source


def batch(
    runs: Source,
    folder: AnyPath,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> list[Outcome]:
    """Calibrate each run of a TOML file, or of a dict of the same keys, into `folder/name`.

    Returns the rows of `folder/summary.csv`. A run that fails is recorded and stops no other, and
    one that is finished and unchanged is not done again. Runs go to `workers` local processes (one
    a core by default), or to the Dask cluster whose `scheduler` has the given address.
    """
    if workers is not None and scheduler is not None:
        raise InputError("give a number of workers or a scheduler, not both")
    if workers is not None and not (isinstance(workers, int) and workers >= 1):
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}")
    summary = Path(folder) / SUMMARY_FILE
    require_writable(summary)
    every_run = read_runs(Settings.load(runs, "runs"), Path(folder))
    outcomes, stamps = _survey(every_run, summary, progress)

    pending = [run for run in every_run if run.name not in outcomes]
    if scheduler is None:
        results = pools.on_this_machine(execute, pending, workers or pools.usable_cores())
    else:
        results = pools.on_cluster(execute, pending, scheduler)
    progress("Calibrating", 0, len(pending))
    try:
        with closing(results):
            for done, (index, answer) in enumerate(results, 1):
                run = pending[index]
                outcomes[run.name] = _conclude(run, answer, stamps[run.name])
                progress("Calibrating", done, len(pending))
    except KeyboardInterrupt:
        write_text(summary, summary_text(_rows(every_run, outcomes)))
        raise
    rows = _rows(every_run, outcomes)
    write_text(summary, summary_text(rows))
    return rows


def _survey(
    runs: list[Run], summary: Path, progress: Progress
) -> tuple[dict[str, Outcome], dict[str, str]]:
    """The outcomes known without any work, and each sound run's fingerprint."""
    outcomes, stamps = {}, {}
    checksums: dict[Path, str] = {}
    for done, run in enumerate(runs):
        progress("Checking the inputs", done, len(runs))
        try:
            stamps[run.name] = fingerprint(run, input_files(run), checksums)
        except (InputError, OSError) as error:
            outcomes[run.name] = Outcome(run.name, "error", message=Failure.of(error).message)
        else:
            if finished := recall(run, stamps[run.name]):
                outcomes[run.name] = finished
    _protect(checksums, runs, summary)
    return outcomes, stamps


def _protect(inputs: Iterable[Path], runs: list[Run], summary: Path) -> None:
    """No run may overwrite what it, or any other run, reads."""
    names = (*CALIBRATION_FILES, RECORD_FILE)
    read = {path.resolve() for path in inputs}
    for output in [summary, *(run.folder / name for run in runs for name in names)]:
        if output.resolve() in read:
            refuse_overwrite([output], read)


def _conclude(run: Run, answer: Outcome | Failure, stamp: str) -> Outcome:
    if isinstance(answer, Outcome) and not (run.folder / CALIBRATION_FILE).exists():
        answer = Failure(f"{run.folder}: the worker's result is not here; is the folder shared?")
    if isinstance(answer, Failure):
        return Outcome(run.name, "error", message=answer.message)
    try:
        remember(run, answer, stamp)
    except OSError as error:
        return Outcome(run.name, "error", message=Failure.of(error).message)
    return answer


def _rows(runs: list[Run], outcomes: dict[str, Outcome]) -> list[Outcome]:
    """In the order of the file, whichever finished first."""
    return [
        replace(
            outcomes.get(run.name) or Outcome(run.name, "error", message="interrupted"),
            swept=run.swept,
        )
        for run in runs
    ]
