"""Check many drawn problems: `python -m tests.crosscheck FIRST_SEED COUNT`, on two processes."""

import sys
from multiprocessing import get_context

from .checks import attempt


def main(first, count):
    failures = excused = 0
    with get_context("spawn").Pool(2) as pool:
        for fault, own in pool.imap_unordered(attempt, range(first, first + count), 4):
            failures, excused = failures + bool(fault), excused + own
            print(fault, end="", flush=True)
    print(f"{failures} of {count} cases failed; {excused / 5 / count:.1%} of checks were excused")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
