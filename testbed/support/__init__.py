"""What every layer needs, written once. It knows nothing of radios or surfaces."""
