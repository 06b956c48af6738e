"""Time and peak memory of `micmap calibrate`, as ratios within one run.

python scripts/benchmark_speed.py [paper] [microphones] [hour]
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy import fft

import micmap
from micmap.cli.terminal import print_table

PAPER = Path(__file__).resolve().parent.parent / "examples" / "paper.toml"
REPEATS = 3
# A child inherits its parent's peak memory, so a small process stands between us and the command.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(folder):
    """Seconds and peak gigabytes of the whole command; the result goes to `folder`/out."""
    line = ["-m", "micmap", "calibrate", folder, "--no-report", "-o", folder / "out"]
    printed = subprocess.check_output([sys.executable, "-c", MEASURE, sys.executable, *line])
    seconds, peak = map(float, printed.split())
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e6)


def error_mm(folder, truth):
    known = micmap.Positions(truth.mic_names, truth.mic_positions)
    return f"{1e3 * micmap.evaluate(folder / 'out', known).mean_error:.1f}"


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def read_and_stft(folder):
    """The floor: no method can cost less. One core, single precision, 512 with half overlap."""
    window = np.hanning(512).astype(np.float32)
    for path in folder.glob("*.wav"):
        with soundfile.SoundFile(path) as file:
            for block in file.blocks(2**22, overlap=256, dtype="float32"):
                if len(block) >= 512:
                    fft.rfft(np.lib.stride_tricks.sliding_window_view(block, 512)[::256] * window)


def pairwise_tdoa(simulation, pairs):
    """pyroomacoustics' GCC-PHAT, given the true segments and clocks, on audio in memory."""
    from pyroomacoustics.experimental import tdoa

    devices = list(zip(simulation.recordings, simulation.truth.clock_offsets, strict=True))
    seconds = 0.0
    for event in simulation.truth.events:
        length = round((event.end - event.start) * devices[0][0].rate)
        firsts = [round((event.start + offset) * each.rate) for each, offset in devices]
        cuts = [
            each.read(k, k + length)[:, 0] for (each, _), k in zip(devices, firsts, strict=True)
        ]
        start = time.perf_counter()
        for i, j in pairs:
            tdoa(cuts[i], cuts[j])
        seconds += time.perf_counter() - start
    return seconds


def paper(folder):
    simulation = micmap.simulate(PAPER)
    simulation.save(folder)
    floor = min(timed(lambda: read_and_stft(folder)) for _ in range(REPEATS))
    seconds, peak = min(command(folder) for _ in range(REPEATS))
    count = len(simulation.recordings)
    star = pairwise_tdoa(simulation, [(0, k) for k in range(1, count)])
    every = pairwise_tdoa(simulation, list(itertools.combinations(range(count), 2)))
    times = {
        "read and one STFT": floor,
        "micmap calibrate": seconds,
        "pyroomacoustics tdoa, one reference": star,
        "pyroomacoustics tdoa, all pairs": every,
    }
    rows = [[name, f"{value:.2f}", f"{value / floor:.1f}"] for name, value in times.items()]
    print_table(["15 devices, 48 kHz, speech", "seconds", "times the floor"], rows)
    print(f"Error {error_mm(folder, simulation.truth)} mm, peak memory {peak:.2f} GB")


def microphones(folder):
    rows, first = [], None
    for count in (16, 32, 64):
        simulation = micmap.simulate({"devices": {"count": count}, "sources": {"count": 30}})
        simulation.save(folder / str(count))
        seconds, peak = min(command(folder / str(count)) for _ in range(REPEATS))
        first = first or seconds
        error = error_mm(folder / str(count), simulation.truth)
        rows.append([str(count), f"{seconds:.2f}", f"{seconds / first:.1f}", f"{peak:.2f}", error])
    print_table(["devices, 30 claps", "seconds", "ratio", "peak GB", "error mm"], rows)


def hour(folder):
    """Five minutes of claps and speech, replayed in a shuffled order. Needs 5.6 GB of disk."""
    rng, rate = np.random.default_rng(0), 16000
    devices = {"count": 16, "offset": 0}
    sources = {"count": 100, "sound": ["clap", "speech"], "pause": {"min": 1.2, "max": 2.0}}
    simulation = micmap.simulate({"devices": devices, "sources": sources})
    edges = np.rint((simulation.truth.emission_times - 0.3) * rate).astype(int)
    order = rng.integers(len(edges) - 1, size=round(3600 * rate / np.diff(edges).mean()))
    for recording in simulation.recordings:
        audio = recording.read(0, recording.frames)[:, 0]
        clock = soxr.ResampleStream(rate, 48000 * (1 + 1e-6 * rng.uniform(-100, 100)), 1)
        with soundfile.SoundFile(folder / f"{recording.name}.wav", "w", 48000, 1) as file:
            for k in order[rng.integers(30) :]:  # Devices start up to 90 s apart.
                file.write(clock.resample_chunk(audio[edges[k] : edges[k + 1]]))
    floor = timed(lambda: read_and_stft(folder))
    seconds, peak = command(folder)
    figures = [f"{seconds:.0f}", f"{seconds / floor:.1f}", f"{peak:.2f}"]
    print_table(
        ["", "seconds", "times the floor", "peak GB", "error mm"],
        [["16 devices, 1 hour, 48 kHz", *figures, error_mm(folder, simulation.truth)]],
    )


def main():
    parts = {part.__name__: part for part in (paper, microphones, hour)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=[[], *parts], help="default: all but hour")
    print(f"{os.cpu_count()} cores")
    for name in parser.parse_args().parts or ["paper", "microphones"]:
        print()
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
