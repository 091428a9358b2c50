"""MkDocs hooks, so that the same pages read well in the repository and as a site."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_MATH = re.compile(r"^```math\n(.*?)\n```$", re.MULTILINE | re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the home page, and the files outside docs/ that pages link to."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CHANGELOG.md", content=changes))
    examples = (path for path in ROOT.glob("examples/**/*") if path.suffix in (".py", ".toml"))
    attributions = (path for path in ROOT.glob("examples/data/*") if path.suffix in (".md", ".txt"))
    for path in (*examples, *attributions, ROOT / "CITATION.cff"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulas become MathML, which needs no script and no network."""
    typeset = _MATH.sub(lambda m: f"<div>{convert(m[1], display='block')}</div>", markdown)
    return typeset.replace("](../README.md", "](index.md").replace("](../", "](")
