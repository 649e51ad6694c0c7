"""Printing the book's one-page form with a browser, which typesets the equations as on screen."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from cri_lib.errors import InputError
from cri_lib.workflow.notebooks import NotebookFailure

PDF = "book.pdf"
_BROWSERS = (
    "chromium",
    "chromium-browser",
    "google-chrome",
    "chrome",
    "msedge",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    "C:/Program Files/Google/Chrome/Application/chrome.exe",
    "C:/Program Files (x86)/Microsoft/Edge/Application/msedge.exe",
)


def find_browser() -> str:
    """The first browser of Chrome's family that is installed."""
    for found in filter(None, map(shutil.which, _BROWSERS)):
        return found
    raise InputError("--pdf needs Chrome, Chromium or Edge. Install one and put it on the PATH.")


def print_page(page: Path, target: Path) -> None:
    """Write the page as a PDF with bookmarks."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        options = ["--headless", f"--user-data-dir={profile}", "--disable-background-networking"]
        options += ["--virtual-time-budget=120000", "--no-pdf-header-footer", "--generate-pdf-document-outline"]
        # Chrome will not start its sandbox for root, as in a container.
        options += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        command = [find_browser(), *options, f"--print-to-pdf={target}", page.as_uri()]
        printed = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if not target.exists():
        raise NotebookFailure(f"The book is built, but the browser made no PDF:\n{printed.stderr[-500:]}")
