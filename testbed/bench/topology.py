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


def links_in_use(topology: str, case: int) -> tuple[Link, ...]:
    """Only case 2 listens to what is overheard."""
    return tuple(link for link in TOPOLOGIES[topology] if link.hop or case == 2)


def roles_of(links: tuple[Link, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(role for link in links for role in (link.sender, link.receiver)))


def slot_count(topology: str) -> int:
    return sum(link.hop for link in TOPOLOGIES[topology])


def unused_keys(topology: str) -> dict[str, set[str]]:
    """By table, the bench file's keys that mean nothing in this topology."""
    if topology == "relay":
        return {}
    scene = {"relay_m", "relay_power_w", "relay_antenna", "leak_loss_db", "blockage_db"}
    return {"radios": {"relay"}, "solver": {"case"}, "scene": scene}
