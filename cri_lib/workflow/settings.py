"""Every setting of a run, and reading them from presets, files and the command line."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import yaml
from pydantic import Field, NonNegativeFloat, model_validator

from cri_lib._support.options import Options, validated
from cri_lib.errors import InputError, suggest
from cri_lib.inputs.read_options import ReadOptions
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.measures.options import MeasureOptions
from cri_lib.merton.options import DtdOptions
from cri_lib.systemic.options import SystemicOptions
from cri_lib.treatment.options import TreatmentOptions
from cri_lib.workflow.choices import PRESETS

if TYPE_CHECKING:
    from cri_lib.simulation.blueprint import Blueprint

DEFAULT_PRESET = "demo"
PATHS = ("data", "update_from", "scenario_file", "panel_file", "pds_file", "loans_file")
_UNSET = ("", "none", "null", "~")


class WorldOptions(Options):
    """Where the input tables, and any earlier models, come from."""

    data: str = Field(default="", description="Folder of input tables; empty for a simulated world")
    preset: Literal["tiny", "demo", "global", "us"] = Field(
        default="demo",
        description="A simulated world's size (tiny, demo or global), or us for real US firms",
    )
    simulated_firms: int | None = Field(
        default=None, ge=100, description="Firms in the simulated world, in place of the preset's"
    )
    simulated_years: int | None = Field(
        default=None,
        ge=4,
        le=60,
        description="Years in the simulated world, in place of the preset's",
    )
    default_multiple: float | None = Field(
        default=None,
        gt=0,
        description="Factor on simulated default intensities, in place of the preset's",
    )
    update_from: str = Field(
        default="",
        description="An earlier run's models folder, to update in place of fitting afresh",
    )
    panel_file: str = Field(
        default="", description="File with your own panel of covariates, to start at chapter 3d"
    )
    pds_file: str = Field(
        default="", description="File with your own table of PDs, to start at chapter 4"
    )
    teaching_firms: int = Field(
        default=20000, ge=2000, description="Firms in the known-answer panel of chapters 1a and 1b"
    )

    @property
    def first_table(self) -> Path | None:
        """The supplied table that the run starts from, if it does not start from prices."""
        if self.panel_file and self.pds_file:
            raise InputError("Give panel_file or pds_file, not both.")
        return Path(given) if (given := self.panel_file or self.pds_file) else None

    def blueprint(self) -> "Blueprint":
        """Return the design of the preset's simulated world, with any changes asked for."""
        from cri_lib.simulation.blueprint import BLUEPRINTS  # this loads the whole simulator

        if self.preset not in BLUEPRINTS:
            raise InputError(
                f"The preset {self.preset} is for real firms. Get their tables with `cri fetch us"
                " --out DIR`, and then run with --data DIR."
            )
        changes: dict[str, Any] = {
            "firms": self.simulated_firms,
            "years": self.simulated_years,
            "default_multiple": self.default_multiple,
        }
        return replace(
            BLUEPRINTS[self.preset], **{name: value for name, value in changes.items() if value}
        )


class LoanOptions(Options):
    """The settings of the chapter on a loan book."""

    loans_file: str = Field(default="", description="File of loans; empty for an invented example")
    loan_curve: Literal["report", "no_other_exits"] = Field(
        default="report",
        description=(
            "PDs behind provisions: report, or no_other_exits for a lender who stays exposed"
        ),
    )
    stage_2_multiple: float = Field(
        default=3.0,
        ge=1,
        description="Lifetime PD over that at origination, from which a loan is in stage 2",
    )
    low_risk_pd: float = Field(
        default=0.003, ge=0, le=1, description="One-year PD below which a loan stays in stage 1"
    )
    watch_pd: float = Field(
        default=0.02, gt=0, lt=1, description="One-year PD from which a firm is on the watchlist"
    )
    scenario_weights: dict[str, NonNegativeFloat] = Field(
        default={},
        description="Chance of each stress scenario, the rest being the baseline's: {Crash: 0.2}",
    )


class Settings(
    LoanOptions,
    SystemicOptions,
    MeasureOptions,
    CalibrationOptions,
    DtdOptions,
    TreatmentOptions,
    ReadOptions,
    WorldOptions,
):
    """All the settings of a run. Each layer of the library defines its own in a base class."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Parse text according to the setting's type, since shells and papermill pass only text."""
        values = dict(given)
        for name, value in given.items():
            default = cls.model_fields[name].default
            if isinstance(value, str) and default is None and value.lower() in _UNSET:
                values[name] = None
            elif isinstance(value, str) and isinstance(default, list | dict):
                bare_list = isinstance(default, list) and not value.lstrip().startswith("[")
                values[name] = _parse_yaml(f"[{value}]" if bare_list else value, name) or default
        return values


def _parse_yaml(text: str, source: str) -> Any:
    try:
        # This loader leaves every scalar as text, so NO stays Norway and 007 keeps its zeros.
        return yaml.load(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def read_config(path: Path) -> dict[str, Any]:
    """Read settings from a YAML, JSON or TOML file. Paths in it are relative to the file."""
    try:
        content = path.read_bytes()
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
        values = (
            tomllib.loads(text)
            if path.suffix.lower() == ".toml"
            else _parse_yaml(text, str(path)) or {}
        )
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path.") from None
    except (UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(
            f"{path} cannot be read: {error}. Correct it and save it as UTF-8."
        ) from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold one setting a line, such as `particles: 500`.")
    for name in (name for name in PATHS if isinstance(values.get(name), str) and values[name]):
        values[name] = str(path.parent / Path(values[name]).expanduser())
    return values


def gather(config: Path | None, pairs: Iterable[tuple[str, str]], **flags: Any) -> dict[str, Any]:
    """Collect the user's settings. Flags override `-p` pairs, which override the config file."""
    given = {name: str(value) for name, value in flags.items() if value is not None}
    return {**(read_config(config) if config else {}), **dict(pairs), **given}


def resolve(asked: Mapping[str, Any], earlier: Settings | None = None) -> Settings:
    """Validate the settings that were `asked` for, and fill in the rest.

    Those come from the preset, and failing that from the `earlier` settings or the defaults. A
    preset that `earlier` already used is not applied again.
    """
    preset = asked.get("preset", DEFAULT_PRESET)
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"There is no preset '{preset}'. {suggest(str(preset), PRESETS)}")
    from_preset = {} if earlier and preset == earlier.preset else PRESETS[preset]
    settings = validated(
        Settings, {**(earlier.model_dump(mode="json") if earlier else {}), **from_preset, **asked}
    )
    given = {name: path for name in PATHS if (path := getattr(settings, name))}
    return settings.model_copy(
        update={name: str(Path(path).expanduser().resolve()) for name, path in given.items()}
    )


def described() -> list[tuple[str, str, str]]:
    """List each setting's name, its default as it would be typed, and its description."""
    shown = {"None": "none", "": '""', "True": "true", "False": "false"}
    return [
        (name, shown.get(str(field.default), str(field.default)), str(field.description))
        for name, field in Settings.model_fields.items()
    ]
