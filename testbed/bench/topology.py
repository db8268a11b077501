"""A bench's links as data: who sends in each slot, and who listens."""

from dataclasses import dataclass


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


# In the order of the rows of `Channels.links`. The relay is half-duplex: it listens in one slot and sends in the next.
TOPOLOGIES = {
    "relay": (
        Link("relay", "source", "relay", 0),
        Link("forward", "relay", "destination", 1),
        Link("overheard", "source", "destination", 0, hop=False),
    ),
    "link": (Link("link", "source", "destination", 0),),
}


def links_in_use(topology: str, case: int) -> tuple[Link, ...]:
    """Only case 2 listens to what is overheard."""
    return tuple(link for link in TOPOLOGIES[topology] if link.hop or case == 2)


def roles_of(links: tuple[Link, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(role for link in links for role in (link.sender, link.receiver)))
