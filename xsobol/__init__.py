"""Sobol' sensitivity indices for every cell and timestep of a model's output."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts at once and no call pays for another.
_HOMES = {
    "Choice": "design.inputs",
    "Command": "files.command",
    "Full": "design.schemes",
    "Input": "design.inputs",
    "Joint": "design.inputs",
    "Multi": "design.schemes",
    "Seed": "design.inputs",
    "Study": "study.opening",
    "Trajectories": "design.schemes",
    "analyze": "analysis.indices",
    "assess": "design.assessment",
    "collect": "files.collection",
    "convergence": "analysis.indices",
    "correlation_ratio": "analysis.ensemble",
    "create_study": "study.opening",
    "evaluate": "study.evaluation",
    "from_salib": "files.salib",
    "models": "models",
    "open_study": "study.opening",
    "plot": "plot",
    "read_inputs": "files.inputs",
    "refine": "refinement",
    "regress": "analysis.ensemble",
    "sample": "design.sampling",
    "screen": "analysis.screening",
}
__all__ = [name for name, home in _HOMES.items() if name != home]

if TYPE_CHECKING:
    from xsobol import models as models
    from xsobol import plot as plot
    from xsobol.analysis.ensemble import correlation_ratio as correlation_ratio
    from xsobol.analysis.ensemble import regress as regress
    from xsobol.analysis.indices import analyze as analyze
    from xsobol.analysis.indices import convergence as convergence
    from xsobol.analysis.screening import screen as screen
    from xsobol.design.assessment import assess as assess
    from xsobol.design.inputs import Choice as Choice
    from xsobol.design.inputs import Input as Input
    from xsobol.design.inputs import Joint as Joint
    from xsobol.design.inputs import Seed as Seed
    from xsobol.design.sampling import sample as sample
    from xsobol.design.schemes import Full as Full
    from xsobol.design.schemes import Multi as Multi
    from xsobol.design.schemes import Trajectories as Trajectories
    from xsobol.files.collection import collect as collect
    from xsobol.files.command import Command as Command
    from xsobol.files.inputs import read_inputs as read_inputs
    from xsobol.files.salib import from_salib as from_salib
    from xsobol.refinement import refine as refine
    from xsobol.study.evaluation import evaluate as evaluate
    from xsobol.study.opening import Study as Study
    from xsobol.study.opening import create_study as create_study
    from xsobol.study.opening import open_study as open_study


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'xsobol' has no attribute {name!r}")
    module = import_module(f"xsobol.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
