"""Finding, inspecting and executing the chapters' notebooks, whether bundled or the user's own."""

import ast
import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError
from papermill.engines import NBClientEngine, papermill_engines

from cri_lib._support.progress import TERMINAL_VARIABLE
from cri_lib.errors import FULL_DISK, FULL_DISK_CODES, InputError, NotebookFailure, suggest
from cri_lib.inputs.sources.public import DATA_VARIABLE, data_folder
from cri_lib.intensity.options import CalibrationOptions
from cri_lib.workflow.kernels import kernel_manager
from cri_lib.workflow.project import STYLE_FILE, project_root
from cri_lib.workflow.settings import PATHS, Settings
from cri_lib.workflow.supplied_table import lacking, pass_over_cells

# These settings are stored with the models, so later notebooks need not declare them.
HANDED_DOWN = set(CalibrationOptions.model_fields) - {"second_seed"}
_USER_ERRORS = ("InputError", "DataUnavailable")
_LONGEST_REPORT = 4  # lines of an unexpected error's message


def _environment(variables: Mapping[str, str]) -> dict[str, str]:
    # The kernel starts in the run folder, from where a relative path would point elsewhere.
    environment = {
        **os.environ,
        **variables,
        "PYTHONUTF8": "1",
        TERMINAL_VARIABLE: "1",
        DATA_VARIABLE: str(data_folder()),
    }
    environment.pop("MPLBACKEND", None)
    if (style := project_root() / STYLE_FILE).is_file():
        environment["MATPLOTLIBRC"] = str(style)
    # Idle threads must sleep and not spin, since another notebook wants the core.
    return {"OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "4"} | environment


class _SavingOnce(NBClientEngine):
    """A papermill engine that saves the notebook only when it ends or fails.

    The standard engine saves it, with all its figures, twice for each cell.
    """

    @classmethod
    def execute_managed_notebook(cls, nb_man: Any, *arguments: Any, **options: Any) -> Any:
        path = nb_man.output_path
        nb_man.output_path = None
        try:
            return super().execute_managed_notebook(nb_man, *arguments, **options)
        finally:
            nb_man.output_path = path


papermill_engines.register(__name__, _SavingOnce)


def chapters() -> dict[str, Path]:
    """Return the path of each notebook by name, in run order."""
    return {
        path.stem: path
        for path in sorted(
            (project_root() / "notebooks").glob("[!.]*.ipynb"), key=lambda path: path.stem
        )
    }


def find_chapter(given: str) -> str:
    """Return a notebook's name, given that name, its file name, or its number such as 3b."""
    wanted = Path(given).name.removesuffix(".ipynb")
    matches = [name for name in chapters() if wanted in (name, name.partition("_")[0])]
    if len(matches) != 1:
        raise InputError(
            f"'{given}' does not name one notebook. {suggest(wanted, matches or chapters())}"
        )
    return matches[0]


def read_notebook(path: Path) -> nbformat.NotebookNode:
    """Read a notebook, and set it to run on this Python whatever kernel it was written with."""
    try:
        notebook = nbformat.read(path, as_version=4)
    except (ValueError, AttributeError, nbformat.ValidationError):
        raise InputError(
            f"{path} is not a readable notebook. Mend it, or move it out of that folder."
        ) from None
    notebook.metadata["kernelspec"] = {
        "name": "python3",
        "display_name": "Python 3",
        "language": "python",
    }
    return notebook


def _assigned(source: str) -> set[str]:
    """Find the names that a cell assigns at its top level."""
    try:
        lines = ast.parse(re.sub(r"(?m)^[%!].*", "", source)).body
    except SyntaxError:
        return set(re.findall(r"(?m)^(\w+)\s*[:=]", source))
    targets: list[ast.expr] = [line.target for line in lines if isinstance(line, ast.AnnAssign)]
    targets += [target for line in lines if isinstance(line, ast.Assign) for target in line.targets]
    names = (node for target in targets for node in ast.walk(target) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def parameters_of(notebook: Path) -> set[str]:
    """Find the names that a notebook's parameters cell declares.

    papermill's own inspection misses some, such as `x: float | None`.
    """
    cells = read_notebook(notebook).cells
    return next(
        (_assigned(cell.source) for cell in cells if "parameters" in cell.metadata.get("tags", [])),
        set(),
    )


def unreached(notebook: Path, settings: Settings) -> list[str]:
    """List warnings about settings that a notebook handles outside its parameters cell.

    It may read a setting without declaring it, or override the run's value with a constant.
    """
    cells = [cell for cell in read_notebook(notebook).cells if cell.cell_type == "code"]
    tagged = next((cell for cell in cells if "parameters" in cell.metadata.get("tags", [])), None)
    text = "\n".join(cell.source for cell in cells if cell is not tagged)
    constants = re.findall(r"""(?m)^(\w+) *(?::[^=\n]+)?= *(?:[-\d."']|True|False|None)""", text)
    undeclared = Settings.model_fields.keys() - {*parameters_of(notebook), *HANDED_DOWN}
    return [
        f"{notebook.stem} reads {name} without declaring it, so a change to it does not rerun the"
        f" notebook. Add `{name} = None` to the cell that is tagged parameters."
        for name in sorted(undeclared.intersection(re.findall(r"settings\.(\w+)", text)))
    ] + [
        f"{notebook.stem} sets {name} itself, so the run's value does not reach it. Assign it only"
        " in the cell that is tagged parameters."
        for name, value in settings
        if name in constants and value != Settings.model_fields[name].default
    ]


def _literal(path: Path) -> str:
    """Escape the braces in a path, which papermill would read as a template."""
    return str(path).replace("{", "{{").replace("}", "}}")


def execute(
    notebook: Path, output: Path, run_folder: Path, settings: Settings, variables: Mapping[str, str]
) -> None:
    """Run a notebook in the run folder, passing it those of the settings that it declares."""
    declared = parameters_of(notebook)
    values = settings.model_dump(mode="json")
    # Paths reach the notebook through the manifest, which keeps them out of the book.
    parameters = {
        name: value for name, value in values.items() if name in declared and name not in PATHS
    }
    content = read_notebook(notebook)
    # A chapter that does not hand a path on to `Run` has no other way to learn it.
    text = "\n".join(cell.source for cell in content.cells)
    parameters |= {
        name: values[name]
        for name in PATHS
        if name in declared and values[name] and f"{name}={name}" not in text
    }
    pass_over_cells(content, lacking(settings, run_folder))
    output.parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    partial = f"The notebook as far as it ran: {run_folder / 'notebooks' / notebook.name}"
    try:
        papermill.execute_notebook(
            content,
            _literal(output),
            {"run_dir": ".", **parameters},
            kernel_name="python3",
            progress_bar=False,
            kernel_manager_class=kernel_manager(run_folder, _environment(variables)),
            engine_name=__name__,
            # A graceful exit can print a ZeroMQ assertion on the terminal.
            shutdown_kernel="immediate",
            extra_arguments=[
                "--IPKernelApp.capture_fd_output=False",
                "--IPKernelApp.log_level=ERROR",
                "--HistoryManager.enabled=False",
            ],
        )
    except papermill.PapermillExecutionError as error:
        if error.ename in _USER_ERRORS:
            raise InputError(f"{error.evalue}\n{partial}") from None
        if any(f"errno {code}]" in error.evalue.lower() for code in FULL_DISK_CODES):
            raise NotebookFailure(FULL_DISK) from None
        lines = re.sub(r"\x1b\[[\d;]*m", "", error.evalue).splitlines()[:_LONGEST_REPORT]
        summary = "\n".join(line[:300] for line in lines)
        raise NotebookFailure(
            f"{notebook.stem} failed in cell {error.exec_count}: {error.ename}:"
            f" {summary}\n{partial}"
        ) from None
    except DeadKernelError:
        raise NotebookFailure(
            f"{notebook.stem} lost its kernel, perhaps for lack of memory.\n{partial}"
        ) from None
    executed = nbformat.read(output, as_version=4)
    for key in ("input_path", "output_path"):
        executed.metadata["papermill"].pop(key, None)
    nbformat.write(executed, output)


def with_new_text(notebook: Path, executed: Path, output: Path) -> None:
    """Write `notebook` with the outputs of its `executed` copy, whose code must be the same."""
    earlier = nbformat.read(executed, as_version=4)
    computed = [cell for cell in earlier.cells if cell.cell_type == "code"]
    injected = [cell for cell in computed if "injected-parameters" in cell.metadata.tags]
    own = (cell for cell in computed if cell not in injected)
    cells = []
    for cell in read_notebook(notebook).cells:
        if cell.cell_type == "code":
            ran = next(own)
            cell.update(outputs=ran.outputs, execution_count=ran.execution_count)
            of_the_run = ran.metadata.keys() & {"tags", "papermill", "execution"}
            cell.metadata.update({key: ran.metadata[key] for key in of_the_run})
        cell.metadata.setdefault("papermill", {"status": "completed"})
        cells.append(cell)
    tagged = (n for n, cell in enumerate(cells, 1) if "parameters" in cell.metadata.get("tags", []))
    place = next(tagged, 0)
    earlier.cells = [*cells[:place], *injected, *cells[place:]]
    output.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(earlier, output)
