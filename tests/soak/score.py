"""Scores WAV files against the first. For each, prints its STOI, and that of it played backwards.

STOI compares two recordings moment by moment. A buffer that runs dry inserts a gap and plays the
rest later, which loses nothing, so such gaps are taken out first. Speech that is missing stays so.
"""

import sys
import wave

import numpy as np
from numpy.typing import NDArray
from pystoi import stoi  # type: ignore[import-untyped]

Samples = NDArray[np.float64]
RATE = 8000
# Delays are tried in steps of 4 ms.
STEP = 32
# A gap begins between two frames of 20 ms.
FRAME = 160
# The first bin of each band in the spectrum of a frame, from 200 Hz up in steps of 50 Hz.
BANDS = [4, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 63]
# How much better the speech must fit for a gap to be assumed, so that not just any sound will fit.
GAP_PENALTY = 4.0


def read(path: str) -> Samples:
    with wave.open(path) as file:
        frames = file.readframes(file.getnframes())
    return np.frombuffer(frames, "<i2").astype(np.float64)


def spectra(samples: Samples) -> Samples:
    """For each step, the loudness in each band. The level of the whole does not matter."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, FRAME)[::STEP]
    power = np.abs(np.fft.rfft(frames * np.hanning(FRAME))) ** 2
    bands = np.sqrt(np.add.reduceat(power, BANDS, axis=1))
    level = bands.sum(axis=1)
    shapes: Samples = np.sqrt(bands * level.sum() / max((level**2).sum(), 1.0))
    return shapes


def align(said: Samples, heard: Samples) -> NDArray[np.intp]:
    """For each frame of `said`, its delay in `heard` in samples. The delay never shrinks."""
    frames, steps = spectra(said)[:: FRAME // STEP], spectra(heard)
    delays = np.arange((len(heard) - len(said)) // STEP)
    # A Viterbi search. `costs` has, for each delay, that of the best alignment which ends with it.
    costs, origins = np.zeros(len(delays)), []
    for number, frame in enumerate(frames):
        least = np.minimum.accumulate(costs)
        best_so_far = np.maximum.accumulate(np.where(costs == least, delays, 0))
        origins.append(np.where(least + GAP_PENALTY < costs, best_so_far, delays))
        candidates = steps[number * FRAME // STEP :][: len(delays)]
        costs = np.minimum(costs, least + GAP_PENALTY) + ((candidates - frame) ** 2).sum(axis=1)
    path = [int(costs.argmin())]
    for origin in origins[:0:-1]:
        path.append(int(origin[path[-1]]))
    return np.array([delay * STEP for delay in reversed(path)], dtype=np.intp)


def score(said: Samples, heard: Samples, offsets: range) -> float:
    """The best STOI, with the alignment moved by each of these numbers of steps."""
    # The speech may start clipped, or end early.
    heard = np.pad(heard, (len(said) // 2, len(said)))
    said = said[: len(said) // FRAME * FRAME]
    places = np.arange(len(said)) + np.repeat(align(said, heard), FRAME)
    cuts = (heard.take(places + offset * STEP, mode="clip") for offset in offsets)
    return max(float(stoi(said, cut, RATE)) for cut in cuts)


def main() -> None:
    said = read(sys.argv[1])
    for heard in map(read, sys.argv[2:]):
        print(score(said, heard, range(-1, 2)), score(said, heard[::-1], range(1)))


if __name__ == "__main__":
    main()
