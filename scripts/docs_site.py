"""MkDocs hooks that let the same pages be read in a clone and as a site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
LINK = re.compile(r"\[([^\]]+)\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Make the README the home page."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text(encoding="utf-8")))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The site holds no source files, so a link to one gives its path instead."""
    is_readme = page.file.src_uri == "index.md"
    folder = ROOT if is_readme else (DOCS / page.file.src_uri).parent

    def for_site(link: re.Match[str]) -> str:
        text, target = link[1], (folder / link[2]).resolve()
        if target.is_relative_to(DOCS) or not target.exists():  # MkDocs reports those that lead nowhere
            return link[0].replace("](docs/", "](") if is_readme else link[0]
        path = target.relative_to(ROOT).as_posix()
        return f"`{path}`" if path.endswith(text.strip("`/")) else f"{text} (`{path}`)"

    return LINK.sub(for_site, markdown)
