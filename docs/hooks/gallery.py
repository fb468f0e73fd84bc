"""A hook of MkDocs that makes the gallery: a page for each notebook and example, and their index.

It runs none of them. `tests/test_gallery.py` does, and leaves each as an executed notebook in the
folder that MANIFOLD_TC_GALLERY names. nbconvert turns that into Markdown, so the pages get the
site's theme, its search and its check of links.
"""

import logging
import os
from pathlib import Path

import nbformat
from jinja2 import DictLoader
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter
from nbformat.v4 import new_code_cell

ROOT = Path(__file__).resolve().parents[2]
EXECUTED = ROOT / (os.environ.get("MANIFOLD_TC_GALLERY") or "build/gallery")
INDEX = "gallery/index.md"
#: The programs of each section of the index, by the section's heading.
SECTIONS = {"Notebooks": "notebooks/*.ipynb", "Scripts": "examples/*.py"}

# The blocks of nbconvert's template that differ here: outputs are set apart from the code, and
# pandas' tables lose their class, as the theme styles only tables that have none.
TEMPLATE = """
{%- extends "markdown/index.md.j2" -%}
{% block stream %}
```{ .text .output .no-copy }
{{ output.text.rstrip() }}
```
{% endblock %}
{% block data_text scoped %}
```{ .text .output .no-copy }
{{ output.data["text/plain"] }}
```
{% endblock %}
{% block data_html scoped %}
<div class="output">
{{ output.data["text/html"] | replace(' border="1" class="dataframe"', "") }}
</div>
{% endblock %}
{% block data_png %}
![The figure that the code draws]({{ output.metadata.filenames["image/png"] }})
{% endblock %}
"""

log = logging.getLogger("mkdocs.hooks.gallery")


def programs(pattern):
    """List the programs that match, in the order of the index."""
    return sorted(ROOT.glob(pattern))


def on_config(config):
    """List the pages in the navigation, under the gallery's index."""
    (entry,) = (item for item in config.nav if isinstance(item, dict) and "Gallery" in item)
    entry["Gallery"] = [INDEX]
    for heading, pattern in SECTIONS.items():
        entry["Gallery"].append({heading: [f"gallery/{p.stem}.md" for p in programs(pattern)]})


def on_files(files, config):
    """Add each program's page and figures, and append their cards to the index."""

    def add(name, content):
        files.append(File.generated(config, f"gallery/{name}", content=content))

    index = files.get_file_from_path(INDEX)
    sections = [index.content_string]
    for heading, pattern in SECTIONS.items():
        cards = []
        for path in programs(pattern):
            source = path.relative_to(ROOT)
            executed = (EXECUTED / source).with_suffix(".ipynb")
            if not executed.exists():
                log.warning("%s has not been run. `make docs` runs it.", source)
                continue
            notebook = nbformat.read(executed, as_version=4)
            if path.suffix == ".py":
                put_results_first(notebook)
            text, figures = as_markdown(notebook, path.stem)
            add(f"{path.stem}.md", f"{text}\n[Download `{source}`]({path.name}){{ download }}\n")
            add(path.name, path.read_bytes())
            for name, image in figures.items():
                add(name, image)
            cards.append(card(notebook, path.stem, list(figures)))
        sections.append(f'## {heading}\n\n<div class="gallery" markdown>\n\n{"".join(cards)}</div>')
    index.content_string = "\n\n".join(sections)


def put_results_first(notebook):
    """Move a script's figures, and then what it printed, ahead of its one long cell of code."""
    prose, code = notebook.cells
    outputs = sorted(code.outputs, key=lambda output: output.output_type == "stream")
    results = new_code_cell(outputs=outputs, metadata={"transient": {"remove_source": True}})
    notebook.cells = [prose, results, new_code_cell(code.source)]


def as_markdown(notebook, name):
    """Return a notebook's page, and its figures by file name in the order drawn."""
    templates = DictLoader({"page.j2": TEMPLATE})
    exporter = MarkdownExporter(extra_loaders=[templates], template_file="page.j2")
    text, resources = exporter.from_notebook_node(notebook, {"unique_key": name})
    return text.replace("](../docs/", "](../"), resources["outputs"]


def card(notebook, name, figures):
    """Return a link with the notebook's title and a figure: the first, or its "thumbnail"-th."""
    title = notebook.cells[0].source.splitlines()[0].removeprefix("# ")
    figure = figures[notebook.metadata.get("thumbnail", 0)]
    return f"- [![]({figure}){{ loading=lazy }}{title}]({name}.md)\n"
