import argparse
import os
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

from platformdirs import user_cache_path

from benchmarks.harness import origin, results
from benchmarks.harness.cache import ROOT
from benchmarks.harness.catalogue import BENCHMARKS
from benchmarks.harness.runner import Options, run
from benchmarks.harness.sizes import SMOKE_VARIABLE, is_smoke
from benchmarks.publishing import pages

COMMANDS = {
    "all": "Run every benchmark that is not finished, one at a time, and publish",
    "publish": "Write the documents' tables and plots from the results files",
    "check": "Fail if a table or plot differs from its results file",
    **{name: benchmark.measures for name, benchmark in BENCHMARKS.items()},
}


def _parser():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("name", choices=COMMANDS, metavar="NAME", help="\n".join(map(": ".join, COMMANDS.items())))
    add("--articles", type=Path, help="JSON Lines with 120 'article' and 'highlights'")
    add("--translations", type=Path, help="JSON Lines with 'de' and 'en'")
    add("--wordnet", type=Path, default=Path("/usr/share/wordnet"), help="WordNet's database")
    add("--gemma", type=Path, help="a GGUF file of Gemma 3 270M, the base model")
    add("--assist", type=Path, help="an 8-bit GGUF file of SmolLM2-360M-Instruct")
    add("--writer", type=Path, help="a 4-bit GGUF file of SmolLM2-1.7B-Instruct")
    add("--model", help="another model, whose figures are not published")
    add("--cache", type=Path, default=user_cache_path("bimark") / "benchmarks")
    add("--only", nargs="+", default=(), metavar="PART", help="show only these parts")
    add("--again", action="store_true", help="measure finished parts again")
    add("--smoke", action="store_true", help="run at a tiny size, only to see that it works")
    add("--vllm-python", type=Path, default=ROOT / ".venv-vllm/bin/python", help="for 'all'")
    return parser


def _check_arguments(parser, arguments):
    """Refuse now what would otherwise fail hours later."""
    names = list(BENCHMARKS) if arguments.name == "all" else [arguments.name]
    needed = {option for name in names for option in BENCHMARKS[name].inputs}
    if arguments.name == "all":
        needed.add("vllm_python")
        if arguments.only or arguments.model:
            parser.error("--only and --model are for a single benchmark")
    for option in sorted(needed):
        if (path := getattr(arguments, option)) is None or not path.exists():
            flag, missing = option.replace("_", "-"), f", and there is no {path}" if path else ""
            parser.error(f"{arguments.name} needs --{flag}{missing}")
    if arguments.cache.resolve().is_relative_to(ROOT):
        parser.error("--cache must be outside the repository")


def _run_all(arguments):
    """Each benchmark has a process of its own, and one that fails does not stop the others."""
    failed = []
    for name, benchmark in BENCHMARKS.items():
        python = arguments.vllm_python.absolute() if benchmark.needs_vllm else sys.executable
        command = [python, "-m", "benchmarks", name, *["--again"] * arguments.again]
        for option in ("cache", *benchmark.inputs):
            command += [f"--{option}", getattr(arguments, option).absolute()]
        if subprocess.run(command, cwd=ROOT, check=False).returncode:
            failed.append(name)
    if not is_smoke():
        _publish()
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}. The same command resumes them.")


def _publish():
    found = results.load()
    for path in pages.publish(found):
        print(f"Wrote {path.relative_to(ROOT)}.")
    if missing := [name for name in BENCHMARKS if name not in found]:
        print(f"Blocks that need these results are left as they were: {', '.join(missing)}.")


def main():
    parser = _parser()
    arguments = parser.parse_args()
    if arguments.smoke:
        os.environ[SMOKE_VARIABLE] = "1"
    if arguments.name == "publish":
        _publish()
    elif arguments.name == "check":
        sys.exit("\n".join(pages.differences(results.load())) or None)
    elif arguments.name == "all":
        _check_arguments(parser, arguments)
        if not is_smoke() and origin.checkout()["dirty"]:
            parser.error("commit your changes first, or no result could be published")
        _run_all(arguments)
    else:
        _check_arguments(parser, arguments)
        options = Options(**{item.name: getattr(arguments, item.name) for item in fields(Options)})
        run(arguments.name, options, only=arguments.only, again=arguments.again)


if __name__ == "__main__":
    try:
        main()
    except results.UnpublishableError as error:
        sys.exit(str(error))
