"""`python crashing.py PHASE N ARGUMENTS`: stream-valuer, killed with SIGKILL inside a phase.

A thread looks at the others' stacks every millisecond, and strikes the N-th time that it finds
one in the phase. Nothing is patched, so the moment is any that the phase has. The phase
`frozen-forwarding` strikes with SIGSTOP.
"""

import os
import signal
import sys
import threading
import time
import traceback
from pathlib import Path

PHASES = {
    "ingestion": {("ingest", "take_records"), ("topic", "take_records"), ("sources", "_forward")},
    "frozen-forwarding": {("sources", "_forward")},
    "settling": {("settling", "_settle")},
    "checkpointing": {("ledger", "close"), ("value_files", "write_value_file")},
    "publishing": {("topic", "publish"), ("topic", "retire")},
    "restoring": {("replication", "adopt"), ("ingest", "restore"), ("topic", "restore")},
}


def is_in(phase):
    names = {function for _, function in PHASES[phase]}
    return any(
        (Path(frame.f_code.co_filename).stem, frame.f_code.co_name) in PHASES[phase]
        for top in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(top)
        if frame.f_code.co_name in names
    )


def strike(phase, sightings):
    while sightings:
        time.sleep(0.001)
        sightings -= is_in(phase)
    os.kill(os.getpid(), signal.SIGSTOP if phase.startswith("frozen") else signal.SIGKILL)


if __name__ == "__main__":
    from stream_valuer.cli import main

    phase, sightings = sys.argv.pop(1), int(sys.argv.pop(1))
    sys.setswitchinterval(0.001)
    threading.Thread(target=strike, args=(phase, sightings), daemon=True).start()
    main()
