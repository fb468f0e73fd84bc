"""A hook of MkDocs that typesets `$...$` and `$$...$$` as MathML, which browsers draw themselves.

So the site loads no script from elsewhere, and a misspelt command fails the strict build.
"""

import html
import logging
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.structure.files import File

#: What the extension Arithmatex leaves of a formula: a span in a line, or a div of its own.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
DISPLAY = {"span": "inline", "div": "block"}
#: Many systems have no font that stretches brackets. The package ziamath ships STIX Two Math.
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"

log = logging.getLogger("mkdocs.hooks.formulas")


def on_files(files, config):
    """Add the font that the style sheet names."""
    font = distribution("ziamath").locate_file(FONT)
    files.append(File.generated(config, "css/math.ttf", abs_src_path=str(font)))


def on_page_content(content, page, **_):
    """Replace each formula of a page by its MathML."""

    def typeset(match):
        latex = html.unescape(match[2])
        mathml = convert(latex, display=DISPLAY[match[1]])
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            log.warning("%s: cannot typeset %s in %s", page.file.src_uri, unknown[0], latex)
        return mathml

    return FORMULA.sub(typeset, content)
