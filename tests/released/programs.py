"""The programs of a manual."""

import re

_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def sources(root):
    """The files in a checkout that may hold a program."""
    pages = [root / "README.md", *sorted(root.glob("docs/**/*.md"))]
    return pages + sorted(root.glob("examples/*.py"))


def program_in(path):
    """An example's text, or a page's Python blocks, which share their variables."""
    text = path.read_text("utf-8")
    return text if path.suffix == ".py" else "\n".join(_BLOCK.findall(text))
