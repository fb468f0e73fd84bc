"""Unmixing fluorescence spectra that have gaps.

Each sample is a mixture of three dyes, measured at pairs of emission and excitation wavelengths.
Scattered light spoils the band where the two are close, and other readings are missing at random.
A non-negative CP model gives each dye's two spectra, and its amount in every sample. With those
spectra fixed, a few readings of a new sample give its concentrations.
"""

import matplotlib.pyplot as plt
import numpy as np

import manifold_tc as mtc

EMISSION = np.linspace(300, 500, 60)  # nm
EXCITATION = np.linspace(240, 360, 30)
SCATTERED = np.abs(EMISSION[:, None] - EXCITATION) < 15
NOISE = 0.01

rng = np.random.default_rng(0)


def peaks(wavelengths, centres, width):
    """One Gaussian peak of height 1 in each column."""
    return np.exp(-0.5 * ((wavelengths[:, None] - np.array(centres)) / width) ** 2)


true_emission = peaks(EMISSION, [365, 395, 430], width=25)
true_excitation = peaks(EXCITATION, [270, 295, 320], width=18)


def measure(concentrations, share_read):
    """Noisy spectra of these mixtures, with NaN where there is no reading."""
    clean = mtc.CPTensor([concentrations, true_emission, true_excitation]).to_dense()
    is_read = (rng.random(clean.shape) < share_read) & ~SCATTERED
    return np.where(is_read, clean + rng.normal(0, NOISE, clean.shape), np.nan)


# Calibration. The number of dyes is left to the held-out entries.
standards = rng.uniform(0, 1, (15, 3))
spectra = measure(standards, share_read=0.4)
fit = mtc.complete(spectra, "cp", nonnegative=True, where=~SCATTERED)
amounts, emission, excitation = fit.tensor.factors
print(f"Found {fit.rank} components.")
assert fit.rank == 3 and min(factor.min() for factor in fit.tensor.factors) >= 0

# The model fixes neither the order of its components nor their scale. The peaks give the order,
# and the standards' known concentrations give the scale.
order = np.argsort(emission.argmax(axis=0))
amounts, emission, excitation = amounts[:, order], emission[:, order], excitation[:, order]
emission = emission * (amounts * standards).sum(axis=0) / (standards**2).sum(axis=0)
for dye in range(3):
    match = np.corrcoef(emission[:, dye], true_emission[:, dye])[0, 1]
    peak = EMISSION[emission[:, dye].argmax()]
    print(f"Dye {dye}: emission peak at {peak:.0f} nm, correlation with the truth {match:.4f}")
    assert match > 0.999

# New samples, of which only a twentieth is read. Some dyes are absent.
unknown = np.array([[0.8, 0.0, 0.3], [0.0, 0.5, 0.0], [0.2, 0.9, 0.6]])
known_spectra = mtc.CP(reg=0, nonnegative=True, fixed={1: emission, 2: excitation})
found = mtc.complete(measure(unknown, share_read=0.05), known_spectra).tensor.factors[0]
for true_row, found_row in zip(unknown, found, strict=True):
    print(f"True concentrations {true_row}, found {found_row.round(3)}")
assert np.abs(found - unknown).max() < 0.03

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.8), layout="constrained")
left.pcolormesh(EMISSION, EXCITATION, spectra[0].T)
left.set(title="One mixture, as read", xlabel="emission (nm)", ylabel="excitation (nm)")
middle.plot(EMISSION, true_emission, color="0.6")
middle.plot(EMISSION, emission / emission.max(axis=0), ".", markersize=4)
middle.set(title="Dyes found, on the truth in grey", xlabel="emission (nm)", ylabel="intensity")
right.axline((0, 0), slope=1, color="0.6")
right.plot(unknown, found, "o")
right.set(title="New samples", xlabel="true concentration", ylabel="concentration found")
plt.show()
