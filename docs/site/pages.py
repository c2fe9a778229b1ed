"""A MkDocs hook that makes the pages that have no file in `docs`, and leads links to them.

These are the README, the guide for contributors, the docstrings of each name in `api.md`, and a
listing of each file or folder of the repository that a page links to.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
OUTSIDE = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[#)])")
SIGNATURE = re.compile(r"`([\w.]+)(\([^`]*\))`")
LANGUAGES = {".py": "python", ".toml": "toml"}


def on_files(files: Files, config: Any) -> Files:
    pages = {name: path.read_text() for name, path in OUTSIDE.items()}
    for source in [*OUTSIDE.values(), *DOCS.glob("*.md")]:
        for target in ((source.parent / x).resolve() for x in LINK.findall(source.read_text())):
            if (name := _page_of(target)).startswith("source/"):
                pages[name] = _listing(target)
    for title, text in _sections((DOCS / "api.md").read_text()):
        entries = (_entry(*found) for found in SIGNATURE.findall(text))
        pages[f"api/{title.lower()}.md"] = "\n".join([f"# {title}\n", *entries])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    if "/" in name:
        return markdown
    folder = OUTSIDE.get(name, DOCS / name).parent
    markdown = LINK.sub(lambda link: _page_of((folder / link[0]).resolve()), markdown)
    if name == "api.md":
        for title, text in _sections(markdown):
            linked = SIGNATURE.sub(rf"[`\1`](api/{title.lower()}.md#jaxasian.\1)", text)
            markdown = markdown.replace(text, linked)
    return markdown


def _page_of(target: Path) -> str:
    if target.is_relative_to(DOCS):
        return target.relative_to(DOCS).as_posix()
    known = {path: name for name, path in OUTSIDE.items()}
    return known.get(target, f"source/{target.relative_to(ROOT).as_posix()}.md")


def _listing(target: Path) -> str:
    parts = [
        "---\nsearch: {exclude: true}\n---",
        f"# {target.relative_to(ROOT).as_posix()}",
    ]
    for path in sorted(target.iterdir()) if target.is_dir() else [target]:
        language = LANGUAGES.get(path.suffix, "text")
        if path == target or path.suffix in (".csv", *LANGUAGES):
            parts.append(f'```{language} title="{path.name}"\n{path.read_text()}```')
    return "\n\n".join(parts)


def _sections(markdown: str) -> Iterator[tuple[str, str]]:
    for section in markdown.split("\n## ")[1:]:
        title, text = section.split("\n", 1)
        yield title, text


def _entry(name: str, signature: str) -> str:
    """The signature is that of `api.md`, which a test holds to the code."""
    module = name.split(".")[0].islower() and "." in name
    level = 2 + name.count(".") - module
    options = "members: null\n      filters: ['!^_']\n      heading_level: 3"
    return "\n".join(
        [
            f'{"#" * level} `{name}` {{ #jaxasian.{name} data-toc-label="{name}" }}\n',
            f"```{{.python .signature}}\n{name}{re.sub(r'^.self(, )?', '(', signature)}\n```\n",
            f"::: jaxasian.{name}",
            f"    options:\n      {options}\n" if name.startswith("extend.") else "",
        ]
    )
