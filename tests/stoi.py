"""Prints the STOI of the second WAV file against the first, at the one delay that fits best."""

import sys
import wave

import numpy as np
from numpy.typing import NDArray
from pystoi import stoi  # type: ignore[import-untyped]

RATE = 8000
# The heard speech may start up to this late, and is tried in steps of 4 ms.
DELAYS = range(0, RATE // 5, 32)


def read(path: str) -> NDArray[np.float64]:
    with wave.open(path) as file:
        frames = file.readframes(file.getnframes())
    return np.frombuffer(frames, "<i2").astype(np.float64)


def main() -> None:
    said, heard = read(sys.argv[1]), read(sys.argv[2])
    heard = np.pad(heard, (0, len(said) + DELAYS.stop))
    print(max(stoi(said, heard[delay:][: len(said)], RATE) for delay in DELAYS))


if __name__ == "__main__":
    main()
