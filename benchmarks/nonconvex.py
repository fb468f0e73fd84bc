"""Every figure for NORT, matching pursuit and link prediction, beside the papers'."""

from . import links, nort, pursuit
from .harness import run_parts

if __name__ == "__main__":
    run_parts(__doc__, {**nort.PARTS, **links.PARTS, **pursuit.PARTS})
