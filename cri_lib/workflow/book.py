"""Rendering the executed notebooks and the manual as a book that opens offline."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat

from cri_lib.files import digest_of, sha256
from cri_lib.merton.estimation import STATUS_MEANINGS
from cri_lib.workflow.manifest import Manifest
from cri_lib.workflow.notebooks import NotebookFailure, chapters
from cri_lib.workflow.project import copy_pages, project_root
from cri_lib.workflow.settings import described
from cri_lib.workflow.versions import code_version

_BRACED, _AS_CODE = re.compile(r"{.*}"), r"`\g<0>`"
_SIMULATED = (
    "```{admonition} This copy was built on a simulated world\n:class: warning\n"
    "The numbered chapters show invented firms. Only the case studies use real data.\n```"
)
_OWN_DATA = (
    "```{note}\nFrom chapter 2 on, the numbered chapters of this copy were computed from the run's input tables.\n```"
)


def _sources(notebook: nbformat.NotebookNode) -> list[str]:
    return [cell.source for cell in notebook.cells if "injected-parameters" not in cell.metadata.get("tags", [])]


def _page(name: str, source: Path, folder: Path, manifest: Manifest) -> nbformat.NotebookNode:
    """A chapter as the book shows it: one folded parameters cell, or a notice if it is not current."""
    executed = folder / "notebooks" / source.name
    try:
        page = nbformat.read(executed, as_version=4)
    except (OSError, ValueError):
        page = None
    if page is None or any(cell.metadata.get("papermill", {}).get("status") != "completed" for cell in page.cells):
        reason = "has not been run to its end in this folder"
    elif _sources(page) != _sources(nbformat.read(source, as_version=4)):
        # Its text could refer to equations and figures that the other pages no longer have.
        reason = "has changed since it was run in this folder"
    elif name in manifest.stages and manifest.stages[name].seconds is None:
        reason = "was last run by hand, so the copy in this folder does not show its results"
    elif (cause := manifest.outdated_by(name)) == name:
        reason = "awaits a rerun"
    elif cause:
        reason = f"is outdated, because the results of `{cause}` have changed"
    else:
        page.cells = [cell for cell in page.cells if "parameters" not in cell.metadata.get("tags", [])]
        for cell in (cell for cell in page.cells if "injected-parameters" in cell.metadata.get("tags", [])):
            cell.metadata["tags"] = ["parameters", "hide-input"]
            cell.metadata["mystnb"] = {
                "code_prompt_show": "Show this run's parameters",
                "code_prompt_hide": "Hide parameters",
            }
        return page
    page = nbformat.read(source, as_version=4)
    notice = f"```{{warning}}\nThis chapter {reason}. `cri run --from {name}` computes it.\n```"
    page.cells.insert(1, nbformat.v4.new_markdown_cell(notice))
    return page


def _inclusions(manifest: Manifest) -> dict[str, str]:
    """Markdown that pages include, made from the code so that it cannot drift."""
    settings = [f"| `{name}` | `{default}` | {_BRACED.sub(_AS_CODE, text)} |" for name, default, text in described()]
    statuses = [f"| `{status}` | {meaning} |" for status, meaning in STATUS_MEANINGS.items()]
    return {
        "this_run": _SIMULATED if manifest.simulated else _OWN_DATA,
        "settings": "\n".join(["| Setting | Default | Meaning |", "|---|---|---|", *settings]),
        "statuses": "\n".join(["| Status | Meaning |", "|---|---|", *statuses]),
    }


def book_checksum(manifest: Manifest, own_stage: str) -> str:
    """Of all that the pages are made from."""
    paths = [project_root() / "_config.yml", *sorted((project_root() / "book").rglob("*.*")), *chapters().values()]
    record = manifest.model_dump_json(exclude={"stages": {own_stage}})
    return digest_of(code_version(), record, *(sha256(path) for path in paths if path.is_file()))[:16]


def build_book(folder: Path, manifest: Manifest, staged: Path) -> None:
    """Write the run folder's `html/` in `staged`, or else the log of why it did not build."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "book")
        copy_pages(project_root(), Path(scratch), "book")
        Path(scratch, "_config.yml").rename(source / "_config.yml")
        for name, text in _inclusions(manifest).items():
            (source / f"_{name}.txt").write_text(text + "\n", encoding="utf-8")
        (source / "notebooks").mkdir()
        for name, path in chapters().items():
            nbformat.write(_page(name, path, folder, manifest), source / "notebooks" / path.name)
        command = [
            sys.executable,
            "-c",
            "from jupyter_book.cli.main import main; main()",
            "build",
            "-W",
            "--keep-going",
            "-q",
            ".",
        ]
        built = subprocess.run(command, cwd=source, capture_output=True, text=True, errors="replace", check=False)
        log = folder / "book.log"
        if built.returncode:
            (staged / log.name).write_text(built.stdout + built.stderr, encoding="utf-8")
            first = "\n".join(
                [line for line in built.stderr.splitlines() if re.search("WARNING|ERROR|CRITICAL", line)][:4]
            )
            raise NotebookFailure(f"The results are saved, but the book did not build:\n{first}\nThe whole log: {log}")
        shutil.copytree(source / "_build" / "html", staged / "html")
