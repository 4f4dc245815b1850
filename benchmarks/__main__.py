"""python -m benchmarks NAME|all [--seed N] [--runs N] [--json]"""

import argparse
import contextlib
import inspect
import json
import subprocess
import sys
from importlib import import_module

from benchmarks.measure import UnavailableError

BENCHMARKS = {
    "filter": "speed.filter",
    "gradient": "speed.gradient",
    "likelihood": "speed.likelihood",
    "stan": "speed.stan",
    "interfaces": "speed.interfaces",
    "reference-fits": "papers.reference_fits",
    "humans": "papers.humans",
    "invariance": "invariance",
    "defaults": "defaults",
    "recovery": "papers.recovery",
    "nuts": "speed.nuts",
    "importance": "speed.importance",
    "reading": "speed.reading",
    "demo": "speed.demo",
    "scale": "speed.scale",
    "latency": "speed.latency",
    "accelerator": "speed.accelerator",
    "hgf": "speed.hgf",
    "foucault-nuts": "papers.foucault_nuts",
    "tree": "speed.tree",
    "pictures": "papers.pictures",
    "digits": "papers.digits",
    "htw": "papers.htw",
    "feedback": "papers.feedback",
    "objects": "papers.objects",
    "audit": "papers.audit",
    "audit-people": "papers.audit_people",
    "similarity": "papers.similarity",
    "column": "speed.column",
    "sequence": "speed.sequence",
    "symbols": "papers.symbols",
    "reaction-times": "papers.reaction_times",
    "cloned": "speed.cloned",
    "fit-memory": "papers.fit_memory",
    "noise": "papers.noise",
    "posner": "papers.posner",
    "nab": "papers.nab",
    "filtering": "speed.filtering",
    "smooth-noise": "papers.smooth_noise",
    "pc-cla": "papers.pc_cla",
    "bcpnn": "speed.bcpnn",
    "bcpnn-capacity": "papers.bcpnn_capacity",
    "bcpnn-paper": "papers.bcpnn_paper",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("name", choices=[*BENCHMARKS, "all"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, help="repetitions, where the benchmark has any")
    parser.add_argument("--json", action="store_true", help="print one flat JSON object")
    arguments = parser.parse_args()
    if arguments.seed < 0 or (arguments.runs is not None and arguments.runs < 1):
        parser.error("--seed must be 0 or above, and --runs 1 or above")
    if arguments.name == "all":  # Each gets a process of its own, for its peak memory.
        flags, failed = [x for x in sys.argv[1:] if x != "all"], []
        for name in BENCHMARKS:
            print(f"\n## {name}", flush=True)
            line = [sys.executable, "-m", "benchmarks", name, *flags]
            failed += [name] * bool(subprocess.run(line, check=False).returncode)
        sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            measure = import_module(f"benchmarks.{BENCHMARKS[arguments.name]}").measure
            repeats = arguments.runs and "runs" in inspect.signature(measure).parameters
            figures = measure(arguments.seed, **({"runs": arguments.runs} if repeats else {}))
    except UnavailableError as error:
        figures = {"skipped": str(error)}
    figures = {name: x.item() if hasattr(x, "item") else x for name, x in figures.items()}
    if arguments.json:
        print(json.dumps(figures))
    else:
        width = max(map(len, figures))
        for name, value in figures.items():
            print(f"{name:{width}}  {f'{value:.6g}' if isinstance(value, float) else value}")


if __name__ == "__main__":
    main()
