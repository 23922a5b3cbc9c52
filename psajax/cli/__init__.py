"""This package implements the `psajax` command. The command's flags are public, but these modules are not."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

import psajax
from psajax.cli import bench, reproduce, sweep
from psajax.compiler import folder_for_jax


class Parser(argparse.ArgumentParser):
    """An argument parser that reports a wrong flag in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the subcommand that the arguments name, and return the exit status."""
    parser = Parser(
        prog="psajax", description="Run benchmarks, or the experiments of Fernando and De Silva, arXiv 2506.00825."
    )
    parser.add_argument("--version", action="version", version=f"psajax {psajax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in (("sweep", sweep), ("reproduce", reproduce), ("bench", bench)):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_flags(command)
        command.set_defaults(run=module.run)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy code page may lack κ and ±
    flags = parser.parse_args(arguments)
    try:
        _cache_compiled_programs()
        flags.run(flags)
    except (ValueError, MemoryError, OSError) as error:
        print(f"psajax {flags.command}: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"\npsajax {flags.command}: interrupted", file=sys.stderr)
        return 130
    return 0


def _cache_compiled_programs() -> None:
    """Turn on JAX's disk cache unless the user has set one up, since compiling is most of a short study's time."""
    if not jax.config.jax_compilation_cache_dir and (folder := folder_for_jax()) is not None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
