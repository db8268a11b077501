"""The open bench as one instrument: show, measure, sound."""
