"""The result figures of Zhang et al., arXiv:2203.01589, section VII."""
