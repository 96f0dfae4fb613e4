"""How near a fitted model's samples come to snapshots."""
