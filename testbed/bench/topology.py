"""A bench's links as data: who sends in each slot, and who listens."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

Topology = Literal["relay", "link", "broadcast"]


@dataclass(frozen=True)
class Link:
    name: str
    """Its key in `snr_db`."""
    sender: str
    receiver: str
    slot: int
    """From 0. A slot has one sender and one pattern."""
    hop: bool = True
    """Whether the data must cross it. A link that is only overheard may be too weak to find."""

    @property
    def title(self) -> str:
        """For messages."""
        return "the link" if self.name == "link" else f"{self.name} link"


# In the order of the rows of `Channels.links`. The relay is half-duplex: it listens in one slot and sends in the next.
TOPOLOGIES = {
    "relay": (
        Link("relay", "source", "relay", 0),
        Link("forward", "relay", "destination", 1),
        Link("overheard", "source", "destination", 0, hop=False),
    ),
    "link": (Link("link", "source", "destination", 0),),
}


@cache
def links_of(topology: str, receivers: tuple[str, ...] = ()) -> tuple[Link, ...]:
    """A broadcast has one slot, and a link to each receiver, which takes that receiver's name."""
    if topology == "broadcast":
        return tuple(Link(name, "source", name, 0) for name in receivers)
    return TOPOLOGIES[topology]


def links_in_use(topology: str, case: int, receivers: tuple[str, ...] = ()) -> tuple[Link, ...]:
    """Only case 2 listens to what is overheard."""
    return tuple(link for link in links_of(topology, receivers) if link.hop or case == 2)


def roles_of(links: tuple[Link, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(role for link in links for role in (link.sender, link.receiver)))


def job_of(role: str) -> str:
    """`source`, `relay` or `destination`. Each of a broadcast's receivers does a destination's job: it only listens."""
    return role if role in ("source", "relay") else "destination"


def slot_count(topology: str) -> int:
    return 2 if topology == "relay" else 1


def unused_keys(topology: str, receivers: tuple[str, ...] = ()) -> dict[str, Any]:
    """The bench file's keys that mean nothing in this topology: by table, or True for one at the top."""
    if topology == "relay":
        return {"receivers": True, "scene": {"receivers_m"}}
    scene = {"relay_m", "relay_power_w", "relay_antenna", "leak_loss_db", "blockage_db"}
    solver = {"case", "relay", "matching"}
    if topology == "link":
        return {"receivers": True, "radios": {"relay"}, "solver": solver, "scene": {*scene, "receivers_m"}}
    return {"radios": {"relay", "destination"} - set(receivers), "solver": {*solver, "power"}, "scene": scene}
