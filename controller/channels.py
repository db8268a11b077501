"""The links of the relay system, or of a plain link."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller.errors import InputError

MAX_AMPLITUDE = 1e15  # 300 dB over the noise


@dataclass(frozen=True, eq=False)
class Channels:
    """Complex gains on N subcarriers through M elements. Nothing is conjugated.

    With reflection vectors v1 and v2 for the two slots, the SNRs are::

        relay[p]     = source_power_w * |g_sr[p] + h_sir[p] @ v1|^2 / noise_power_w
        forward[q]   = relay_power_w  * |g_rd[q] + h_rid[q] @ v2|^2 / noise_power_w
        overheard[p] = source_power_w * |g_sd[p] + h_sid[p] @ v1|^2 / noise_power_w     (case 2 only)

    A plain link, from a source straight to a destination, has only the first of these SNRs: see `single_link`.

    Raises InputError if shapes disagree, a value is not finite, a power is not positive, or a gain is over 300 dB
    above the noise.
    """

    g_sr: np.ndarray
    """(N,) complex amplitude gains of the direct path from the source to the relay."""
    h_sir: np.ndarray
    """(N, M) gains from the source to the relay through each element, at a reflection of 1."""
    g_rd: np.ndarray | None = None
    """(N,) gains of the direct path from the relay to the destination. A relay needs it."""
    h_rid: np.ndarray | None = None
    """(N, M) gains from the relay to the destination through each element. A relay needs it."""
    h_sid: np.ndarray | None = None
    """(N, M) gains from the source to the destination through each element. Case 2 needs it."""
    source_power_w: float = 1.0
    """The source's transmit power per subcarrier, in watts."""
    relay_power_w: float = 1.0
    """The relay's transmit power per subcarrier, in watts."""
    noise_power_w: float = 1.0
    """The noise power per subcarrier, in watts. With all three powers at 1, a squared gain is an SNR."""
    subcarrier_spacing_hz: float = 15e3
    """In hertz. It only turns `sum_bits` into a rate in bit/s."""
    g_sd: np.ndarray | None = None
    """(N,) gains of the direct path from the source to the destination, in case 2. Left out, they are zero."""
    links: np.ndarray = field(init=False, repr=False)
    """(3, N, M + 1), read-only: relay, forward and overheard gains over the noise, with the direct path last.

    A plain link has one row.
    """

    def __post_init__(self) -> None:
        for name in ("source_power_w", "relay_power_w", "noise_power_w", "subcarrier_spacing_hz"):
            object.__setattr__(self, name, _positive(name, getattr(self, name)))
        shape = as_complex("h_sir", self.h_sir).shape
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"h_sir has shape {shape}; it must be (subcarriers, elements), with at least one of each")
        single = all(getattr(self, name) is None for name in ("g_rd", "h_rid", "g_sd", "h_sid"))
        links = np.zeros((3, shape[0], shape[1] + 1), complex)
        places = {
            "g_sr": links[0, :, -1],
            "h_sir": links[0, :, :-1],
            "g_rd": links[1, :, -1],
            "h_rid": links[1, :, :-1],
            "g_sd": links[2, :, -1],
            "h_sid": links[2, :, :-1],
        }
        for name, place in places.items():
            if getattr(self, name) is None:
                if name in ("g_sd", "h_sid") or (single and name != "g_sr"):
                    continue
                raise InputError(f"{name} is missing; a relay needs g_sr, h_sir, g_rd and h_rid")
            array = as_complex(name, getattr(self, name))
            if array.shape != place.shape:
                raise InputError(
                    f"{name} has shape {array.shape}; with h_sir of shape {shape} it must be {place.shape}"
                )
            place[...] = array
            object.__setattr__(self, name, array)
        if not self.source_power_w == self.relay_power_w == self.noise_power_w:
            with np.errstate(over="ignore", invalid="ignore"):
                powers = np.array([self.source_power_w, self.relay_power_w, self.source_power_w]) / self.noise_power_w
                links *= np.sqrt(powers)[:, None, None]
        if not -MAX_AMPLITUDE <= (parts := links.view(float)).min() <= parts.max() <= MAX_AMPLITUDE:
            for name in places:
                if (array := getattr(self, name)) is not None and not np.isfinite(array).all():
                    index = np.argwhere(~np.isfinite(array))[0].tolist()
                    raise InputError(f"{name}{index} is NaN or infinite; use 0 for a gain that was not measured")
            raise InputError("a gain is over 300 dB above the noise; check the units of the gains and the powers")
        links = links[:1].copy() if single else links
        links.flags.writeable = False
        object.__setattr__(self, "links", links)

    @classmethod
    def single_link(
        cls,
        g_sd: np.ndarray,
        h_sid: np.ndarray,
        source_power_w: float = 1.0,
        noise_power_w: float = 1.0,
        subcarrier_spacing_hz: float = 15e3,
    ) -> "Channels":
        """A plain link, whose SNR is `source_power_w * |g_sd + h_sid @ v|^2 / noise_power_w`.

        `g_sd` is (N,) and `h_sid` is (N, M). The units and the errors are those of `Channels`.

        It is held as a first hop with no second, so the gains are then `g_sr` and `h_sir`, and `g_rd` is None.
        """
        try:
            return cls(g_sd, h_sid, None, None, None, source_power_w, 1.0, noise_power_w, subcarrier_spacing_hz)
        except InputError as error:
            raise InputError(str(error).replace("g_sr", "g_sd").replace("h_sir", "h_sid")) from None

    @classmethod
    def from_links(cls, links: np.ndarray, subcarrier_spacing_hz: float = 15e3) -> "Channels":
        """Channels from gains over the noise, laid out as `links`. Raises InputError for any other shape.

        With two rows there is no overheard link, and one row is a plain link.
        """
        links = as_complex("links", links)
        if links.ndim != 3 or len(links) not in (1, 2, 3) or links.shape[2] < 2:
            raise InputError(f"links has shape {links.shape}; it must be (1 to 3, subcarriers, elements + 1)")
        overheard: dict[str, Any] = {"h_sid": links[2, :, :-1], "g_sd": links[2, :, -1]} if len(links) > 2 else {}
        direct, cascaded = links[:, :, -1], links[:, :, :-1]
        if len(links) == 1:
            return cls.single_link(direct[0], cascaded[0], subcarrier_spacing_hz=subcarrier_spacing_hz)
        return cls(
            direct[0], cascaded[0], direct[1], cascaded[1], subcarrier_spacing_hz=subcarrier_spacing_hz, **overheard
        )

    @property
    def slots(self) -> int:
        """The number of patterns in an answer: 2 for a relay, 1 for a plain link."""
        return min(len(self.links), 2)

    @property
    def subcarriers(self) -> int:
        """N, the number of subcarriers."""
        return self.links.shape[1]

    @property
    def elements(self) -> int:
        """M, the number of elements."""
        return self.links.shape[2] - 1


def as_complex(name: str, value: object) -> np.ndarray:
    """A user's array as complex128, or an InputError that names it."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}")
    return array.astype(complex, copy=False)


def _positive(name: str, value: object) -> float:
    if type(value) is float and 0 < value < math.inf:  # as in every cycle of the loop
        return value
    array = as_complex(name, value)
    number = array.item() if array.size == 1 else complex(math.nan)
    if number.imag or not 0 < number.real < math.inf:
        raise InputError(f"{name} must be one positive number, not {value!r}")
    return float(number.real)
