"""The open bench as one instrument, for a user's script."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from controller import Beam, Channels, InputError, Solution
from controller.arguments import whole_number
from testbed.lab.parts import Parts
from testbed.lab.patterns import check_matching, check_samples, check_states, links_named, states_of
from testbed.lab.reading import Reading


class Lab:
    """An open bench, real, emulated or simulated, from `open_lab`. The transmitters are muted between calls.

    A pattern is one state for each element: (rows, columns) as seen from the front, or the same flattened to (M,).
    Every method raises InputError for a bad argument or a closed lab, and OSError if a device fails.
    """

    def __init__(self, parts: Parts) -> None:
        self._settings = parts.settings
        self._acquirer = parts.acquirer
        self._sounder = parts.sounder

    @property
    def state_table(self) -> np.ndarray:
        """(states,) the complex reflection coefficient of each of the board's states, for `solve`."""
        return self._settings.surface.table.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The surface's rows and columns."""
        return self._settings.surface.shape

    @property
    def links(self) -> tuple[str, ...]:
        """The names of the links that `measure` can read."""
        return tuple(link.name for link in self._settings.all_links)

    @property
    def pilot(self) -> np.ndarray:
        """The one OFDM symbol, as complex samples, that a sender repeats with no prefix while it is measured."""
        return self._acquirer.radios.pilot[: self._settings.waveform.fft_size].copy()

    def show(self, states: np.ndarray) -> None:
        """Shows one pattern, in every slot. Returns once the board has confirmed it and the elements have settled."""
        with self._in_use():
            self._acquirer.show(check_states(states, self._settings.surface))

    def apply(self, answer: Solution | Beam | np.ndarray, matching: np.ndarray | None = None) -> None:
        """Loads a pattern for each slot, so that `measure` hears each link under its own.

        `answer` is what `solve` or `beamform` returned for `state_table`, or the slots' states as one array.
        `matching` is the subcarrier matching for `Reading.sum_bits`: by default the solution's, or else the best.
        """
        settings = self._settings
        with self._in_use():
            if isinstance(answer, Solution):
                matching = answer.matching if matching is None else matching
            if isinstance(answer, Solution | Beam):
                answer = states_of(answer, settings.surface)
            patterns = check_states(answer, settings.surface, len(settings.slots))
            self._acquirer.push(patterns, check_matching(matching, settings.waveform.subcarriers))

    def select(self, slot: int) -> None:
        """Shows one slot's pattern of those that `apply` loaded. Slots count from 0."""
        with self._in_use():
            self._acquirer.select(whole_number("slot", slot, 0))

    def measure(self, *links: str) -> Reading:
        """Sends pilots over the named links, or over all of them, under what `show` or `apply` set."""
        with self._in_use():
            return self._acquirer.measure(links_named(self._settings.all_links, links))

    def measure_each(self, patterns: Sequence[np.ndarray] | np.ndarray, link: str) -> np.ndarray:
        """Returns one link's (P, N) linear SNRs under each of P patterns, all at one gain and over one noise floor.

        The sender stays on, so this is quicker than `show` and `measure`. If a pattern clips, all are measured again at
        a lower gain. A pattern that clips even so, or that bursts kept destroying, has a row of NaN. The surface then
        goes back to what it showed.
        """
        with self._in_use():
            checked = [check_states(pattern, self._settings.surface) for pattern in patterns]
            (heard,) = self._acquirer.acquire(checked, links_named(self._settings.all_links, [link]))
            self._acquirer.select(0)
        return np.reshape([one.trusted_sinr for one in heard], (-1, self._settings.waveform.subcarriers))

    def capture(self, link: str, count: int = 4096, send: np.ndarray | None = None) -> np.ndarray:
        """Returns so many raw complex samples of a link's receiver, under what `show` or `apply` set. 1 is full scale.

        Meanwhile the sender repeats `pilot`, or else `send`: an even number of complex samples, with I and Q within 1.
        Nothing is corrected, so the samples hold the receiver's DC spur, the carrier's offset and an unknown delay.
        """
        radios = self._acquirer.radios
        with self._in_use():
            (own,) = links_named(self._settings.all_links, [link])
            if not radios.receivers:
                raise InputError("an instrument gives no samples; `measure` gives its response")
            count, samples = check_samples(count, send)
            radios.adjust()
            self._acquirer.select(own.slot)
            with self._acquirer.sending(own.slot, samples):
                self._acquirer.clock.sleep(radios.settling_wait_s)
                return radios.listen([own], count)()[0].samples

    def sound(self) -> Channels:
        """Estimates each element's channel, in gains over the noise. The surface then goes back to what it showed.

        It takes the time that it needs, whatever the deadline. Where elements are sounded in groups, as with
        `loop.groups`, each has an equal share of its group's gain. A dead element has none.
        With `loop.readings` it goes on from its last call, and the gains predict patterns near the best one well, and
        others only roughly. Progress then shows on standard error, if that is a terminal.
        """
        if len(self._settings.receivers) > 1:
            raise InputError("`Channels` are those of a relay or of one link; on a broadcast, use `sound_receivers`")
        waveform = self._settings.waveform
        return Channels.from_links(self._sound(), waveform.sample_rate_hz / waveform.fft_size)

    def sound_receivers(self) -> tuple[np.ndarray, np.ndarray]:
        """As `sound`, for a broadcast or a plain link: the (K, N) `direct` and (K, N, M) `cascaded` of `beamform`."""
        if len(self._settings.slots) > 1:
            raise InputError("a relay has two senders, and `beamform` serves one; use `sound` and `solve`")
        links = self._sound()
        return links[..., -1], links[..., :-1]

    def close(self) -> None:
        """Refuses further calls. The devices are released at the end of the `with open_lab(...)` block."""
        self._acquirer.close()

    def _sound(self) -> np.ndarray:
        """(links, N, M + 1) gains over the noise."""
        with self._in_use():
            return self._sounder.element_gains()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """A device that fails may have been sending, or may have left another sending."""
        if self._acquirer.closed:
            raise InputError("this lab is closed; use it inside its `with open_lab(...)` block, or open it again")
        try:
            yield
        except OSError:
            self._acquirer.silence()
            raise
