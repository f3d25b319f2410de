"""The manual's examples run, and what it lists is what there is."""

import doctest
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import numpy as np
import pytest

import cmm
from cmm.checks.document import Document
from cmm.jobs.config import Config
from cmm.model.model import Input
from cmm.studies.project import Projection
from cmm.studies.sweep import GateSweep, ModelSweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|console|yaml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, cmm_command):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "console":
            for line in re.findall(r"^\$ cmm (.*)", text, re.M):
                done = cmm_command(*shlex.split(line))
                assert done.returncode == 0, done.stderr
                assert "warning:" not in done.stderr
        elif name := re.match(r"# (\S+\.yaml)\n", text):
            Path(name[1]).write_text(text, "utf-8")
            keys = Document(name[1]).data
            (cmm.Model if "modes" in keys else Config)(**keys)


@pytest.mark.parametrize("name", cmm.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"cmm": cmm, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(
        getattr(cmm, name).__doc__, namespace, name, "", 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("page", [*PAGES, ROOT / "config" / "README.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_names_every_key_and_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    schemas = (cmm.Model, cmm.Mode, Input, Config, GateSweep, ModelSweep, Projection)
    names = [key for schema in schemas for key in schema.model_fields] + cmm.__all__
    assert [name for name in names if f"`{name}`" not in reference] == []


def test_the_json_schemas_are_those_of_the_types(tmp_path):
    folder = ROOT / "workflow" / "schemas"
    subprocess.run([sys.executable, folder / "generate.py", tmp_path], check=True)
    for name in ("config.schema.json", "model.schema.json"):
        fresh, stored = (json.loads((where / name).read_text()) for where in (tmp_path, folder))
        assert fresh == stored, "run `make schemas`"


@pytest.mark.parametrize(
    ("schema", "path"), [("config", "config/config.yaml"), ("model", "examples/model.yaml")]
)
def test_the_json_schemas_take_the_shipped_files_and_no_unknown_key(schema, path):
    rules = json.loads((ROOT / "workflow" / "schemas" / f"{schema}.schema.json").read_text())
    keys = Document(ROOT / path).data
    jsonschema.validate(keys, rules)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(keys | {"typo": 1}, rules)
