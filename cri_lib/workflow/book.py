"""Rendering the executed notebooks and the guide as a book that opens offline."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import unquote

import nbformat
import yaml
from filelock import FileLock
from platformdirs import user_cache_path

from cri_lib._support.storage import digest_of, sha256
from cri_lib.errors import NotebookFailure
from cri_lib.workflow.inclusions import inclusions
from cri_lib.workflow.manifest import Manifest
from cri_lib.workflow.notebooks import chapters
from cri_lib.workflow.pages import as_typed, page_and_download
from cri_lib.workflow.printing import PDF, print_page
from cri_lib.workflow.project import copy_pages, project_root
from cri_lib.workflow.versions import code_version, figures_version, package_versions

# The monitor's table and chart libraries, by the package that ships each.
_LIBRARIES = {
    "itables": {"datatables.js": "html/dt_bundle.js", "datatables.css": "html/dt_bundle.css"},
    "plotly": {"plotly.js": "package_data/plotly.min.js"},
}
# Sphinx keeps most of the objects that it makes, so frequent garbage collection wastes time.
_SELDOM_COLLECTING = "import atexit, gc; gc.set_threshold(1_000_000); atexit.register(gc.freeze)"


def _manual_checksum() -> str:
    """Checksum the pages that are not notebooks, and the library that they document."""
    root = project_root()
    paths = [root / "_config.yml", *filter(Path.is_file, sorted((root / "book").rglob("*")))]
    files = [(path.relative_to(root).as_posix(), sha256(path)) for path in paths]
    return digest_of(code_version(), figures_version(), files)


def book_checksum(folder: Path, manifest: Manifest, own_stage: str) -> str:
    """Checksum everything that the book is made from."""
    record = manifest.model_dump_json(exclude={"stages": {own_stage}}) + as_typed(folder)
    return digest_of(_manual_checksum(), record, *map(sha256, chapters().values()))[:16]


def _list_own_chapters(contents: Path) -> None:
    """Add the notebooks that the table of contents lacks, as a last part."""
    toc = yaml.safe_load(contents.read_text(encoding="utf-8"))
    listed = {chapter.get("file") for part in toc["parts"] for chapter in part["chapters"]}
    if own := [
        {"file": file} for name in chapters() if (file := f"notebooks/{name}") not in listed
    ]:
        toc["parts"].append({"caption": "Your chapters", "chapters": own})
        contents.write_text(yaml.safe_dump(toc), encoding="utf-8")


def _jupyter_book(source: Path, builder: str, folder: Path, staged: Path) -> Path:
    command = [
        sys.executable,
        "-Xutf8",  # Windows would read and write its own code page
        "-c",
        f"{_SELDOM_COLLECTING}; from jupyter_book.cli.main import main; main()",
        "build",
        "-q",
        "--builder",
        builder,
    ]
    command += ["-W", "--keep-going"] if builder == "html" else []
    built = subprocess.run(
        [*command, "."],
        cwd=source,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        check=False,
    )
    if built.returncode:
        (staged / "book.log").write_text(built.stdout + built.stderr, encoding="utf-8")
        first = "\n".join(
            [
                line
                for line in built.stderr.splitlines()
                if re.search("WARNING|ERROR|CRITICAL", line)
            ][:4]
        )
        raise NotebookFailure(
            f"The results are saved, but the book did not build:\n{first}\nThe whole log:"
            f" {folder / 'book.log'}"
        )
    return source / "_build" / builder


def _add_page_data(folder: Path, manifest: Manifest, html: Path) -> None:
    """Copy into the book the files that up-to-date chapters saved under `page_data/`.

    The JavaScript libraries that display them are copied too, with their licences.
    """
    current = [stage for name, stage in manifest.stages.items() if not manifest.outdated_by(name)]
    paths = [
        folder / name
        for stage in current
        for name in stage.files
        if name.startswith("results/page_data/")
    ]
    for target in (html / "page_data", lib := html / "_static/lib"):
        target.mkdir()
    for path in filter(Path.exists, paths):
        shutil.copyfile(path, html / "page_data" / path.name)
    for name, files in _LIBRARIES.items() if paths else ():
        package = distribution(name)
        licence = next(
            file for file in package.files or () if "dist-info/licenses/LICENSE" in str(file)
        )
        (lib / f"{name}-LICENSE.txt").write_bytes(licence.read_binary())
        for ours, theirs in files.items():
            content = Path(str(package.locate_file(f"{name}/{theirs}"))).read_text(encoding="utf-8")
            # A page opened from disk cannot import a module, so make DataTables a plain script.
            script, modules = re.subn(
                r"export\{[^}]*?([\w$]+) as default[^}]*\}", r"window.DataTable=\1", content
            )
            (lib / ours).write_text(
                f"(()=>{{{script}\n}})()" if modules else content, encoding="utf-8"
            )


@contextmanager
def _beside_last_build(source: Path, outline: str) -> Iterator[Path]:
    """Yield a copy of `source` that holds Sphinx's cache, so that only changed pages are rebuilt.

    The cache is dropped if the `outline` has changed. It includes pickles, so it is kept in the
    user's own cache folder. If that is in use or cannot be written to, the book is built afresh in
    `source`.
    """
    kept = user_cache_path("cri-book") / "last_book"
    try:
        kept.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(kept.with_suffix(".lock")).acquire(blocking=False)
    except OSError:
        yield source
        return
    with lock:
        stamp = kept / "_build" / outline
        if not stamp.exists():
            shutil.rmtree(kept, ignore_errors=True)
        stamp.unlink(missing_ok=True)  # so that a build that fails is not built upon
        for path in filter(Path.is_file, source.rglob("*")):
            copy = kept / path.relative_to(source)
            if not copy.exists() or copy.read_bytes() != path.read_bytes():
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, copy)
        yield kept
        stamp.touch()


def _outline(pages: Mapping[str, nbformat.NotebookNode]) -> str:
    """Checksum what one page can show of the others: headings, labels, citations and the guide."""
    # An outdated page has a notice and no "Try it", and neither concerns the other pages.
    shared = r"(?m)^#+ (?!Try it).*|\{cite:\w\}`[^`]*`|^\(.*\)=$"
    texts = {
        name: re.findall(
            shared, "\n".join(cell.source for cell in page.cells if "outputs" not in cell)
        )
        for name, page in pages.items()
    }
    return digest_of(texts, _manual_checksum(), package_versions())[:16]


def _drop_unused_images(html: Path) -> None:
    """Delete the figures that Sphinx kept from earlier builds, which may show other data."""
    pages = [page.read_text(encoding="utf-8") for page in html.rglob("*.html")]
    used = {unquote(name) for page in pages for name in re.findall(r'_images/([^"]+)"', page)}
    for image in [*html.glob("_images/*"), *html.parent.glob("jupyter_execute/*.*")]:
        if image.name not in used:
            image.unlink()


def _drop_repeated_script(html: Path) -> None:
    """Keep one of the two copies that Sphinx writes of a script, since the second is an error."""
    twice = re.compile(r"(?s)(<script>const THEBE_JS_URL[^<]*</script>)(.{,2000}?)\1")
    for page in html.rglob("*.html"):
        text, repeats = twice.subn(r"\1\2", page.read_text(encoding="utf-8"))
        if repeats:
            page.write_text(text, encoding="utf-8")


def build_book(folder: Path, manifest: Manifest, staged: Path, *, pdf: bool) -> None:
    """Build the book into `staged/html`. If that fails, write its log to `staged` and raise."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        source = Path(scratch, "book")
        copy_pages(project_root(), Path(scratch), "book")
        Path(scratch, "_config.yml").rename(source / "_config.yml")
        _list_own_chapters(source / "_toc.yml")
        for name, text in inclusions(folder, manifest).items():
            (source / f"_{name}.txt").write_text(text + "\n", encoding="utf-8")
        (source / "notebooks").mkdir(exist_ok=True)
        pages, downloads = {}, {}
        for name in chapters():
            file = f"notebooks/{name}.ipynb"
            pages[file], downloads[file] = page_and_download(name, folder, manifest)
            nbformat.write(pages[file], source / file)
        with _beside_last_build(source, _outline(pages)) as workspace:
            html = _jupyter_book(workspace, "html", folder, staged)
            _drop_unused_images(html)
            _drop_repeated_script(html)
            shutil.copytree(html, staged / "html")
        for file, download in downloads.items():
            if (offered := staged / "html/_sources" / file).exists():
                nbformat.write(download, offered)
        _add_page_data(folder, manifest, staged / "html")
        if pdf:
            one_page = _jupyter_book(source, "singlehtml", folder, staged) / "index.html"
            print_page(one_page, staged / "html" / PDF)
