"""Options that several commands share. Most go to the Python function under their own names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def option(name: str, metavar: str, text: str, kind: Any = str, **more: Any) -> Decorator:
    return click.option(name, metavar=metavar, help=text, type=kind, **more)


def flag(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, help=text)


def output(metavar: str, text: str) -> Decorator:
    return click.option("--output", "-o", metavar=metavar, help=text, type=Path, required=True)


def path_argument(name: str, metavar: str, **more: Any) -> Decorator:
    return click.argument(name, metavar=metavar, type=Path, **more)


inputs = path_argument("inputs", "INPUT...", nargs=-1, required=True)
result = path_argument("result", "DIR")
scene = path_argument("scene", "[SCENE.toml]", required=False)
output_folder = output("DIR", "Folder for the result.")
speed_of_sound = option(
    "--speed-of-sound", "M/S", "Sets the scale; 343 without it or a temperature.", float
)
temperature = option("--temperature", "°C", "Air temperature, for the speed of sound.", float)
seed = option("--seed", "N", "The same input and seed give the same result.", int, default=0)
scene_seed = option("--seed", "N", "Overrides the scene's own seed.", int)
shared_clock = flag("--shared-clock", "All inputs have one clock and started together.")
drift = option(
    "--drift", "auto|on|off", "auto fits clock drift where the data show it.", default="auto"
)
events = option(
    "--events",
    "FILE",
    "Events in place of detection: CSV, Audacity labels or a Raven table.",
    Path,
)
picker = option(
    "--picker",
    "direct-path|onset|gcc-phat",
    "direct-path uses correlation or onsets as each sound needs; the others force one.",
    default="direct-path",
)
no_report = flag("--no-report", "Skip the pictures.")
band = option(
    "--band", "LOW HIGH", "The frequencies to listen to, in Hz; found if not given.", float, nargs=2
)
signal = option(
    "--signal", "FILE", "What a carried loudspeaker played; micmap's own needs no flag.", Path
)
motion = option(
    "--motion",
    "auto|still|moving",
    "Whether the source stood still for each sound.",
    default="auto",
)
skip = option(
    "--skip", "NAME", "Leave out a device, or a channel (T001:1). May be repeated.", multiple=True
)


def listening(command: Callable[..., Any]) -> Callable[..., Any]:
    """The options of the audio front end."""
    for add in (motion, signal, band, skip, picker, events, shared_clock):
        command = add(command)
    return command


def files_among(options: dict[str, Any]) -> list[Path]:
    """The inputs that options name, which no output may replace."""
    return [value for value in options.values() if isinstance(value, Path)]
