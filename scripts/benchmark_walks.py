"""Accuracy, time and memory of calibrating from a walk, on simulated rooms.

python scripts/benchmark_walks.py [accuracy] [speed] [large] [--layouts N] [--music FILE]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr
from benchmark_speed import command, error_mm, read_and_stft

import micmap
from micmap.cli.terminal import print_table
from micmap.geometry import aligned_errors

WALK = Path(__file__).resolve().parent.parent / "recordings" / "walk"
ROOM = {"size": [7, 5, 2.8], "rt60": 0.5, "scattering": 0.3, "furniture": 2}
HALL = {"size": [20, 14, 6], "rt60": 1.4, "scattering": 0.3}


def simulate(count, seed=0, room=ROOM, **walk):
    devices = {"count": count, "drift_ppm": {"min": -40, "max": 40}}
    walk = {"duration": 60} | walk
    return micmap.simulate({"room": room, "devices": devices, "walks": [walk]}, seed=seed)


def accuracy(options):
    cases = {
        "signal, 10 phones": (10, {}, None),
        "signal, 6 phones": (6, {}, None),
        "signal, 4 phones": (4, {}, None),
        "signal, 10 phones, hall, 1.5 m/s": (10, {"room": HALL, "speed": 1.5}, None),
        "unknown noise, 10 phones": (10, {"sound": "noise"}, None),
        "talker, 10 phones": (10, {"sound": "speech"}, None),
    }
    if options.music:
        music = {"sound": str(options.music)}
        cases["known music, 10 phones"] = (10, music, options.music)
        cases["unknown music, 10 phones"] = (10, music, None)
    rows = []
    for name, (count, walk, signal) in cases.items():
        outcomes = []
        for seed in range(options.layouts):
            made = simulate(count, seed, **walk)
            result = micmap.calibrate(made.recordings, signal=signal)
            error = np.nanmean(aligned_errors(result.mic_positions, made.truth.mic_positions))
            stated = np.nanmean(result.mic_std)
            outcomes.append(f"{1e3 * error:.1f} ± {1e3 * stated:.1f} {result.verdict}")
        rows.append([name, *outcomes])
    print_table(["error ± stated, mm", *(f"seed {k}" for k in range(options.layouts))], rows)


def processor_seconds(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def speed(options):
    rows = []
    sizes = [(sound, 10, seconds) for sound in ("signal", "noise") for seconds in (60, 120)]
    sizes += [("signal", 20, 60), ("speech", 10, 60)]
    sizes += [(str(options.music), 10, 60)] if options.music else []
    for sound, count, seconds in sizes:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            made = simulate(count, sound=sound, duration=seconds)
            for each in made.recordings:  # Rendering at 16 kHz is three times faster.
                samples = soxr.resample(each.read(0, each.frames), each.rate, 48000)
                soundfile.write(folder / f"{each.name}.wav", samples, 48000)
            if not rows:
                micmap.calibrate(WALK)  # Imports are no part of the cost.
            floor = min(processor_seconds(read_and_stft, folder) for _ in range(2))
            began = time.perf_counter()
            cost = processor_seconds(micmap.calibrate, folder)
            wall = time.perf_counter() - began
        rows.append(
            [
                f"{Path(sound).stem}, {count} phones, {seconds} s",
                *(f"{each:.1f}" for each in (wall, wall / floor, cost / floor)),
            ]
        )
        print(*rows[-1], sep="; ", file=sys.stderr)
    print_table(["48 kHz", "seconds", "times the floor", "in processor time"], rows)


def large(options):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        made = simulate(64, room={"size": [9, 7, 3], "rt60": 0}, duration=300)
        made.save(folder)
        seconds, peak = command(folder)
        row = [f"{seconds:.0f}", f"{peak:.2f}", error_mm(folder, made.truth)]
    print_table(["anechoic", "s", "peak GB", "error mm"], [["64 microphones, 5 minutes", *row]])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (accuracy, speed, large)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), default=list(parts))
    parser.add_argument("--layouts", type=int, default=3)
    parser.add_argument("--music", type=Path, help="A minute of music, to carry around.")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)
