"""The command line."""

import argparse
import ast
import math
import shlex
import shutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.cases.catalogue import CASES, FAMILIES, WRITTEN, Selection, matches
from benchmarks.cases.files import BadData, Folder
from benchmarks.comparison.command import compare
from benchmarks.comparison.runner import Plan, Skip
from benchmarks.process import CallFailed
from benchmarks.solvers.peers import FORMULATIONS, PEERS
from benchmarks.studies import (
    ablation,
    diagram,
    nodes,
    paths,
    points,
    series,
    startup,
    threads,
    wide,
)
from benchmarks.studies.findings import Findings

PROGRAM = "python -m benchmarks"
_REPEATED: dict[str, Any] = {"action": "append", "default": []}


def main(argv: Sequence[str] | None = None) -> int:
    """The exit code is 1 if ddsbc was wrong, failed or never ran, and 2 for bad input."""
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = _parser()
    args = parser.parse_args(argv)
    args.line = f"{PROGRAM} {shlex.join(argv)}"
    try:
        findings = args.run(args)
    except (BadData, CallFailed, OSError) as error:
        parser.exit(2, f"{PROGRAM}: error: {error}\n")
    print(findings.text)
    return 0 if findings.sound else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(PROGRAM, description="See benchmarks/README.md.")
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, summary: str, seconds: float, run: Callable[..., Findings]) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.set_defaults(run=run)
        text = "the time limit of one solve (default: %(default)s)"
        sub.add_argument("--seconds", type=_positive, default=seconds, help=text)
        return sub

    sub = command("compare", "ddsbc beside its peers", 20, _compare)
    _add_cases(sub, [family for family in FAMILIES if family not in ("long", "control", *WRITTEN)])
    _add_peers(sub)

    sub = command("diagram", "the diagram off, on and left to the solver", 10, _diagram)
    _add_cases(sub, ["ball", "linear"])

    sub = command("ablate", "each mechanism switched off in turn", 3, _ablate)
    _add_cases(sub, [*WRITTEN, "network", "control", "linear/sensing*"])
    text = "kinds, or patterns over kind/name (default: all)"
    sub.add_argument("--mechanisms", nargs="+", default=["*"], metavar="PATTERN", help=text)

    sub = command("nodes", "nodes a second", 5, _nodes)
    _add_cases(sub, ["folded", "subset", "ball", "portfolio", "linear"])
    sub.add_argument("--before", type=_folder, help="another checkout to measure as well")

    sub = command("threads", "one thread against several", 10, _threads)
    _add_cases(sub, ["long"])
    sub.add_argument("--threads", type=_count, default=2)
    sub.add_argument("--shortest", type=float, default=5, help="pass over solves of fewer seconds")

    sub = command("wide", "time and memory on wide data", 60, _wide)
    sub.add_argument("--rows", type=_count, default=1000)
    sub.add_argument("--columns", type=_count, nargs="+", default=[10_000, 100_000])
    sub.add_argument("--ridge", type=_positive, default=0.1, help="default: %(default)s")
    _add_options(sub)

    sub = command("series", "change points beside ruptures", 60, _series)
    sub.add_argument("--points", type=_count, nargs="+", default=[4000, 20_000, 200_000])
    sub.add_argument("--segments", type=_count, nargs="+", default=[100, 1000], help="mean lengths")
    sub.add_argument("--channels", type=_count, default=1, help="series that change together")
    _add_options(sub)

    sub = command("points", "unproved fits to wide data, beside abess and skglm", 10, _points)
    sub.add_argument("--rows", type=_count, nargs="+", default=[100, 400])
    sub.add_argument("--columns", type=_count, default=4000)
    sub.add_argument("--k", type=_count, default=15, help="default: %(default)s")
    _add_options(sub)

    sub = command("paths", "a quick MCP path on wide data, beside skglm", 10, _paths)
    sub.add_argument("--data", type=_folder, help="the folder of public data, for riboflavin")
    sub.add_argument("--rows", type=_count, nargs="+", default=[100, 400])
    sub.add_argument("--columns", type=_count, default=4000)
    sub.add_argument("--repeats", type=_count, default=5, help="default: %(default)s")
    _add_options(sub)

    sub = command("startup", "the first process against a later one", 10, _startup)
    sub.add_argument("--models", nargs="+", choices=startup.MODELS, default=list(startup.MODELS))
    return parser


def _add_cases(sub: argparse.ArgumentParser, default: list[str]) -> None:
    text = f"families, or patterns over family/name (default: {' '.join(default)})"
    sub.add_argument("cases", nargs="*", type=_pattern, default=default, help=text)
    sub.add_argument("--data", type=_folder, help="the folder of public data")
    _add_options(sub)


def _add_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--option", type=_option, metavar="NAME=VALUE", help="for ddsbc", **_REPEATED)


def _add_peers(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument
    add("--peers", type=_peers, default=list(PEERS), help=f"of {','.join(PEERS)}; or none")
    add("--python", type=_program, default=sys.executable, help="the peers' interpreter")
    add("--skip", type=_skip, metavar="PEER[.FORMULATION]:CASES", help="leave out", **_REPEATED)
    add("--race", action="store_true", help="stop a peer once it cannot be the fastest")
    add("--give-up", action="store_true", help="try no formulation after one that stays open")
    add("--out", type=Path, default=Path("build/benchmarks"), help="default: %(default)s")


def _compare(args: argparse.Namespace) -> Findings:
    shortcuts = {"skips": args.skip, "race": args.race, "give_up": args.give_up}
    plan = Plan(args.seconds, args.peers, args.python, options=dict(args.option), **shortcuts)
    return compare(_selection(args), plan, args.line, args.out)


def _diagram(args: argparse.Namespace) -> Findings:
    return diagram.measure(_selection(args), args.seconds, dict(args.option))


def _ablate(args: argparse.Namespace) -> Findings:
    return ablation.measure(_selection(args), args.mechanisms, args.seconds, dict(args.option))


def _nodes(args: argparse.Namespace) -> Findings:
    return nodes.measure(_selection(args), args.seconds, dict(args.option), args.before)


def _threads(args: argparse.Namespace) -> Findings:
    options = dict(args.option)
    return threads.measure(_selection(args), args.seconds, options, args.threads, args.shortest)


def _wide(args: argparse.Namespace) -> Findings:
    common = args.ridge, args.seconds, dict(args.option)
    return wide.measure([wide.Setting(args.rows, columns, *common) for columns in args.columns])


def _series(args: argparse.Namespace) -> Findings:
    sizes = [(points, segment) for segment in args.segments for points in args.points]
    return series.measure(
        [series.Setting(*size, args.seconds, dict(args.option), args.channels) for size in sizes]
    )


def _points(args: argparse.Namespace) -> Findings:
    shapes = [(rows, args.columns, k) for rows in args.rows for k in (args.k, None)]
    return points.measure(
        [points.Setting(*shape, args.seconds, dict(args.option)) for shape in shapes]
    )


def _paths(args: argparse.Namespace) -> Findings:
    options = {"node_limit": 1, "time_limit": args.seconds} | dict(args.option)
    shapes = [(rows, args.columns) for rows in args.rows]
    return paths.measure(Folder(args.data), shapes, args.repeats, options)


def _startup(args: argparse.Namespace) -> Findings:
    return startup.measure(args.models, args.seconds)


def _selection(args: argparse.Namespace) -> Selection:
    selection = Selection(args.cases, Folder(args.data))
    selection.check_files()
    return selection


def _require(condition: object, message: str) -> None:
    if not condition:
        raise argparse.ArgumentTypeError(message)


def _count(text: str) -> int:
    _require(int(text) > 0, f"{text} is not a positive whole number")
    return int(text)


def _positive(text: str) -> float:
    _require(0 < float(text) < math.inf, f"{text} is not a positive, finite number")
    return float(text)


def _folder(text: str) -> Path:
    _require(Path(text).is_dir(), f"{text} is not a folder")
    return Path(text)


def _program(text: str) -> str:
    _require(shutil.which(text), f"{text} is not a program")
    return text


def _pattern(text: str) -> str:
    known = any(matches(case, text) for case in CASES)
    _require(known, f"{text!r} matches no case; the families are {', '.join(FAMILIES)}")
    return text


def _peers(text: str) -> list[str]:
    names = set() if text == "none" else set(text.split(","))
    _require(names <= PEERS.keys(), f"{text!r} is not a list of peers from {','.join(PEERS)}")
    return [peer for peer in PEERS if peer in names]


def _skip(text: str) -> Skip:
    who, colon, pattern = text.partition(":")
    peer, dot, formulation = who.partition(".")
    _require(colon and peer in PEERS, f"{text!r} does not start with a peer and a colon")
    _require(
        not dot or formulation in FORMULATIONS,
        f"{formulation!r} is not one of {', '.join(FORMULATIONS)}",
    )
    return Skip(who, _pattern(pattern))


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    _require(equals, f"{text!r} is not NAME=VALUE")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value
