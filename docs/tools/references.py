"""Write the reference pages that come from the code, into docs/ or the folder that is given."""

import inspect
import json
import re
import sys
import textwrap
from pathlib import Path

import typer.main

import cmm
from cmm.api.variables import VARIABLES
from cmm.cli import app
from cmm.jobs.config import Config
from cmm.model.imperfections import Imperfections
from cmm.model.keys import Input, NamedChannel, Waveform
from cmm.studies.axes import Best, Range
from cmm.studies.grid import GridStudy
from cmm.studies.kinds import FORMS
from cmm.studies.simulated import SimulatedStudy

NOTICE = "<!-- `make references` writes this page from the code. Edit the code, not the page. -->"


def prose(text):
    """A docstring's words as Markdown, in which only `code` is markup."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([*<$|\[\\]|\b_)", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([re.sub(r"(?<!\\)\|", r"\\|", cell) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def summary(item):
    return prose(inspect.getdoc(item).split("\n\n")[0])


def key_table(schema, keys=None):
    def default(field):
        if field.is_required():
            return "required"
        value = field.get_default(call_default_factory=True)
        return "" if value in (None, {}) else "`" + json.dumps(value).strip('"') + "`"

    fields = {key: schema.model_fields[key] for key in keys or schema.model_fields}
    rows = [[f"`{key}`", default(field), prose(field.description)] for key, field in fields.items()]
    return table(["Key", "Default", "Meaning"], rows)


def described(heading, schema, keys=None):
    yield f"### {heading}"
    yield from map(prose, inspect.getdoc(schema).partition("\n\nKeys:")[0].split("\n\n"))
    yield key_table(schema, keys)


def keys_page():
    yield "# Keys"
    yield (
        "YAML files and Python take the same keys. Rates and times share one unit, which is yours\n"
        "to choose, unless a key's name ends in `_us`. Q and P have no unit: the vacuum's\n"
        "variances are ½."
    )
    yield "## Model keys"
    yield "[Your own model](models.md) explains these, and how to write an expression."
    yield key_table(cmm.Model)
    yield "### Each of the modes"
    yield key_table(cmm.Mode)
    yield from described("Under each of `channels`", NamedChannel)
    yield from described("Under each of `waveforms`", Waveform)
    yield from described("Under `input`", Input)
    yield from described("Under `imperfections`", Imperfections)

    yield "## Config keys"
    yield "A study's name may hold letters, digits, `_` and `-`."
    yield key_table(Config)
    yield "### Every sweep, projection and budget"
    yield key_table(GridStudy)
    yield "### Every sweep and projection"
    yield key_table(
        SimulatedStudy, [k for k in SimulatedStudy.model_fields if k not in GridStudy.model_fields]
    )

    def shared(form):
        return SimulatedStudy.model_fields if issubclass(form, GridStudy) else ()

    for section, kinds in FORMS.items():
        for form in kinds:
            heading = f"Under `{section}`" + ", with a model" * (form is not kinds[0])
            yield from described(
                heading, form, [k for k in form.model_fields if k not in shared(form)]
            )
    yield "## Settings"
    yield "A study's [setting](sweeps.md#settings) is one value, a list, or one of these."
    yield from described("A range", Range)
    yield from described("A best value", Best)


def commands_page():
    def spelled(option):
        if not option.opts[0].startswith("-"):
            return option.metavar or option.name.upper()
        return " ".join(filter(None, [", ".join(option.opts), option.metavar]))

    def default(option):
        if option.required:
            return "required"
        is_switch = getattr(option, "count", False) or option.default is False
        return "" if option.default is None or is_switch else f"`{option.default}`"

    yield "# Commands"
    yield (
        "`cmm COMMAND --help` prints the same in a terminal, and `cmm --version` the version. The\n"
        "[exit statuses](reference.md#exit-statuses) are those of every command."
    )
    for name, command in typer.main.get_command(app).commands.items():
        yield f"## cmm {name}"
        yield from map(prose, command.help.split("\n\n"))
        options = [option for option in command.params if not option.hidden]
        rows = [[f"`{spelled(x)}`", default(x), prose(x.help)] for x in options]
        yield table(["Argument", "Default", "Meaning"], rows)


def docstring(item):
    """A docstring's paragraphs and sections, as Markdown."""
    for block in re.split(r"\n\n(?=\S)", inspect.getdoc(item)):
        title, _, body = block.partition(":\n")
        body = textwrap.dedent(body)
        if title in ("Args", "Attributes", "Warns", "Raises"):
            entries = (entry.split(": ", 1) for entry in re.split(r"\n(?=\S)", body))
            rows = [[f"`{name}`", prose(text)] for name, text in entries]
            yield table(
                [{"Args": "Argument", "Attributes": "Attribute"}.get(title, title), "Meaning"], rows
            )
        elif title == "Keys":
            yield "Its arguments are the [keys of a model file](keys.md#model-keys)."
        elif title == "Returns":
            yield f"**Returns.** {prose(body)}"
        elif title == "Example" or block.startswith(">>>"):
            yield f"```pycon\n{body if title == 'Example' else block}\n```"
        else:
            yield prose(block)


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = textwrap.fill(f"{name}{inspect.Signature(bare)}", 80, subsequent_indent="    ")
    return f"```text\n{text}\n```"


def python_page():
    items = {name: getattr(cmm, name) for name in sorted(cmm.__all__, key=str.swapcase)}
    yield "# Python"
    yield (
        "These names are the public interface, and keep working in every later release. All\n"
        "submodules are private. `help(cmm.exact)` prints the same text. The examples follow\n"
        "`import cmm`, `import numpy as np` and `from pathlib import Path`."
    )
    rows = [[f"[`{name}`](#cmm{name.lower()})", summary(x)] for name, x in items.items()]
    yield table(["Name", "Gives"], rows)
    for name, item in items.items():
        yield f"## cmm.{name}"
        if not (inspect.isclass(item) and issubclass(item, Exception)):
            yield call(f"cmm.{name}", item)
        yield from docstring(item)
        members = {key: x for key, x in vars(item).items() if not key.startswith(("_", "model_"))}
        properties = [[f"`{k}`", summary(x)] for k, x in members.items() if isinstance(x, property)]
        if properties:
            yield table(["Attribute", "Meaning"], properties)
        for key, member in members.items():
            if inspect.isfunction(member):
                yield f"### {name}.{key}"
                yield call(key, member)
                yield from docstring(member)


def variables_page():
    yield "# Result variables"
    yield (
        "These are the variables and coordinates of cmm's results; each result holds those that\n"
        "apply to it. A variable's own dimensions follow `trajectory`, a study's settings and\n"
        "`time`, where the result has those."
    )
    yield (
        "A name with `_unc` ignores the record, and one with `_corr` is after the correction.\n"
        "In a study, the plain name is an ensemble's value. The endings `_low` and `_high` give\n"
        "its 95 % interval, and `_exact` the value for infinitely many trajectories. `best_NAME`\n"
        "is the value that cmm chose for the setting NAME. From `certify`, the plain name is the\n"
        "measured value, `_error` its standard error, and `_exact` the model's prediction."
    )
    rows = [
        [f"`{name}`", prose(row.long_name), ", ".join(row.dimensions)]
        for name, row in sorted(VARIABLES.items())
    ]
    yield table(["Name", "Meaning", "Own dimensions"], rows)


PAGES = {
    "keys": keys_page,
    "commands": commands_page,
    "python": python_page,
    "variables": variables_page,
}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1]
    for name, page in PAGES.items():
        (folder / f"{name}.md").write_text("\n\n".join([NOTICE, *page()]) + "\n", "utf-8")
