"""Lets the manual link to files of the repository, such as the examples.

Such a link works as it is when a page is read as Markdown. The site holds only `docs/`, so these
MkDocs hooks give each linked file a page under `files/`, and point the link there. A link to a file
that does not exist is left alone, and MkDocs then reports it.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
LINK = re.compile(r"(?<=\]\()\.\./[^)#]+(?=\))")


def _outside(page: File, link: str) -> Path | None:
    """The file that a link leads to, from the repository's root, if it is outside `docs/`."""
    target = ((DOCS / page.src_uri).parent / link).resolve()
    if target.is_file() and not target.is_relative_to(DOCS):
        return target.relative_to(DOCS.parent)
    return None


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = files.documentation_pages()
    linked = {_outside(page, link) for page in pages for link in LINK.findall(page.content_string)}
    for path in sorted(filter(None, linked)):
        text = (DOCS.parent / path).read_text(encoding="utf-8")
        content = f"# `{path.as_posix()}`\n\n````{path.suffix[1:]}\n{text}\n````\n"
        files.append(File.generated(config, f"files/{path.as_posix()}.md", content=content))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def moved(link: re.Match[str]) -> str:
        if (path := _outside(page.file, link[0])) is None:
            return link[0]
        start = Path(page.file.src_uri).parent
        return Path(os.path.relpath(f"files/{path.as_posix()}.md", start)).as_posix()

    return LINK.sub(moved, markdown)
