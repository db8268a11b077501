"""`fit`: from a lab's table or a scan, to gains, a best pattern, and a statement of how good they are."""
