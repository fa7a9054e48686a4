"""`python -m tests.bench [--rounds N] [NAME...]`. Ends with status 1 if a target is missed."""

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

import epdg_client
from tests.bench import attach, calls, decode, esp, storm, sweep, traffic

BENCHMARKS = {
    "own-time": attach.own_time,
    "start": attach.start,
    "silent": attach.silent,
    "move": traffic.move,
    "iperf3": traffic.iperf3,
    "ping": traffic.ping,
    "esp": esp.esp,
    "attaches": storm.attaches,
    "scale": storm.scale,
    "calls": calls.calls,
    "decode": decode.decode,
    "sweep": sweep.sweep,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(BENCHMARKS)):
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    compileall.compile_dir(epdg_client.__path__[0], quiet=1)  # As an installation does.
    print("| Figure | Ours | Reference | Ratio | Target |\n|---|---|---|---|---|")
    missed = False
    for name in options.names or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            for figure in BENCHMARKS[name](Path(folder), options.rounds):
                print(figure.row(), flush=True)
                missed |= figure.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
