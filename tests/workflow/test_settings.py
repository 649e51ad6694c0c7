import datetime
import subprocess
import sys

import nbformat
import papermill
import pytest
import yaml
from click.testing import CliRunner

from cri_lib import InputError
from cri_lib._support.storage import ROOT
from cri_lib.workflow import cli
from cri_lib.workflow.notebooks import chapters, execute, parameters_of, unreached
from cri_lib.workflow.settings import Settings, gather, resolve


def test_text_is_read_by_the_declared_type():
    pairs = [
        ("winsor_tail", "1e-4"),
        ("point_in_time", "true"),
        ("sources", "007, crsp"),
        ("delta", "none"),
        ("calibration_end", "2012-12-31"),
    ]
    settings = resolve(gather(None, pairs))
    assert (settings.winsor_tail, settings.point_in_time, settings.sources, settings.delta) == (
        1e-4,
        True,
        ["007", "crsp"],
        None,
    )
    assert settings.calibration_end == datetime.date(2012, 12, 31)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.yml", "default_economy: NO\nparticles: 300\nseed: 1\ndata: tables\npreset: tiny"),
        (
            "s.json",
            (
                '{"default_economy": "NO", "particles": 300, "seed": 1, "data": "tables", "preset":'
                ' "tiny", "delta": null}'
            ),
        ),
        (
            "s.toml",
            'default_economy = "NO"\nparticles = 300\nseed = 1\ndata = "tables"\npreset = "tiny"',
        ),
    ],
)
def test_the_command_line_overrides_the_file_which_overrides_the_preset(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8-sig")
    settings = resolve(gather(tmp_path / name, [("seed", "2")]))
    assert (
        settings.default_economy,
        settings.particles,
        settings.seed,
        settings.teaching_firms,
    ) == (
        "NO",
        300,
        2,
        4000,
    )
    assert settings.data == str(tmp_path / "tables")


def test_settings_survive_the_manifest():
    settings = resolve(
        {
            "economies": "{CAN: {currency: USD}}",
            "calibration_end": "2012-12-31",
            "column_map": "{market: {x: price}}",
        }
    )
    again = resolve(settings.model_dump(mode="json"))
    assert again == settings and again.rules().loc["CAN", ["currency", "group"]].tolist() == [
        "USD",
        "north_america",
    ]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"partciles": "5"}, "no setting 'partciles'. Did you mean 'particles'"),
        ({"particles": "many"}, "particles='many'"),
        ({"delta": "2"}, "delta='2'"),
        ({"preset": "tinny"}, "Did you mean 'tiny'"),
        ({"sampler": "fast"}, "'stand_in' or 'direct'"),
        ({"economies": "{USA: {group: mars}}"}, "groups are north_america"),
        ({"winsor_tails": "{dtd_levl: 0.1}"}, "Did you mean 'dtd_level'"),
        ({"column_map": "{market: ["}, "not valid YAML"),
    ],
)
def test_mistakes_are_named(asked, message):
    with pytest.raises(InputError, match=message):
        resolve(asked)


def test_only_parameters_and_rows_of_data_make_a_long_line_in_a_notebook():
    """ruff cannot hold this, because papermill needs each parameter's help on the same line."""
    for name, path in chapters().items():
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "code" and "parameters" not in cell.metadata.get("tags", []):
                lines = cell.source.splitlines()
                assert not [line for line in lines if len(line) > 100 and " " in line.strip()], name


def test_notebooks_help_and_settings_cannot_drift():
    declared = set()
    for name, path in chapters().items():
        cells, parameters = (
            nbformat.read(path, as_version=4).cells,
            papermill.inspect_notebook(path),
        )
        assert set(parameters) == parameters_of(path)
        assert sum("parameters" in cell.metadata.get("tags", []) for cell in cells) == 1
        assert not any(cell.get("outputs") for cell in cells)
        opening = next(cell.source for cell in cells if "Run(" in cell.source)
        assert parameters.pop("run_dir")["inferred_type_name"] == "str" and f'"{name}"' in opening
        for setting, found in parameters.items():
            assert (found["default"], found["help"]) == (
                "None",
                Settings.model_fields[setting].description,
            )
            assert (
                found["inferred_type_name"].startswith("Optional[")
                and f"{setting}={setting}" in opening
            )
        declared |= set(parameters)
        assert not unreached(
            path, resolve({}).model_copy(update=dict.fromkeys(Settings.model_fields, "changed"))
        )
    assert declared == set(Settings.model_fields)
    help_text = CliRunner().invoke(cli.main, ["run", "--help"]).output
    assert all(f"\n  {setting} " in help_text for setting in declared)


def test_the_table_of_contents_has_every_notebook_in_run_order():
    listed = [
        chapter["file"]
        for part in yaml.safe_load((ROOT / "book/_toc.yml").read_text())["parts"]
        for chapter in part["chapters"]
    ]
    assert [name for name in listed if name.startswith("notebooks/")] == [
        f"notebooks/{name}" for name in chapters()
    ]


def test_importing_the_library_stays_light():
    code = (
        "import sys, cri_lib; print({'matplotlib', 'jupyter_book', 'dask', 'papermill'} &"
        " set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip()
        == "set()"
    )


def test_a_setting_reaches_an_own_chapter_or_is_said_not_to(tmp_path):
    def chapter(parameters, body):
        cells = [
            nbformat.v4.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
            nbformat.v4.new_code_cell(body),
        ]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "mine.ipynb")
        return tmp_path / "mine.ipynb"

    settings = resolve({"recovery": 0.25})
    path = chapter("run_dir = '.'\nrecovery: float | None = 0.4", "assert recovery == 0.25")
    execute(path, tmp_path / "out.ipynb", tmp_path, settings, {})
    assert not unreached(path, settings)
    assert (
        "mine sets recovery itself"
        in unreached(chapter("run_dir = '.'", "recovery = 0.4"), settings)[0]
    )
    (warning,) = unreached(chapter("run_dir = '.'", "print(run.settings.recovery)"), settings)
    assert "reads recovery without declaring it" in warning
