"""MkDocs hooks: the README as the front page, the examples, and a reference page for each package."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("moments", "geometry")


class ExampleSections(griffe.Extension):
    """Only under the title "Examples" are lines that begin with >>> shown as code, and not as quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def on_config(config: MkDocsConfig) -> None:
    listed = re.findall(r"[\w/.-]+\.md", str(config.nav))
    pages = (page.relative_to(config.docs_dir).as_posix() for page in Path(config.docs_dir).rglob("*.md"))
    if others := sorted(set(pages) - set(listed)):
        config.nav.append({"More": others})


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for package in PACKAGES:
        entries = "\n".join(_entries(importlib.import_module(package)))
        files.append(File.generated(config, f"reference-{package}.md", content=f"# `{package}`\n\n{entries}"))
    for path in [ROOT / "LICENSE", *ROOT.glob("examples/*.*"), *ROOT.glob("moments/checker.py")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))


def on_page_markdown(markdown: str, page, **_: object) -> str:
    """Links are written for the repository, whose root and docs/ are one folder on the site."""
    if page.file.src_uri == "index.md":
        return markdown.replace("](docs/", "](")
    up = "../" * page.file.src_uri.count("/")
    return markdown.replace(f"]({up}../README.md", f"]({up}index.md").replace(f"]({up}../", f"]({up}")


def _entries(module: ModuleType) -> Iterator[str]:
    """Functions first, then classes, then the names of public submodules."""
    values = {name: getattr(module, name) for name in sorted(module.__all__)}
    for name, value in sorted(
        values.items(), key=lambda item: (inspect.ismodule(item[1]), inspect.isclass(item[1]))
    ):
        if inspect.ismodule(value):
            yield from _entries(value)
        else:
            options = f"heading: {module.__name__}.{name}, toc_label: {module.__name__}.{name}"
            yield f"::: {value.__module__}.{value.__qualname__}\n    options: {{{options}}}\n"
