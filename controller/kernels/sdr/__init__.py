"""The compiled parts of `controller.beamforming.sdr`. Only the methods that use the relaxation compile them."""
