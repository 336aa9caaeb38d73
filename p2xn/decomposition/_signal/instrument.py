"""One model of the instrument, which the fit, the rank and the errors all use."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad, softplus

from p2xn._engine.instrument import ION_SCATTER
from p2xn.decomposition._diagnostics import Instrument
from p2xn.kernels import tiny


@dataclass(frozen=True)
class Response:
    """How the instrument records a signal, in the units of data that is scaled to 1.

    Attributes
    ----------
    floors, gain, flicker
        The variance of one scan in channel j is floors[j] + gain · signal + (flicker · signal)².
    threshold
        A zero stands for any value below this.
    delays : (J,), optional
        The scans by which each channel is read late.
    scatter
        The share by which an ion strays from its compound's profile.
    """

    floors: Tensor
    gain: float = 0.0
    flicker: float = 0.0
    threshold: float = 0.0
    delays: Tensor | None = None
    scatter: float = ION_SCATTER

    @property
    def is_white(self) -> bool:
        """Whether all that the instrument adds is noise that does not depend on the signal."""
        return not (self.gain or self.flicker or self.threshold) and self.delays is None

    def variances(self, signal: Tensor, floors: Tensor | None = None) -> Tensor:
        """The variance at each `signal` (…, J), or in other channels that have `floors`."""
        floors = self.floors if floors is None else floors
        if not (self.gain or self.flicker):
            return floors
        size = signal.abs()
        return (size * self.flicker**2).add_(self.gain).mul_(size).add_(floors)

    def map_variances(self, filters: Tensor, spectra: Tensor, maps: Tensor) -> Tensor:
        """The variance at each position of ``filters @ X``, where X is `maps` times `spectra`."""
        squares, sizes = filters.square(), maps.flatten(1).abs()
        variances = (squares @ self.floors)[:, None] + self.gain * squares @ spectra.abs().T @ sizes
        variances += self.flicker**2 * squares @ spectra.square().T @ sizes.square()
        return variances.view(len(filters), *maps.shape[1:]) + tiny(maps)

    def dropped(self, signal: Tensor) -> Tensor:
        """The expected size of a value recorded as zero: `signal`, bent to stay below the limit."""
        bend = self.threshold / 4
        return (signal - bend * softplus((signal - self.threshold) / bend)).clamp_min_(0)

    def deskewed(self, values: Tensor) -> Tensor:
        """`values` (…, scans, J), interpolated by parabolas to one moment for all channels."""
        if self.delays is None:
            return values
        steps = pad(values.diff(dim=-2), (0, 0, 1, 1))
        before, after = -(self.delays**2 + self.delays) / 2, (self.delays**2 - self.delays) / 2
        return values + before * steps[..., :-1, :] + after * steps[..., 1:, :]

    def report(self, unit: float, ceiling: float | None, n_spikes: int) -> Instrument:
        """The same for the user, whose data reaches `unit`."""
        return Instrument(
            noise_floor=float(self.floors.cpu().median().sqrt()) * unit,
            gain=self.gain * unit,
            flicker=self.flicker,
            threshold=self.threshold * unit,
            ceiling=ceiling,
            skew=0.0 if self.delays is None else float(self.delays[-1] - self.delays[0]),
            n_spikes=n_spikes,
        )
