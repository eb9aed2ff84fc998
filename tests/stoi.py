"""Prints the STOI of the second WAV file against the first, at the one delay that fits best.

A third argument says that the heard speech starts at most this many milliseconds late.
"""

import sys
import wave

import numpy as np
from numpy.typing import NDArray
from pystoi import stoi  # type: ignore[import-untyped]

RATE = 8000
# The heard speech may start up to this late, and is tried in steps of 4 ms.
DELAYS = range(0, RATE // 5, 32)
# A limit that is given is short, and is tried in steps of 1 ms.
MILLISECOND = RATE // 1000


def read(path: str) -> NDArray[np.float64]:
    with wave.open(path) as file:
        frames = file.readframes(file.getnframes())
    return np.frombuffer(frames, "<i2").astype(np.float64)


def main() -> None:
    said, heard = read(sys.argv[1]), read(sys.argv[2])
    delays = range(0, int(sys.argv[3]) * MILLISECOND, MILLISECOND) if sys.argv[3:] else DELAYS
    heard = np.pad(heard, (0, len(said) + delays.stop))
    print(max(stoi(said, heard[delay:][: len(said)], RATE) for delay in delays))


if __name__ == "__main__":
    main()
