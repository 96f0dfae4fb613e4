"""From users' files to snapshots."""
