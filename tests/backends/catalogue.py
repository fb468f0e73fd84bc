"""Every method with options that suit a small tensor, for the tests that run them all."""

import pytest

import manifold_tc as mtc

FIXED = {
    "trmm": ("trmm", {"rank": 2, "reg": 0.05}),
    "tucker": ("tucker", {"rank": 2, "reg": 1e-3}),
    "cp": ("cp", {"rank": 2, "reg": 0.01}),
    "tt": ("tt", {"rank": 2, "reg": 1e-3}),
    "matrix": ("matrix", {"mode": 0, "reg": 0.05}),
    "overlapped": ("overlapped", {"reg": 0.05}),
    "douglas_rachford": ("overlapped", {"reg": 0.05, "solver": "douglas_rachford"}),
    "latent": ("latent", {"reg": 0.05}),
    "nort": ("nort", {"reg": 0.3}),
    "homp": ("homp", {"rank": 8}),
    "kriging": ("kriging", {}),
    "auto": ("auto", {}),
}
DENSE = ["matrix", "overlapped", "douglas_rachford", "latent"]
SPARSE = ["trmm", "tucker", "cp", "tt", "homp", "auto"]
ITERATIVE = [name for name in FIXED if name != "auto"]

every_backend = pytest.mark.parametrize("backend", FIXED)


def fit_with(backend, data, **changes):
    name, options = FIXED[backend]
    return mtc.complete(data, name, **{**options, **changes})
