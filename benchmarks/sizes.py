"""With RFEM_FAST_TINY=1 each benchmark runs in seconds, which shows only that it still works.

Checks of times, of memory, and of figures that need the full size then do not apply.
"""

import os

TINY = bool(os.environ.get("RFEM_FAST_TINY"))


def sized(full, tiny):
    return tiny if TINY else full
