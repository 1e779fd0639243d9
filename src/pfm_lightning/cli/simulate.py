"""`pfm simulate`."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from pfm_lightning.cli import parsing, task_io
from pfm_lightning.config.data import SimulationOptions


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_class_arguments(SimulationOptions)
    parsing.add_out(parser)


def run(args: Namespace) -> None:
    from pfm_lightning.simulation import Simulation

    # The check imports torch, which takes longer than the simulation.
    if args.out and Path(args.out).expanduser().exists():
        task_io.check_out(args)
    simulation = Simulation(args.features, args.scores, args.classes)
    task_io.write_frame(simulation.table(args.subjects, args.seed), args.out)
