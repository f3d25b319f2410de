"""The manual's examples run, and what it lists is what there is."""

import doctest
import importlib
import inspect
import json
import pydoc
import re
import shlex
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

import cmm
from cmm.checks.document import Document
from cmm.jobs.config import Config
from cmm.model.imperfections import Imperfections
from cmm.model.model import Input
from cmm.studies.kinds import FORMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|console|yaml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, cmm_command, capsys):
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
    if page.name in ("tutorial.md", "platforms.md"):  # they show all that they print and draw
        printed, text = capsys.readouterr().out.splitlines(), page.read_text("utf-8")
        assert printed
        assert [line for line in printed if f" {line}" not in text] == []
        assert {path.name for path in Path().glob("*.png")} == set(
            re.findall(r"figures/(.*)\)", text)
        )


def public_names():
    for name in cmm.__all__:
        yield name
        members = vars(getattr(cmm, name)).items()
        yield from (
            f"{name}.{key}"
            for key, member in members
            if inspect.isfunction(member) and not key.startswith(("_", "model_"))
        )


@pytest.mark.parametrize("name", list(public_names()))
def test_a_docstring_explains_each_argument_and_the_result(name):
    item = attrgetter(name)(cmm)
    text = inspect.getdoc(item)
    assert re.match(r"[^>\s].{20,}\.\n\n", text), "it starts with a summary of one line"
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    signature = inspect.signature(item)
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n?)+)", text, re.M))
    listed = sections.get("Args") or sections.get("Keys", "")
    explained = re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", listed, re.M)
    assert explained == [key for key in signature.parameters if key != "self"]
    if inspect.isfunction(item) and signature.return_annotation not in (None, "None"):
        assert "Returns" in sections


def test_each_key_is_explained():
    forms = [form for kinds in FORMS.values() for form in kinds]
    for schema in (cmm.Model, cmm.Mode, Input, Imperfections, Config, *forms):
        assert [key for key, field in schema.model_fields.items() if not field.description] == []


def test_help_on_a_mode_gives_its_keys_and_none_of_pydantic():
    text = pydoc.render_doc(cmm.Mode, renderer=pydoc.plaintext)
    assert "squeezing_db (default 0.0): The input's squeezing, in dB" in text
    assert "model_dump" not in text


def test_a_notebook_shows_a_models_hamiltonian_and_modes():
    modes = [cmm.Mode(kappa=0.25), cmm.Mode(kappa=3, eta=0.5)]
    model = cmm.Model(modes=modes, hamiltonian="Q1^2*Q2", observables={"``` <b>": "P1"})
    heading, block = model._repr_markdown_().split("\n\n")
    assert "2 modes" in heading
    assert all(line.startswith("    ") for line in block.splitlines())  # code, so no name is markup
    shown = yaml.safe_load(block)
    assert shown["hamiltonian"] == "Q1^2*Q2"
    assert shown["modes"] == [{"kappa": 0.25}, {"kappa": 3, "eta": 0.5}]


@pytest.mark.parametrize("name", [name for name in public_names() if name != "Filter.update"])
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"cmm": cmm, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(
        attrgetter(name)(cmm).__doc__, namespace, name, "", 0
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


def test_the_reference_pages_are_those_of_the_code(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/tools/references.py", tmp_path], check=True)
    fresh = {page.name: page.read_text("utf-8") for page in tmp_path.iterdir()}
    assert fresh.keys() == {"keys.md", "commands.md", "python.md", "variables.md"}
    for name, text in fresh.items():
        assert text == (ROOT / "docs" / name).read_text("utf-8"), "run `make references`"


def test_the_reference_gives_the_value_of_each_limit():
    """In the page's source, each limit is followed by a comment that names its constant."""
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    stated = {
        (name, float(number.replace(",", "")))
        for number, comments in re.findall(r"(\d[\d,]*(?:e\d+)?)((?:<!-- \w+ -->)+)", page)
        for name in re.findall(r"\w+", comments)
    }
    limits = set()  # but for those on rounding, which method.md explains
    for path in (ROOT / "src" / "cmm").rglob("*.py"):
        parts = path.relative_to(ROOT / "src").with_suffix("").parts
        if not {"plots", "paper"} & set(parts):  # these refuse no input
            for name in re.findall(r"^(MAX_(?!CANCEL)\w+) =", path.read_text("utf-8"), re.M):
                limits.add((name, getattr(importlib.import_module(".".join(parts)), name)))
    assert stated == limits


def test_nothing_says_to_install_the_unrelated_package_on_pypi():
    for path in [*PAGES, *(ROOT / "src").rglob("*.py"), *(ROOT / "workflow").rglob("*.smk")]:
        assert not re.search(r"""install( -\S+)* ["']?cmm\b(?!\])""", path.read_text("utf-8")), path


def test_the_citation_has_the_packages_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == cmm.__version__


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
