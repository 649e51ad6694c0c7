"""Which code and packages are making the results."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import cri_lib
from cri_lib.bundled import ROOT
from cri_lib.files import digest_of

_NUMERICAL = ("numpy", "scipy", "pandas", "numba", "scikit-learn")
_OTHERS = ("cri-book", "pyarrow", "papermill", "jupyter-book")


def package_versions() -> dict[str, str]:
    """Those of Python and the main packages."""
    return {"python": platform.python_version(), **{name: version(name) for name in (*_OTHERS, *_NUMERICAL)}}


@cache
def code_version() -> str:
    """A checksum of the library's source, its reference tables and the numerical packages' versions."""
    paths = [*Path(cri_lib.__file__).parent.rglob("*.py"), *(ROOT / "data").glob("*.csv")]
    # Read as text, so that line endings do not count.
    texts = sorted(path.read_text(encoding="utf-8") for path in paths)
    return digest_of(*texts, *map(version, _NUMERICAL))[:16]
