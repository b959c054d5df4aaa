"""A patch of traces, at one time and frequency, as a sum of plane waves at the traces' true offsets."""

import numpy as np

_ROUNDS = 2
_LOADING = 1e-3


class Waves:
    """The wavenumbers that a patch is fitted with. Positive ones travel away from the source."""

    def __init__(self, offsets: np.ndarray) -> None:
        count, steps = len(offsets), np.diff(offsets)
        self.offsets, self.aperture = offsets, (offsets[-1] - offsets[0]) * count / (count - 1)
        self.spacing = max(float(np.median(steps)), 0.5 * self.aperture / count)
        # Where the traces lie on no grid, a wave beyond the Nyquist wavenumber is not the same as its alias.
        on_grid = abs(np.exp(2j * np.pi * offsets / self.spacing).mean()) > 0.95
        turn = 2 * min(round(1.25 * self.aperture / self.spacing), 2 * count)
        indices = np.arange(turn * (1 if on_grid else 2)) - turn // 2
        self.wavenumbers = indices / (turn * self.spacing)
        self.atoms = np.exp(-2j * np.pi * np.outer(self.wavenumbers, offsets - offsets[0])).astype(np.complex64)
        self._outer = (self.atoms[:, :, None] * self.atoms[:, None].conj()).reshape(len(indices), -1).view(np.float32)

    def periodogram(self, spectra: np.ndarray) -> np.ndarray:
        taper = np.sin(np.pi * (np.arange(len(self.offsets), dtype=np.float32) + 0.5) / len(self.offsets))
        return abs(spectra @ (self.atoms.conj() * (taper / taper.sum())).T) ** 2

    def fit(self, spectra: np.ndarray, doubt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power of each wave, and amplitudes that sum to the (..., trace) `spectra`, by iterated Capon estimates.

        `doubt` is the share of each value that was not recorded.
        """
        count, shape = len(self.offsets), (*spectra.shape[:-1], len(self.wavenumbers))
        spectra, doubt = spectra.reshape(-1, count), np.broadcast_to(doubt, spectra.shape).reshape(-1, count)
        scale = np.sqrt(np.mean(abs(spectra) ** 2, axis=-1, keepdims=True)) + np.float32(1e-15)
        spectra = spectra / scale
        power = self.periodogram(spectra) + np.float32(1e-6)
        for _ in range(_ROUNDS):
            weights = power / power.sum(axis=-1, keepdims=True)
            covariance = (weights @ self._outer).view(np.complex64)
            covariance[:, :: count + 1] += _LOADING + doubt
            inverse = np.linalg.inv(covariance.reshape(-1, count, count))
            matched = (inverse @ spectra[..., None])[..., 0] @ self.atoms.conj().T
            response = inverse.reshape(len(inverse), -1).view(np.float32) @ self._outer.T
            power = abs(matched / response) ** 2 + np.float32(1e-6)
        return (power * scale**2).reshape(shape), (weights * matched * scale).reshape(shape)

    def likeness(self, chosen: np.ndarray) -> np.ndarray:
        """For each wave, its greatest likeness, from 0 to 1, to the waves that (..., wave) `chosen` weights."""
        overlap = abs(self.atoms @ self.atoms.conj().T / len(self.offsets)) ** 2
        return (chosen[..., None] * overlap).max(axis=-2)
