"""From a scene's description to a scene with every random choice made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from micmap.errors import InputError
from micmap.geometry import distances, resolve_speed
from micmap.records import Array
from micmap.simulation import layout
from micmap.simulation.devices import Recorder, read_devices
from micmap.simulation.room import Room, read_room
from micmap.simulation.settings import Settings, Source, did_you_mean, plain
from micmap.simulation.sounds import CLAP_TIME, Sound

SCENE_KEYS = (
    "seed",
    "speed_of_sound",
    "temperature",
    "room",
    "microphones",
    "devices",
    "sources",
    "noise",
    "table",
)
SOURCE_KEYS = (*layout.PLACEMENT_KEYS, "count", "sound", "duration", "start", "pause", "level_db")
STREAMS = ("devices", "mics", "sources", "schedule", "sounds", "tails", "noise", "table")
NOISE_SLOPES = {"white": 0, "pink": 1, "brown": 2}  # Power falls as frequency to this power.
DEFAULT_EVENTS = 24
MOST_EVENTS = 100_000
DEFAULT_PAUSES = {"min": 0.6, "max": 1.4}  # s
DEFAULT_LEVELS = {"min": -3.0, "max": 3.0}  # dB
SPEECH_TIME = 3.0  # s
QUIET_START = 0.5  # s that the last device to start records before the first sound.
DEFAULT_SNR = 30.0  # dB
DEFAULT_TIMING_NOISE = 2e-5  # s; 7 mm of path, a third of a sample at 16 kHz.


class TableFlaws(NamedTuple):
    """Each arrival's standard error in seconds, and the shares that are wrong and missing."""

    noise: float
    outliers: float
    gaps: float


@dataclass(frozen=True, eq=False)
class Scene:
    """`inputs` are the files that the description was read from or refers to."""

    description: dict[str, Any]
    origin: str
    inputs: list[Path]
    seed: int
    room: Room
    devices: list[Recorder]
    mics: Array
    sources: Array
    source_names: list[str]
    sounds: list[Sound]
    levels: Array
    emission_times: Array
    snr_db: float
    noise_slope: int
    table: TableFlaws

    @property
    def mic_names(self) -> list[str]:
        return [name for device in self.devices for name in device.mic_names]

    @property
    def mic_devices(self) -> list[Recorder]:
        return [device for device in self.devices for _ in range(device.channels)]

    @property
    def reference_arrivals(self) -> Array:
        """When each direct sound reaches each microphone, all on the reference clock."""
        flights = distances(self.sources, self.mics) / self.room.speed_of_sound
        return self.emission_times[:, None] + flights


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A generator for each purpose, so that changing the walls, say, moves no microphone."""
    return np.random.default_rng([seed, STREAMS.index(purpose)])


def read_scene(source: Source | Settings | None = None, seed: int | None = None) -> Scene:
    """Check a description and make its random choices; `seed` overrides the description's."""
    if not isinstance(source, Settings):
        source = Settings.load({} if source is None else source, "scene")
    scene = (
        source if seed is None else replace(source, values=source.values | {"seed": plain(seed)})
    )
    scene.allow(SCENE_KEYS)
    seed = scene.integer("seed", 0)
    room = read_room(scene, _read_speed(scene))

    microphones = scene.section("microphones", (*layout.PLACEMENT_KEYS, "spacing"))
    given_mics = layout.read_given(microphones, room.size)
    devices = read_devices(scene, given_mics, random_stream(seed, "devices"))
    if given_mics:
        mics = given_mics.points
    else:
        channels = np.array([device.channels for device in devices])
        mics = layout.random_mics(microphones, room.size, channels, random_stream(seed, "mics"))

    sources = scene.section("sources", SOURCE_KEYS)
    given = layout.read_given(sources, room.size)
    count = sources.integer("count", len(given.points) if given else DEFAULT_EVENTS, 1, MOST_EVENTS)
    if given and count != len(given.points):
        raise sources.error("count", f"is {count}, but sources.positions has {len(given.points)}")
    rng = random_stream(seed, "sources")
    points = given.points if given else layout.random_sources(sources, room.size, count, mics, rng)
    layout.require_apart(sources, points, mics, [n for d in devices for n in d.mic_names])

    rng = random_stream(seed, "schedule")
    sounds = _read_sounds(sources, count, rng)
    pauses = sources.each("pause", DEFAULT_PAUSES, count, rng, 0)
    steps = pauses + [sound.duration for sound in sounds]
    start = sources.number("start", max(device.start for device in devices) + QUIET_START, 0)

    noise = scene.section("noise", ("snr_db", "color"))
    color = noise.text("color", "pink")
    if color not in NOISE_SLOPES:
        raise noise.error("color", f"cannot be {color!r}; {did_you_mean(color, NOISE_SLOPES)}")
    silent = noise.values.get("snr_db") == np.inf
    table = scene.section("table", TableFlaws._fields)
    files = [scene.file, given_mics and given_mics.file, given and given.file]
    return Scene(
        description=scene.values,
        origin=scene.origin,
        inputs=list(dict.fromkeys(filter(None, [*files, *(sound.path for sound in sounds)]))),
        seed=seed,
        room=room,
        devices=devices,
        mics=mics,
        sources=points,
        source_names=(given and given.names) or [f"event{j + 1:02d}" for j in range(count)],
        sounds=sounds,
        levels=10 ** (sources.each("level_db", DEFAULT_LEVELS, count, rng, -120, 120) / 20),
        emission_times=start + np.cumsum(steps) - steps,
        snr_db=np.inf if silent else noise.number("snr_db", DEFAULT_SNR, -120, 300),
        noise_slope=NOISE_SLOPES[color],
        table=TableFlaws(
            table.number("noise", DEFAULT_TIMING_NOISE, 0),
            table.number("outliers", 0.0, 0, 1),
            table.number("gaps", 0.0, 0, 1),
        ),
    )


def _read_speed(scene: Settings) -> float:
    given = {key: scene.number(key) for key in ("speed_of_sound", "temperature") if key in scene}
    try:
        return resolve_speed(**given)
    except InputError as error:
        raise InputError(f"{scene.origin}: {error}") from None


def _read_sounds(sources: Settings, count: int, rng: np.random.Generator) -> list[Sound]:
    """The listed sounds take turns. `duration` sets speech's length, and cuts files short."""
    choices = [sound for kind in sources.texts("sound", "clap") for sound in _find(sources, kind)]
    if not choices:
        raise sources.error("sound", "is an empty list")
    durations = sources.each("duration", SPEECH_TIME, count, rng, 0.05, 3600)
    sounds = []
    for j, duration in enumerate(durations):
        sound = choices[j % len(choices)]
        if sound.kind == "speech" or (sound.recording and "duration" in sources):
            sound = replace(sound, duration=min(float(duration), sound.duration))
        sounds.append(sound)
    return sounds


def _find(sources: Settings, kind: str) -> list[Sound]:
    if kind in ("clap", "speech"):
        return [Sound(kind, CLAP_TIME if kind == "clap" else np.inf)]
    path = sources.path(kind)
    if not path.exists():
        raise sources.error("sound", f"must be clap, speech, a file or a folder; no {path} exists")
    from micmap.formats.audio import load_recordings

    loaded = load_recordings([path])
    for cause in loaded.unusable.values():
        raise sources.error("sound", f"cannot be played: {cause}")
    return [Sound(str(found.path), found.duration, found) for found in loaded.recordings]
