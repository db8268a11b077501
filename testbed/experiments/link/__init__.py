"""The data link: the user's bytes across the bench, while the loop tracks the channel."""
