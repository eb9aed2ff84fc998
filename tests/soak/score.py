"""Scores WAV files against the first. For each, prints its STOI, and that of it played backwards.

Unlike ../stoi.py it first finds the delay from the loudness, since speech may also start clipped.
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


def read(path: str) -> Samples:
    with wave.open(path) as file:
        frames = file.readframes(file.getnframes())
    return np.frombuffer(frames, "<i2").astype(np.float64)


def loudness(samples: Samples) -> Samples:
    steps = np.abs(samples[: len(samples) // STEP * STEP]).reshape(-1, STEP)
    level: Samples = np.sqrt(steps.mean(axis=1))
    return level


def score(said: Samples, heard: Samples, tries: range) -> float:
    """With one delay for the whole recording."""
    heard = np.pad(heard, (len(said), 2 * len(said)))
    pattern = loudness(said)
    fit = np.correlate(loudness(heard), pattern - pattern.mean())
    starts = (max(0, int(fit.argmax()) + offset) * STEP for offset in tries)
    cuts = (np.pad(heard[start:], (0, len(said)))[: len(said)] for start in starts)
    return max(float(stoi(said, cut, RATE)) for cut in cuts)


def main() -> None:
    said = read(sys.argv[1])
    for heard in map(read, sys.argv[2:]):
        print(score(said, heard, range(-1, 2)), score(said, heard[::-1], range(1)))


if __name__ == "__main__":
    main()
