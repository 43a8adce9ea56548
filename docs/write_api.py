"""Writes the API reference from the docstrings: python docs/write_api.py"""

import importlib
import inspect
import re
from pathlib import Path

PAGE = Path(__file__).with_name("api.md")
MODULES = ["pyomo_ddnorm", *(f"pyomo_ddnorm.{m}" for m in ("estimators", "inspection", "plots"))]
HEAD = """\
<!-- Made from the docstrings by write_api.py. Edit those, and run it again. -->

# API reference

These are the public names. They, their arguments, the [options](solver.md#options) and the fields
of [`results.ddsbc`](solver.md#statistics) keep working from one release to the next. So do the
registered names `ddsbc`, `appsi_ddsbc`, `ddnorm.cuts` and `ddnorm.mip`. All else may change.

| module | names |
| --- | --- |"""


def page():
    table, parts = [HEAD], []
    for module in map(importlib.import_module, MODULES):
        items = {name: getattr(module, name) for name in module.__all__}
        links = [f"[`{n}`](#{n.lower()})" if callable(i) else f"`{n}`" for n, i in items.items()]
        table.append(f"| `{module.__name__}` | {', '.join(links)} |")
        parts += [f"## `{module.__name__}`", markdown(module)]
        for name, item in items.items():
            if callable(item):
                parts += [f"### `{name}`", signature(name, item), markdown(item)]
                for method, function in methods(item):
                    parts += [signature(f"{name}.{method}", function), markdown(function)]
    return "\n\n".join(["\n".join(table), *parts]) + "\n"


def methods(item):
    """Those that have a docstring of ours, and are not Pyomo's interface over again."""
    if inspect.isclass(item) and ".estimators." in item.__module__:
        for name, function in inspect.getmembers(item, inspect.isfunction):
            is_ours = function.__module__.startswith("pyomo_ddnorm")
            if is_ours and function.__doc__ and not name.startswith("_"):
                yield name, function


def signature(name, item):
    """Without types, which the docstring gives in words."""
    full = inspect.signature(item)
    kept = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    text = name + str(inspect.Signature(kept))
    lines = re.findall(r"(\S.{,86}(?:,|$)) ?", text)
    return "```py\n" + "\n    ".join(lines) + "\n```"


def markdown(item):
    """Paragraphs and indented formulas stay as they are. A numpydoc section becomes a list."""
    text, *sections = re.split(r"\n(\w+)\n-{3,}\n", inspect.cleandoc(item.__doc__))
    parts = [text.strip()]
    for title, body in zip(sections[::2], sections[1::2]):
        entries = re.findall(r"^(\S.*?) : (.*)\n((?: .*\n?)+)", body, re.MULTILINE)
        assert len(entries) == len(re.findall(r"^\S", body, re.MULTILINE)), body
        lines = [f"- `{name}` ({kind}): {' '.join(more.split())}" for name, kind, more in entries]
        parts += [f"**{title}**", "\n".join(lines)]
    return "\n\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
