"""`micmap simulate`."""

from pathlib import Path

import click

from micmap.cli import options
from micmap.cli.options import flag, option
from micmap.cli.terminal import progress_bar


@click.command()
@options.scene
@options.output_folder
@options.scene_seed
@flag("--table", "Write an arrival table in place of audio.")
@option("--format", "wav|flac|ogg", "Ogg is lossy and small.", default="wav")
def simulate(scene: Path | None, output: Path, seed: int | None, table: bool, format: str) -> None:
    """Render a scene as WAV files, with their truth in DIR/truth.

    Without a scene, it is 24 ideal claps in an office.
    """
    from micmap.simulation.saving import TABLE, TRUTH, check_folder, check_format
    from micmap.simulation.scene import read_scene
    from micmap.simulation.simulating import record, tabulate

    chosen = read_scene(scene, seed)
    check_format(chosen, format)
    check_folder(output, chosen.inputs)
    counts = {"sound": len(chosen.still.sounds), "walk": len(chosen.walks)}
    played = [f"{count} {what}{'s' * (count > 1)}" for what, count in counts.items() if count]
    print(
        f"Simulating {len(chosen.mics)} microphones on {len(chosen.devices)} devices, "
        f"with {' and '.join(played)} (seed {chosen.seed})"
    )
    if table:
        tabulate(chosen).save(output)
    else:
        with progress_bar() as progress:
            rendered = record(chosen, progress)
            progress("Writing the files", 0, 1)
            rendered.save(output, format=format)
        print(_reverberation(rendered.requested_rt60, rendered.measured_rt60))
    print(f"Saved in {output / TABLE if table else output}; the truth is in {output / TRUTH}")
    print(f"To calibrate it, use --speed-of-sound {chosen.room.speed_of_sound:g}")


def _reverberation(requested: float | None, measured: float | None) -> str:
    if measured is None:
        return "RT60: no reverberation"
    asked = "set by the materials" if requested is None else f"{requested:.2f} s requested"
    return f"RT60: {asked}, {measured:.2f} s measured"
