"""A reading beyond a limit is never to be rewritten as the limit's number."""

import pytest

import manifold_tc as mtc


@pytest.mark.parametrize("cell", ["<LOD", "<0.5 J", "0.5 U", "<0.5 mg/L", "ND", "bdl"])
def test_a_limit_that_cannot_be_read_is_named_as_one(tmp_path, cell):
    rows = [f"2024-01-{day:02},{cell if day == 4 else 1 + day / 7}" for day in range(1, 20)]
    path = tmp_path / "lab.csv"
    path.write_text("\n".join(["day,zinc", *rows]))
    with pytest.raises(ValueError, match=r"line 5.*limit of detection"):
        mtc.read(path)
