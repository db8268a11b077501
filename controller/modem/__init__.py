"""A modem for a stream of OFDM frames, which are found without timestamps. `layout` describes a frame."""

from controller.modem.frame import Frame
from controller.modem.layout import MOST_BYTES, capacity_bytes, frame_samples
from controller.modem.mcs import MCS, Mcs, choose_mcs
from controller.modem.receiver import FrameReceiver
from controller.modem.sender import forward_frame, modulate_frame
from controller.modem.warm_up import warm_up

__all__ = [
    "MCS",
    "MOST_BYTES",
    "Frame",
    "FrameReceiver",
    "Mcs",
    "capacity_bytes",
    "choose_mcs",
    "forward_frame",
    "frame_samples",
    "modulate_frame",
    "warm_up",
]
