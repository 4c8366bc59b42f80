"""What each release promised: its public names, and everything that it could store."""
