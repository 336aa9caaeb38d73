"""The nominal mass of an ion: the sum of its atoms' mass numbers.

For most ions that is ceil(m/z − 0.649), the rule of AMDIS. Above m/z 350 two kinds leave that
window: long chains, whose hydrogen or deuterium adds more than 0.649, and ions with many bromine or
chlorine atoms, which lack more than 0.351. They overlap (C39H77 is 545.602 and C10Cl12, of nominal
mass 546, is 545.617), so no rule on the m/z alone serves both. Exact masses tell them apart.
"""

from functools import cache

import numpy as np

USUAL_EDGE = 0.649
LIGHTEST_IN_DOUBT = 350

_HYDROGEN, _DEUTERIUM, _OXYGEN, _CARBON_13 = 1.00782503, 2.01410178, 15.99491462, 1.00335484
_ELECTRON = 0.00054858
_SILICON = 27.97692653
_LONGEST_CHAIN = 100
_HALOGEN_STEP = 1.9975  # between isotopes: 1.9971 for chlorine and 1.9980 for bromine
# Of the mass. Pure bromine has −0.00103, and an ion above m/z 600 also has carbon.
_LOWEST_DEFECTS, _LARGE = (-0.00102, -0.00091), 600
_ERROR = 0.005  # of an exact mass
_COARSE_GRID = 0.05  # on which unit-resolution instruments report
_SELECTED = 16  # points: a spectrum with so few lists chosen ions, and need not show isotopes


def nominal_mass(mz: np.ndarray, edge: float = USUAL_EDGE) -> np.ndarray:
    """The whole mass, as a float, of each m/z up to `edge` above it."""
    shifted = np.subtract(mz, edge, dtype=np.float64)
    return np.ceil(shifted, out=shifted)


def nominal_masses(counts: np.ndarray, mz: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """The nominal masses of a library's spectra, end to end, of which some may be exact."""
    heavy = np.flatnonzero(mz > LIGHTEST_IN_DOUBT)
    if (is_fine := _is_off_grid(mz[heavy])).any():
        owners = np.repeat(np.arange(len(counts)), counts)
        is_exact = np.bincount(owners[heavy], is_fine - 0.5, len(counts))[owners] > 0
        mz = settled(counts, mz, intensity * is_exact)
    return nominal_mass(mz)


def _is_off_grid(mz: np.ndarray) -> np.ndarray:
    """Whether each m/z has more digits than a unit-resolution instrument gives."""
    steps = np.divide(mz, _COARSE_GRID, dtype=np.float64)
    return np.abs(steps - np.rint(steps)) > 0.004  # single precision, at m/z 2,000


def are_exact(counts: np.ndarray, mz: np.ndarray, intensity: np.ndarray) -> bool:
    """Whether some scans, in order of time, are centroids with masses good to a few thousandths."""
    if len(mz) == 0 or np.mean(_is_off_grid(mz)) < 0.5:
        return False
    ends = np.cumsum(counts[counts > 0])
    is_profile = np.sum(np.abs(np.diff(mz)) < 4 * _ERROR) - len(ends) > len(mz) / 2
    tallest = mz[np.append(0, ends[:-1]) + [y.argmax() for y in np.split(intensity, ends[:-1])]]
    moves = np.abs(np.diff(tallest))
    moves = moves[moves < 0.5]  # of an ion that stays the base peak
    return bool(not is_profile and (len(moves) < 3 or np.median(moves) < _ERROR))


def settled(counts: np.ndarray, mz: np.ndarray, intensity: np.ndarray) -> np.ndarray:
    """The exact `mz` of some spectra, with the nominal mass where `nominal_mass` would miss it."""
    heavy = np.flatnonzero((mz > LIGHTEST_IN_DOUBT) & (intensity > 0))
    if len(heavy) == 0:
        return mz
    masses, owners = mz[heavy].astype(float), np.searchsorted(np.cumsum(counts), heavy, "right")
    usual, (exact, whole, atoms) = nominal_mass(masses), _chains()
    nearest = _nearest(exact, masses)
    is_chain = np.abs(exact[nearest] - masses) < _ERROR
    in_doubt = is_chain & (whole[nearest] != usual) & (counts[owners] > _SELECTED)
    for atom in np.unique(atoms[nearest[in_doubt]]):  # in a full spectrum, chance hits such masses
        which = in_doubt & (atoms[nearest] == atom)
        is_chain[which] = _has_alkyl_ions(counts, mz, intensity, atom)[owners[which]]
    is_halogenated = masses - (usual + 1) >= np.where(masses < _LARGE, *_LOWEST_DEFECTS) * (
        usual + 1
    )
    if is_halogenated.any():
        is_alone = (counts[owners] <= _SELECTED) & ~is_chain
        is_halogenated &= is_alone | _in_cluster(owners, masses, intensity[heavy])
    right = np.where(is_halogenated, usual + 1, np.where(is_chain, whole[nearest], usual))
    mz = mz.copy()
    mz[heavy[right != usual]] = right[right != usual]
    return mz


def _in_cluster(owners: np.ndarray, mz: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether each ion is one of three or more that lie a halogen's isotope apart."""
    keys = owners * (mz.max() + 10) + mz
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]

    def is_there(steps: int) -> np.ndarray:
        wanted = keys + steps * _HALOGEN_STEP
        found = order[_nearest(ordered, wanted)]
        # Far out in a cluster the heights fall steeply, but the inner neighbour is always taller.
        return (np.abs(keys[found] - wanted) < 1.6 * _ERROR) & (heights[found] > heights / 10)

    far_below, below, above, far_above = map(is_there, (-2, -1, 1, 2))
    return (below & (above | far_below)) | (above & far_above)


def _has_alkyl_ions(
    counts: np.ndarray, mz: np.ndarray, intensity: np.ndarray, atom: float
) -> np.ndarray:
    """Whether each spectrum has a few of the fragments that every chain with this hydrogen has."""
    carbons = np.arange(3, 20)
    fragments = 12 * carbons + (2 * carbons + 1) * atom - _ELECTRON
    is_fragment = np.abs(fragments[_nearest(fragments, mz)] - mz) < _ERROR
    owners, tallest = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts))
    np.maximum.at(tallest, owners, intensity)
    return np.bincount(owners, is_fragment & (intensity > tallest[owners] / 50), len(counts)) >= 2


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)


@cache
def _chains() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The exact and nominal masses of long chains and their ions, and the hydrogen of each."""
    carbons, lacking, isotopes = np.mgrid[20 : _LONGEST_CHAIN + 1, :5, :3].reshape(3, -1)
    # Hydrogen, its count beyond two a carbon, and the other atoms' mass.
    families = [(atom, 2, n * _OXYGEN) for atom in (_HYDROGEN, _DEUTERIUM) for n in range(3)]
    families += [
        (_HYDROGEN, 4, _OXYGEN + _SILICON),
        (_HYDROGEN, -4, 6 * _OXYGEN),
    ]  # TMS ethers, fats
    lines = []
    for atom, extra, rest in families:
        hydrogens = 2 * carbons + extra - lacking
        exact = 12 * carbons + atom * hydrogens + rest + _CARBON_13 * isotopes - _ELECTRON
        whole = 12 * carbons + round(atom) * hydrogens + round(rest) + isotopes
        is_real = (extra > 0) | (exact > _LARGE)
        lines.append(np.array([exact, whole, np.full(len(exact), atom)])[:, is_real])
    exact, whole, atoms = (table := np.hstack(lines))[:, table[0].argsort()]
    return exact, whole, atoms
