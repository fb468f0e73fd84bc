"""The calls whose checkpoints a release keeps. Add to them, and never change one."""

import numpy as np

import manifold_tc as mtc


class OwnHuber(mtc.Huber):
    """A user's loss that inherits its fields from the package."""


#: Each builds a method. No search is over `reg`, because the weights on a path, and so the
#: names of its fits, depend on the CPU in their last bits.
CALLS = {
    "trmm": lambda: mtc.TRMM(rank=2, reg=0.05),
    "tucker": lambda: mtc.Tucker(rank=2, reg=1e-3),
    "cp": lambda: mtc.CP(rank=2, reg=0.01),
    "matrix": lambda: mtc.AsMatrix(mode=1, reg=0.05),
    "overlapped": lambda: mtc.Overlapped(reg=0.05),
    "douglas_rachford": lambda: mtc.Overlapped(reg=0.05, solver="douglas_rachford"),
    "latent": lambda: mtc.Latent(reg=0.05),
    "nort": lambda: mtc.NORT(reg=0.3),
    "nort_scad": lambda: mtc.NORT(reg=0.3, penalty=mtc.SCAD(3.0)),
    "homp": lambda: mtc.HoMP(rank=8),
    "kriging": lambda: mtc.Kriging(reg=0.01),
    "auto": lambda: mtc.Auto(),
    "cp_search": lambda: mtc.CP(reg=0.01),
    "tucker_search": lambda: mtc.Tucker(reg=1e-3),
    "trmm_search": lambda: mtc.TRMM(reg=0.05),
    "cp_huber": lambda: mtc.CP(rank=2, reg=0.01, loss="huber"),
    "tucker_cauchy": lambda: mtc.Tucker(rank=2, reg=1e-3, loss=mtc.Cauchy(0.5)),
    "cp_own_loss": lambda: mtc.CP(rank=2, reg=0.01, loss=OwnHuber(0.5)),
    "cp_graph": lambda: mtc.CP(rank=2, reg=0.01, graphs={0: mtc.chain_graph(10)}, graph_reg=0.01),
    "tt": lambda: mtc.TT(rank=2, reg=1e-3),
    "tt_search": lambda: mtc.TT(reg=1e-3),
    "tucker_centred": lambda: mtc.Tucker(rank=2, reg=1e-3, center=True),
    "trmm_lbfgs": lambda: mtc.TRMM(rank=2, reg=0.05, optimizer="lbfgs"),
}


def make_data():
    """A noisy tensor of rank 2 with gaps. Its values are short binary fractions, to sum exactly."""
    rng = np.random.default_rng(0)
    dense = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(size, 2)) for size in (10, 9, 8)))
    noisy = dense / dense.std() + 0.05 * rng.normal(size=dense.shape)
    return np.where(rng.random(dense.shape) < 0.5, np.round(256 * noisy) / 256, np.nan)


def call(name, data, **more):
    return mtc.complete(data, CALLS[name](), **more)


def probes(data):
    """The gaps at which a fit's predictions are kept."""
    return np.argwhere(np.isnan(data))[::15]
