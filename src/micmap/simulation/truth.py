"""What really happened in a simulated scene."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from micmap.records import Array, ClockJump, Event
from micmap.simulation.scene import Scene


@dataclass(frozen=True, eq=False)
class Truth:
    """Named as in a `Calibration`, but in the room's frame.

    `arrival_times` is the exact `(events, microphones)` table, each column on its own clock.
    Each of `events` runs from a sound's first arrival to the end of its last direct one.
    """

    speed_of_sound: float
    mic_names: list[str]
    mic_positions: Array
    source_names: list[str]
    source_positions: Array
    emission_times: Array
    clock_offsets: Array
    clock_drifts_ppm: Array
    clock_jumps: list[ClockJump]
    arrival_times: Array
    events: list[Event]

    @classmethod
    def of(cls, scene: Scene) -> Truth:
        arrivals, clocks = scene.reference_arrivals, scene.mic_devices
        readings = [device.clock(times) for device, times in zip(clocks, arrivals.T, strict=True)]
        return cls(
            speed_of_sound=scene.room.speed_of_sound,
            mic_names=scene.mic_names,
            mic_positions=scene.mics,
            source_names=scene.source_names,
            source_positions=scene.sources,
            emission_times=scene.emission_times,
            clock_offsets=np.array([device.offset for device in clocks]),
            clock_drifts_ppm=np.array([device.drift_ppm for device in clocks]),
            clock_jumps=[jump for device in scene.devices for jump in device.jumps],
            arrival_times=np.column_stack(readings),
            events=[
                Event(float(times.min()), float(times.max()) + sound.duration)
                for times, sound in zip(arrivals, scene.sounds, strict=True)
            ],
        )
