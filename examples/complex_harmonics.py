"""Harmonic retrieval from 8% of complex samples.

A radar with a planar array sees each target as a harmonic in three dimensions: two angles and a
delay. A sum of harmonics is a CP tensor whose factors are complex exponentials, so a few noisy
samples give the rest, and each column of a factor gives one frequency.
"""

import matplotlib.pyplot as plt
import numpy as np

import manifold_tc as mtc

SIZE = 20
NOISE = 0.05
#: Cycles for each sample, with a row for each target and a column for each mode.
FREQUENCIES = np.array([[0.10, 0.32, 0.71], [0.27, 0.85, 0.18], [0.64, 0.55, 0.43]])

rng = np.random.default_rng(0)
factors = [np.exp(2j * np.pi * np.outer(np.arange(SIZE), each)) for each in FREQUENCIES.T]
truth = mtc.CPTensor(factors).to_dense()
noise = NOISE * (rng.normal(size=truth.shape) + 1j * rng.normal(size=truth.shape))
data = np.where(rng.random(truth.shape) < 0.08, truth + noise, np.nan)

fit = mtc.complete(data, "cp")  # the number of targets is chosen on held-out samples
print(fit)

gaps = np.isnan(data)
error = mtc.metrics.relative_error(fit.fill()[gaps], truth[gaps])
print(f"\nRelative error in the {gaps.sum():,} gaps: {error:.3f}")

# From one sample to the next, a column turns by its frequency.
turns = [np.sum(factor[1:] * factor[:-1].conj(), axis=0) for factor in fit.tensor.factors]
found = np.angle(turns).T / (2 * np.pi) % 1
found = found[np.argsort(found[:, 0])]
print("Frequencies found:", found.round(3), sep="\n")

assert fit.rank == 3 and error < NOISE
assert np.abs(found - FREQUENCIES).max() < 0.002

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
counts = (~gaps).sum(axis=0)
fibre = (slice(None), *np.unravel_index(counts.argmax(), counts.shape))
left.plot(truth[fibre].real, "-", color="0.6", label="truth")
left.plot(fit.to_dense()[fibre].real, ".", label="model")
left.plot(data[fibre].real, "ko", markersize=9, fillstyle="none", label="given")
left.set(title="The best sampled fibre", xlabel="sample", ylabel="real part")
left.set_xticks(range(0, SIZE, 5))
right.plot(*FREQUENCIES[:, :2].T, "ks", markersize=11, fillstyle="none", label="target")
right.plot(*found[:, :2].T, "C1x", label="found")
right.set(title="Frequencies", xlabel="along mode 0", ylabel="along mode 1")
right.set(xlim=(0, 1), ylim=(0, 1))
figure.legend(loc="outside lower center", ncols=5, frameon=False)
plt.show()
