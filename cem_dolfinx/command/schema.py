"""Print the JSON Schema of a case file, for editors."""

from argparse import ArgumentParser, Namespace

from cem_dolfinx.case.json_schema import json_schema
from cem_dolfinx.command.terminal import Terminal


def add_arguments(parser: ArgumentParser) -> None:
    """Add a hint to the help of ``cem-dolfinx schema``, which takes no arguments."""
    parser.epilog = "To renew the schema that init wrote: cem-dolfinx schema > case.schema.json"


def execute(arguments: Namespace, terminal: Terminal) -> None:
    """Print the schema."""
    terminal.say(json_schema())
