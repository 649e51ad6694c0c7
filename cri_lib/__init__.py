"""Corporate default prediction by forward intensities, after the NUS-RMI CRI Technical Report.

The names listed here are the public API, and stay compatible between releases. So do the names
that the namespaces `steps`, `figures`, `simulation`, `cases` and `stages` list.

Each name is imported when it is first used, so that a command loads only what it needs.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from cri_lib import _old_paths  # noqa: F401

_NAMES_BY_MODULE = {
    "covariates.history": ["level_and_trend"],
    "errors": ["CriWarning", "DataWarning", "FitWarning", "InputError"],
    "inputs.tables": ["read_table"],
    "intensity.breaks": ["Break"],
    "intensity.calibration": ["calibrate", "update_model"],
    "intensity.model": ["Model", "load_model"],
    "measures.distributions": ["default_count_distribution", "loss_distribution"],
    "measures.loans": ["expected_loss"],
    "measures.pd_evaluation": [
        "accuracy",
        "compare_pds",
        "grade_calibration",
        "label_outcomes",
        "rating_migration",
        "walk_forward_pds",
    ],
    "measures.pd_tables": ["aggregate_pds", "spread_table", "vulnerability_index"],
    "measures.ratings": ["implied_rating"],
    "measures.spreads": ["actuarial_spread"],
    "merton.definition": ["naive_dtd"],
    "merton.estimation": ["estimate_dtd"],
    "of_runs": ["crisifi", "stress_test"],
    "pipeline": ["calibrate_groups", "clean", "covariate_panel", "predict_pds", "read_folder"],
    "ready.scoring": ["ready_pds"],
    "reference": ["rating_scale"],
    "systemic.concord": ["concord"],
    "systemic.network": ["centrality"],
    "workflow.run_folder": ["Run"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"cri_lib.{_MODULE_OF[name]}"), name)
    if name.isidentifier() and find_spec(f"cri_lib.{name}"):
        return import_module(f"cri_lib.{name}")
    raise AttributeError(f"module 'cri_lib' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*globals(), *__all__]
