"""A surface's gains from a table of patterns and what was received under each, judged on rows that were left out."""
