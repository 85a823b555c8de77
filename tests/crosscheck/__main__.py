"""Check many drawn problems on two processes: `python -m tests.crosscheck FIRST_SEED COUNT`.

With a last word `known`, they are those with known answers, for the guaranteed bounds.
"""

import sys
from multiprocessing import get_context

from .checks import PARTS, attempt
from .known import attempt_known


def main(first, count, kind="whole"):
    check, parts = {"whole": (attempt, PARTS), "known": (attempt_known, 1)}[kind]
    failures = excused = 0
    with get_context("spawn").Pool(2) as pool:
        for fault, own in pool.imap_unordered(check, range(first, first + count), 4):
            failures, excused = failures + bool(fault), excused + own
            print(fault, end="", flush=True)
    share = excused / parts / count
    print(f"{failures} of {count} cases failed; {share:.1%} of checks were excused")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), *sys.argv[3:]))
