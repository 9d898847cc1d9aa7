"""Sobol' sensitivity indices for every cell and timestep of a model's output."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Names load on first use, so that the command line starts at once and no call pays for another.
_HOMES = {
    "Choice": "design.inputs",
    "Command": "external.command",
    "DataWarning": "cautions",
    "Emulator": "emulator.fitted",
    "Full": "design.schemes",
    "Input": "design.inputs",
    "Joint": "design.inputs",
    "Multi": "design.schemes",
    "ResultWarning": "cautions",
    "RunWarning": "cautions",
    "Seed": "design.inputs",
    "Study": "store.study",
    "Trajectories": "design.schemes",
    "UsageWarning": "cautions",
    "XsobolWarning": "cautions",
    "analyze": "pickfreeze.analyze",
    "assess": "design.assessment",
    "collect": "external.collection",
    "convergence": "pickfreeze.analyze",
    "correlation_ratio": "ensemble.regression",
    "create_study": "store.study",
    "delta": "ensemble.delta",
    "describe": "summary.methods_text",
    "emulate": "emulator.emulation",
    "evaluate": "run.evaluate",
    "from_salib": "external.from_salib",
    "models": "models",
    "open_emulator": "emulator.fitted",
    "open_runs": "external.open_runs",
    "open_study": "store.study",
    "pawn": "ensemble.pawn",
    "plot": "plot",
    "read_inputs": "parsing.input_files",
    "refine": "refinement",
    "regress": "ensemble.regression",
    "report": "reporting.from_python",
    "run_table": "external.run_table",
    "sample": "design.sampling",
    "screen": "pickfreeze.screening",
    "table": "summary.ranking",
    "uncertainty": "ensemble.uncertainty",
}
__all__ = [name for name, home in _HOMES.items() if name != home]

if TYPE_CHECKING:
    from xsobol import models as models
    from xsobol import plot as plot
    from xsobol.cautions import DataWarning as DataWarning
    from xsobol.cautions import ResultWarning as ResultWarning
    from xsobol.cautions import RunWarning as RunWarning
    from xsobol.cautions import UsageWarning as UsageWarning
    from xsobol.cautions import XsobolWarning as XsobolWarning
    from xsobol.design.assessment import assess as assess
    from xsobol.design.inputs import Choice as Choice
    from xsobol.design.inputs import Input as Input
    from xsobol.design.inputs import Joint as Joint
    from xsobol.design.inputs import Seed as Seed
    from xsobol.design.sampling import sample as sample
    from xsobol.design.schemes import Full as Full
    from xsobol.design.schemes import Multi as Multi
    from xsobol.design.schemes import Trajectories as Trajectories
    from xsobol.emulator.emulation import emulate as emulate
    from xsobol.emulator.fitted import Emulator as Emulator
    from xsobol.emulator.fitted import open_emulator as open_emulator
    from xsobol.ensemble.delta import delta as delta
    from xsobol.ensemble.pawn import pawn as pawn
    from xsobol.ensemble.regression import correlation_ratio as correlation_ratio
    from xsobol.ensemble.regression import regress as regress
    from xsobol.ensemble.uncertainty import uncertainty as uncertainty
    from xsobol.external.collection import collect as collect
    from xsobol.external.command import Command as Command
    from xsobol.external.from_salib import from_salib as from_salib
    from xsobol.external.open_runs import open_runs as open_runs
    from xsobol.external.run_table import run_table as run_table
    from xsobol.parsing.input_files import read_inputs as read_inputs
    from xsobol.pickfreeze.analyze import analyze as analyze
    from xsobol.pickfreeze.analyze import convergence as convergence
    from xsobol.pickfreeze.screening import screen as screen
    from xsobol.refinement import refine as refine
    from xsobol.reporting.from_python import report as report
    from xsobol.run.evaluate import evaluate as evaluate
    from xsobol.store.study import Study as Study
    from xsobol.store.study import create_study as create_study
    from xsobol.store.study import open_study as open_study
    from xsobol.summary.methods_text import describe as describe
    from xsobol.summary.ranking import table as table


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'xsobol' has no attribute {name!r}")
    module = import_module(f"xsobol.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
