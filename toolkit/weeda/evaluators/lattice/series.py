"""Power series in the shift by one cell. They act along the first axis of an array, and look only downwards."""

from __future__ import annotations

from functools import cache

import numpy as np

from ...exact_numbers import Floats

#: Up to so many terms, adding shifted copies is quicker than an FFT.
_FEW_TERMS = 6
#: An FFT's rounding is relative to its largest input. So if the lowest eighth is this much smaller, it is done again.
_GROWTH, _LOWEST_PART = 30, 8
#: An FFT takes so many numbers at once. More fall out of the processor's cache, and take memory.
_BATCH = 100_000
#: A reciprocal starts from so many terms, found by a dense solve.
_DENSE_TERMS = 48


@cache
def _fast_length(least: int) -> int:
    """A length with only the factors 2, 3 and 5. SciPy has this too, but is slow to import."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


class Series:
    def __init__(self, terms: Floats) -> None:
        self.terms, self._places = terms, np.flatnonzero(terms)
        self._spectra: dict[int, tuple[int, np.ndarray]] = {}

    def __call__(self, values: Floats) -> Floats:
        """Σ terms[j]·values[k − j] for each k, for values as [cell, column]."""
        cells = len(values)
        places = self._places[: np.searchsorted(self._places, cells)]
        if places.size <= _FEW_TERMS:
            product = np.zeros(values.shape)
            for place in places.tolist():
                product[place:] += self.terms[place] * values[: cells - place]
            return product
        if cells not in self._spectra:
            length = _fast_length(cells + int(places[-1]))
            self._spectra[cells] = length, np.fft.rfft(self.terms[:cells], length)
        (length, spectrum), product = self._spectra[cells], np.empty(values.shape)
        step = max(4, _BATCH // length)
        for start in range(0, values.shape[1], step):
            some = np.fft.rfft(np.ascontiguousarray(values[:, start : start + step].T), length)
            some *= spectrum
            product[:, start : start + step] = np.fft.irfft(some, length)[:, :cells].T
        return product

    def carefully(self, values: Floats) -> Floats:
        """The same, without letting large values high up spoil the small ones below."""
        product, low = self(values), len(values) // _LOWEST_PART
        if low > _DENSE_TERMS and np.abs(product[-low:]).max() > _GROWTH * np.abs(product[:low]).max():
            product[:low] = self.carefully(values[:low])
        return product


def renewals(steps: Floats, count: int) -> Series:
    """The first ``count`` terms of 1/(1 − steps), by Newton's method, which doubles their number in each round."""
    steps = np.append(steps[:count], np.zeros(max(count - steps.size, 0)))
    if count <= _DENSE_TERMS:
        lag = np.arange(count)[:, None] - np.arange(count)
        return Series(np.linalg.solve(np.eye(count) - np.where(lag >= 0, steps[lag], 0), np.eye(count)[0]))
    known = renewals(steps, (count + 1) // 2)
    half = known.terms.size
    missing = known(steps[:, None])[half:]
    return Series(np.append(known.terms, known(missing)))


def decayed_sums(values: Floats, decay: float) -> Floats:
    """Σ e^(−decay·(j − k − 1))·values[j] over all j > k, for each k. Each round doubles the reach of the sums."""
    sums, reach = np.concatenate([values[1:], 0 * values[:1]]), 1
    while reach < len(sums):
        sums[:-reach] += np.exp(-decay * reach) * sums[reach:]
        reach *= 2
    return sums
